"""`RingStages` on the CPU. Rows between the stages are the kernels' cells, [block, m]."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_s2wav.ops._native.jit import Launcher
from torch_s2wav.ops._native.memory import empty_like
from torch_s2wav.ops._native.threads import workers_for
from torch_s2wav.ops._share import Share
from torch_s2wav.ops._split import Cut, ranges
from torch_s2wav.ops.rings import _numba_backend as whole
from torch_s2wav.ops.rings._legendre_tables import Blocks
from torch_s2wav.ops.rings._plan import Rings


class NumbaStages:
    def __init__(
        self,
        plan: Rings,
        table: Tensor,
        own: Rings | None,
        own_table: Tensor,
        share: Share,
        edges: Sequence[int],
        dtype: torch.dtype,
    ) -> None:
        real = np.dtype(f"f{dtype.itemsize}")
        blocks, cell = whole.blocks_of(table, plan, real), whole.cell_size(plan) // 2
        firsts = np.searchsorted(blocks.rings[:, -1], edges)  # each rank's first block
        mine = slice(*firsts[share.rank : share.rank + 2])
        stops = blocks.stops[mine]
        rings = (blocks.rings[mine] - edges[share.rank]).clip(-1)
        own_blocks = Blocks(rings, stops, np.append(0, stops.cumsum()))

        def cells_from(other: Share) -> np.ndarray:
            m = other.orders(plan.L)[other.gap :]
            return (own_blocks.rows[:-1, None] + m)[m < stops[:, None]]

        cells = np.append(0, whole.own_stops(blocks, plan, share).cumsum())
        self.cuts = (
            Cut((int(cells[-1]), cell), 0, ranges(cells[firsts].tolist())),
            Cut((int(stops.sum()), cell), 0, [*map(cells_from, share.of_each_rank())]),
        )
        self._plan, self._own, self._columns = plan, own, 2 * share.columns(plan.L) - 1
        self._latitude = functools.cache(
            functools.partial(whole.bind_latitude, table, plan, blocks, share, real)
        )
        self._longitude = functools.cache(
            functools.partial(whole.bind_longitude, own_table, own, own_blocks, real)  # type: ignore[arg-type]
        )

    def _run(self, launcher: Launcher, spectra: Tensor, cost: int, **other: Tensor) -> None:
        workers = workers_for(len(spectra) * self._plan.L, 2 * spectra.numel() * cost)
        arrays = {name: x.numpy() for name, x in other.items()}
        launcher(workers, spectra=spectra.numpy(), maps=len(spectra), **arrays)

    def latitude(self, x: Tensor, adjoint: bool) -> Tensor:
        L = self._plan.L
        result = empty_like(x, (len(x), *((L, self._columns) if adjoint else self.cuts[0].shape)))
        harmonics, spectra = (result.zero_(), x) if adjoint else (x, result)
        self._run(self._latitude(adjoint), spectra, L // 2, harmonics=harmonics)
        return result

    def longitude(self, x: Tensor, adjoint: bool) -> Tensor:
        assert self._own is not None
        if adjoint:
            result = empty_like(x, (len(x), *self.cuts[1].shape), x.dtype.to_complex())
        else:
            result = empty_like(x.real if self._own.real else x, (len(x), self._own.size))
        samples, spectra = (x, result) if adjoint else (result, x)
        self._run(self._longitude(adjoint), spectra, 50, samples=samples)
        return result
