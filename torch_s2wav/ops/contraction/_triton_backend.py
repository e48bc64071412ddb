"""The contraction on CUDA in O(L²) memory: one Triton launch serves all bands.

After the first call nothing here waits for the device or copies from the host.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_s2wav.ops._caches import derived
from torch_s2wav.ops._tables import WignerTables
from torch_s2wav.ops._triton import recursion, runtime, tiles
from torch_s2wav.ops.contraction import _triton_kernels as kernels
from torch_s2wav.ops.contraction._folding import leading_orders, turns, working_weights
from torch_s2wav.ops.contraction._plan import Contraction

SLOTS = 32  # bands in one launch. The number is fixed, so that one compilation serves all plans.

# To fill a GPU with few maps, the transpose has up to this many partial sums for each order, at
# half the harmonics' size each. Then it cuts l into runs, which each repeat the recursion.
_SPLITS, _RUNS = 3, 4


def _items(plan: Contraction, first: int, rows: int) -> Iterator[kernels.Item]:
    """Those of the bands from `first` on, large bands first, as they take longest."""
    for slot, band in sorted(
        enumerate(plan.bands[first : first + SLOTS]), key=lambda x: -x[1].stop
    ):
        count, leading = len(band.orders), leading_orders(plan, band)
        for plane, n in enumerate(leading, count - len(leading)):
            other = count - 1 - plane if n and turns(plan, band) == 2 else -1
            for row in range(0, band.stop, rows):
                yield kernels.Item(
                    *(slot, row, band.start, band.stop, plan.magnitudes.index(abs(n))),
                    *(band.weight_row(n), plane * plan.separate, count),
                    *((plane, other) if n >= 0 else (other, plane)),
                    *(band.phase + abs(n), band.phase - abs(n), plan.share.columns(band.stop)),
                )


def _groups(
    series: list[Tensor], tables: WignerTables, plan: Contraction, dtype: torch.dtype
) -> Iterator[tuple[tuple[Tensor, ...], Tensor]]:
    """The `series` and `items` of each launch: one, unless there are more than SLOTS bands."""
    for first in range(0, len(series), SLOTS):

        def build(first: int = first) -> Tensor:
            items = list(_items(plan, first, tiles.ROWS[dtype]))
            return torch.tensor(items, dtype=torch.int32, device=tables.columns.device)

        slots = [torch.view_as_real(F) for F in series[first : first + SLOTS]]
        key = "items", plan.bands, plan.separate, plan.share, first, dtype
        yield (*slots, *slots[:1] * (SLOTS - len(slots))), derived(tables.columns, key, build)


def _constants(
    tables: WignerTables, plan: Contraction, dtype: torch.dtype
) -> tuple[Tensor, tuple[Any, ...], dict[str, int]]:
    """s_l(m), and the arguments and options that both kernels take."""
    alpha, scale, seeds, starts = recursion.padded(*tables[:3], dtype)
    extra, weights = len(alpha) - tables.columns.shape[-1], working_weights(tables, dtype)
    columns = derived(
        tables.columns,
        ("triton", dtype),
        lambda: pad(tables.columns.mT.to(dtype), (0, extra, 0, extra)).contiguous(),
    )
    sizes = len(alpha), weights.shape[1], tiles.packed_height(plan.L), len(_planes(plan))
    share = tiles.own_tiles(plan.L, plan.share), *plan.share
    options = {"SIDES": 2 - plan.real, "ROWS": tiles.ROWS[dtype], **tiles.ONE_WARP}
    return scale, (alpha, seeds, starts, columns, weights, *sizes, *share), options


def _planes(plan: Contraction) -> tuple[int, ...]:
    return plan.bands[0].orders if plan.separate else (0,)


def contract(c: Tensor, tables: WignerTables, plan: Contraction) -> list[Tensor]:
    maps, dtype = len(c), c.dtype.to_real()
    scale, arguments, options = _constants(tables, plan, dtype)
    lowest = min(band.start for band in plan.bands)
    harmonics = recursion.pack(c, scale, 2 - plan.real, _planes(plan), plan.share, lowest)
    outputs = [c.new_empty(maps, *shape) for shape in plan.range().shapes]
    for series, items in _groups(outputs, tables, plan, dtype):
        programs = len(items) * tiles.own_tiles(plan.L, plan.share) * maps
        runtime.launch(
            kernels.contract, programs, series, harmonics, items, *arguments, maps, **options
        )
    return [plan.share.clear_gap(F, b.stop) for F, b in zip(outputs, plan.bands, strict=True)]


def contract_transpose(inputs: list[Tensor], tables: WignerTables, plan: Contraction) -> Tensor:
    L, maps, planes, dtype = plan.L, len(inputs[0]), len(_planes(plan)), inputs[0].dtype.to_real()
    scale, arguments, options = _constants(tables, plan, dtype)
    # Triton compiles anew for each pattern of alignment within a tuple.
    inputs = [F.clone() if F.storage_offset() * F.itemsize % 16 else F for F in inputs]
    groups = list(_groups(inputs, tables, plan, dtype))
    orders = max(len(band.orders) for band in plan.bands) // planes
    most = min(_SPLITS * orders, len(groups[0][1]) // planes)
    splits = tiles.splits(maps * planes, L, most)
    shape = recursion.packed_shape(L, 2 - plan.real, plan.share)
    sums = scale.new_zeros(maps, planes, splits, *shape)
    height, runs = tiles.packed_height(L), tiles.splits(maps * planes * splits, L, _RUNS)
    span = tiles.packed_height(-(-height // runs))
    programs = maps * planes * splits * tiles.own_tiles(L, plan.share) * -(-height // span)
    for series, items in groups:
        runtime.launch(
            *(kernels.contract_transpose, programs, sums, series, items),
            *(*arguments, len(items) // planes, splits, span),
            **options,
        )
    c = inputs[0].new_empty(maps, *plan.domain().shapes[0])
    return recursion.unpack(sums, scale, c, _planes(plan), plan.share)
