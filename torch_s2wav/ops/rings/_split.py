"""The sum on rings over several ranks: latitude on a share of m, longitude on some rings.

A rank takes neighbouring northern rings and their mirror images. Those make a small map of their
own, in RING order, on which the longitude stage runs as on any other.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torch_s2wav.ops._backends import uses_numba
from torch_s2wav.ops._caches import derived
from torch_s2wav.ops._share import Share
from torch_s2wav.ops._split import Cut
from torch_s2wav.ops.rings._healpix import ring_indices
from torch_s2wav.ops.rings._plan import BLOCK, Rings
from torch_s2wav.ops.rings._torch_split import TorchStages


class RingStages(Protocol):
    """Both stages on one rank. Between them, arrays are (maps, *cut.shape).

    Attributes:
        cuts: those arrays on either side of the exchange: by order, and by ring.
    """

    cuts: tuple[Cut, Cut]

    def latitude(self, x: Tensor, adjoint: bool) -> Tensor:
        """From the share's harmonics, or back."""

    def longitude(self, x: Tensor, adjoint: bool) -> Tensor:
        """To the rank's small map, or back. It is not called on a rank without rings."""


def ring_edges(plan: Rings, ranks: int) -> list[int]:
    """Where each rank's northern rings begin, and their end: whole blocks, and even work."""
    count = len(plan.lengths)
    choices = np.unique([0, *range(count, 0, -BLOCK)])
    work = np.append(0, np.cumsum(plan.lengths))[choices]
    return choices[abs(work[:, None] - np.linspace(0, work[-1], ranks + 1)).argmin(0)].tolist()


def _pixel_ranges(plan: Rings, edges: Sequence[int]) -> list[tuple[range, range]]:
    """Each rank's pixels in RING order, in the north and in the south."""
    starts = np.append(0, np.cumsum(plan.lengths))[edges].tolist()
    return [
        (range(first, stop), range(max(plan.size - stop, starts[-1]), plan.size - first))
        for first, stop in itertools.pairwise(starts)
    ]


def pixel_cuts(plan: Rings, rank: int, pixel_edges: Sequence[int]) -> tuple[Cut, Cut]:
    """The flat map as the ranks hold it: as small maps, and cut at `pixel_edges`."""
    owned = _pixel_ranges(plan, ring_edges(plan, len(pixel_edges) - 1))

    def in_ring_order(other: int) -> np.ndarray:
        first, stop = pixel_edges[other : other + 2]
        if not plan.nest:
            return np.arange(first, stop)
        nside = plan.lengths[-1] // 4
        faces = range(first // nside**2, -(-stop // nside**2))
        indices = ring_indices(nside, torch.device("cpu"), faces).numpy()
        return indices[first - faces.start * nside**2 :][: stop - first]

    def among(pixels: np.ndarray, owner: int) -> np.ndarray:
        north, south = ((pixels >= part.start) & (pixels < part.stop) for part in owned[owner])
        return np.flatnonzero(north | south)

    (north, south), mine, sent = owned[rank], in_ring_order(rank), []
    for other in range(len(owned)):
        pixels = in_ring_order(other)
        pixels = pixels[among(pixels, rank)]
        sent.append(pixels - np.where(pixels < north.stop, north.start, south.start - len(north)))
    received = [among(mine, other) for other in range(len(owned))]
    return Cut((1, len(north) + len(south)), 1, sent), Cut((1, len(mine)), 1, received)


def ring_stages(plan: Rings, tables: list[Tensor], share: Share, dtype: torch.dtype) -> RingStages:
    """The stages for the tables' device and a real `dtype`. The tables are those of `ring_sum`."""
    table, edges = tables[-1], ring_edges(plan, share.ranks)
    rings = slice(*edges[share.rank : share.rank + 2])
    size = sum(map(len, _pixel_ranges(plan, edges)[share.rank]))
    own = None
    if size:
        own = dataclasses.replace(plan, lengths=plan.lengths[rings], shape=(size,), nest=False)
    # A copy, on which the back ends keep the constants of these rings alone.
    own_table = derived(table, ("rings", rings.start, rings.stop), lambda: table[:, rings].clone())
    if not uses_numba(plan.backend, table.device):
        return TorchStages(plan, tables, own, own_table, share, edges)
    from torch_s2wav.ops.rings._numba_split import NumbaStages  # loads Numba

    return NumbaStages(plan, table, own, own_table, share, edges, dtype)
