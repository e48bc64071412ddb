"""The contraction as batched matrix products, for any device.

Both operands of a product are complex (m, leading order, row, turn, side, map), where a row is l
or m'; `_folding` explains turns and sides. One gather leads into that layout and one out of it.
Nothing here waits for the device or copies from the host. The plain sum that
this equals is in tests/ops/test_contraction.py.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_s2wav.ops._caches import derived
from torch_s2wav.ops._layouts import pick, reuse
from torch_s2wav.ops._precision import exact_matmul, integers, powers_of_i, signs
from torch_s2wav.ops._tables import WignerTables
from torch_s2wav.ops.contraction._folding import leading_orders, turns, working_weights
from torch_s2wav.ops.contraction._matrices import matrices, share_orders
from torch_s2wav.ops.contraction._plan import Band, Contraction


class _Layout(NamedTuple):
    """The constants of one band. Each broadcasts with an operand, unless its axes are given."""

    shape: tuple[int, ...]  # of the operand whose rows are m', without the maps
    columns: Tensor  # the column of the harmonics; that of m = 0 stands in where m > l
    weight_rows: Tensor  # (leading order)
    alternation: Tensor  # (−1)^(l·(turn + side))
    entries: Tensor  # the flat place in F of each entry with m' = 0
    conjugates: Tensor  # (m' mod 2, ...): its factor's conjugate, or 0 if it repeats another
    places: Tensor  # (1, n, 1, m): the inverse of `entries`
    phases: Tensor  # (m' mod 2, n, 1, m): i^(phase + n − m) (−1)^(m'·(turn + side))


def _layout(tables: WignerTables, plan: Contraction, band: Band, dtype: torch.dtype) -> _Layout:
    def build() -> _Layout:
        device, orders, stop = tables.columns.device, leading_orders(plan, band), band.stop
        count, width = len(band.orders), plan.width(band)
        centre = 0 if plan.real else plan.share.columns(plan.L) - 1
        shape = plan.share.columns(stop), len(orders), stop, turns(plan, band), 2 - plan.real
        u, k, row, turn, side = (
            torch.arange(n, device=device).view(-1, *[1] * (5 - axis))
            for axis, n in enumerate(shape)
        )
        m = share_orders(plan.share, stop, device).view(u.shape)
        signed, l = u * signs(side), row[band.start :]
        plane = count - len(orders) + k
        plane = torch.where(turn == 1, count - 1 - plane, plane)
        repeats = ((side == 1) & (m == 0)) | ((turn == 1) & (plane >= count - len(orders)))
        column = width - shape[0] + signed
        n = integers(band.orders, device)
        odd = torch.arange(2, device=device).view(2, *[1] * 6)
        power = band.phase + n[plane] - m * signs(side) + 2 * odd * (turn + side)
        factors = powers_of_i(power, dtype) * ~repeats

        # The same for F, by sending each entry to its place there, and repeats past the end.
        targets = torch.where(repeats, count * width, plane * width + column).flatten()
        flat = ((u * shape[1] + k) * stop * shape[3] + turn) * shape[4] + side
        places = flat.new_empty(count * width + 1).scatter_(0, targets, flat.flatten())
        phases = factors.new_empty(2, len(places)).index_copy_(1, targets, factors.flatten(1))
        return _Layout(
            shape,
            centre + signed * (m <= l),
            torch.stack([places.new_full((), band.weight_row(n)) for n in orders]),
            signs(l * (turn + side)).to(dtype),
            plane * stop * width + column,
            factors.conj_physical(),
            places[:-1].view(1, count, 1, width),
            phases[:, :-1].view(2, count, 1, width),
        )

    key = "layout", band, plan.L, plan.separate, plan.real, plan.share, dtype
    return derived(tables.columns, key, build)


def _mirror(tables: WignerTables, plan: Contraction, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The column of −m; (−1)^(m+n) at [plane, 1, m], but 0 at m = 0; and where |m| > l."""
    L, device = plan.L, tables.columns.device
    orders = plan.bands[0].orders if plan.separate else (0,)

    def build() -> tuple[Tensor, ...]:
        m, n = share_orders(plan.share, L, device), integers(orders, device)[:, None, None]
        undefined = torch.cat([m[1:].flip(0), m]) > torch.arange(L, device=device)[:, None]
        opposite = torch.arange(len(m) - 1, -1, -1, device=device)
        return opposite, (signs(m + n) * (m > 0)).to(dtype.to_complex()), undefined

    return derived(tables.columns, ("mirror", L, plan.share, orders, dtype), build)


def _weights(tables: WignerTables, band: Band, layout: _Layout) -> Tensor:
    weights = working_weights(tables, layout.alternation.dtype).index_select(0, layout.weight_rows)
    return weights[:, band.start : band.stop, None, None, None] * layout.alternation


def _real(x: Tensor) -> Tensor:
    """An operand as a batch of real matrices."""
    return torch.view_as_real(x).flatten(3).flatten(0, 1)


def _scale_rows(x: Tensor, factors: Tensor) -> Tensor:
    """Multiply the even and the odd m' by a factor each, in place."""
    for odd in range(2):
        x[:, :, odd::2].mul_(factors[odd])
    return x


def _overlapping(x: Tensor, rows: int, step: int) -> Tensor:
    """A view of x[map, row·step + place] at [map, row, place], so that one index serves all m'."""
    shape = len(x), rows, x.shape[1] - (rows - 1) * step
    return x.as_strided(shape, (x.stride(0), step * x.stride(1), x.stride(1)))


def contract(c: Tensor, tables: WignerTables, plan: Contraction) -> list[Tensor]:
    L, K, maps, dtype = plan.L, plan.share.columns(plan.L), len(c), c.dtype.to_real()
    layouts = [_layout(tables, plan, band, dtype) for band in plan.bands]
    c = c.view(maps, -1, L, 2 * K - 1)
    if plan.real:
        mirrored = c[..., :K].flip(1, -1).conj_physical_()
        c = torch.addcmul(c[..., K - 1 :], mirrored, _mirror(tables, plan, dtype)[1], out=mirrored)
    sources = []
    products: list[Tensor] = []
    for band, layout, output in zip(plan.bands, layouts, plan.range().shapes, strict=True):
        terms = c[:, :, band.start : band.stop].permute(3, 1, 2, 0)[:, :, :, None, None]
        shape = *layout.shape[:2], band.stop - band.start, *layout.shape[3:], maps
        memory = c.new_empty(max(math.prod(shape), maps * math.prod(output)))  # F's, afterwards
        source = reuse(memory, shape, math.inf)
        sources.append(pick(source, terms, 0, layout.columns).mul_(_weights(tables, band, layout)))
    for layout in layouts:
        shape = *layout.shape, maps
        products.append(reuse(c, shape) if plan.real and not products else c.new_empty(shape))
    for index, ms, matrix in matrices(tables, plan, dtype):
        exact_matmul(matrix.flatten(0, 1), _real(sources[index][ms]), _real(products[index][ms]))
    outputs = []
    for layout, shape in zip(layouts, plan.range().shapes, strict=True):
        product, step = products.pop(0), layout.shape[3] * layout.shape[4]
        rows = _overlapping(product.view(-1, maps).T, shape[1], step)
        F = pick(reuse(sources.pop(0), (maps, *shape)), rows[:, None], 3, layout.places)
        outputs.append(_scale_rows(F, layout.phases))
    return outputs


def contract_transpose(inputs: list[Tensor], tables: WignerTables, plan: Contraction) -> Tensor:
    L, K, first = plan.L, plan.share.columns(plan.L), inputs[0]
    maps, dtype = len(first), first.dtype.to_real()
    layouts = [_layout(tables, plan, band, dtype) for band in plan.bands]
    planes = len(plan.bands[0].orders) if plan.separate else 1
    memory = first.new_empty(maps, planes, L, 2 * K)  # the first source's, then the result's
    sources: list[Tensor] = []
    products = []
    for F, band, layout in zip(inputs, plan.bands, layouts, strict=True):
        rows = _overlapping(F.flatten(1), band.stop, F.shape[-1]).permute(2, 1, 0)
        shape = *layout.shape, maps
        source = F.new_empty(shape) if sources else reuse(memory, shape)
        pick(source, rows[:, None, :, None, None], 0, layout.entries)
        sources.append(_scale_rows(source, layout.conjugates))
        products.append(F.new_empty(*shape[:2], band.stop - band.start, *shape[3:]))
    for index, ms, matrix in matrices(tables, plan, dtype):
        exact_matmul(matrix.flatten(0, 1).mT, _real(sources[index][ms]), _real(products[index][ms]))
    del sources
    c = reuse(memory, (maps, planes, L, 2 * K - 1)).zero_()
    opposite, parities, undefined = _mirror(tables, plan, dtype)
    for band, layout, terms in zip(plan.bands, layouts, products, strict=True):
        terms.mul_(_weights(tables, band, layout))
        if terms.shape[1] * terms.shape[3] > planes:
            terms = terms.sum((1, 3), keepdim=True)
        plus, minus = (terms[:, :, :, 0, side].permute(3, 1, 2, 0) for side in (0, -1))
        total, count = c[:, :, band.start : band.stop], layout.shape[0]
        total[..., K - 1 : K - 1 + count].add_(plus)
        if plan.real:
            minus = minus.mul_(parities[..., :count]).conj_physical_()
            minus = minus.flip(1) if planes > 1 else minus
        total.scatter_add_(3, opposite[:count].expand(minus.shape), minus)
    c.masked_fill_(undefined, 0)
    return c if plan.separate else c[:, 0]
