"""A sum from harmonics to rings, as two stages between which the ranks exchange data."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_s2wav.ops._share import Share


class Cut(NamedTuple):
    """What one rank's array, (maps, *shape), has in common with each other rank's.

    Attributes:
        shape: rows and columns.
        axis: which of the two is cut.
        pieces: for each rank, the places along that axis, in the order of the message. Each place
            is in one piece. −1 stands for none: zeros are sent, and what arrives is dropped.
    """

    shape: tuple[int, int]
    axis: int
    pieces: Sequence[np.ndarray]


def ranges(edges: Sequence[int]) -> list[np.ndarray]:
    """The places between each edge and the next."""
    return [np.arange(start, stop) for start, stop in itertools.pairwise(edges)]


def by_order_and_ring(share: Share, L: int, real: bool, edges: Sequence[int]) -> tuple[Cut, Cut]:
    """An array [ring, m] as the ranks hold it by m, and by the rings between `edges`."""
    places = [other.places(L, real) for other in share.of_each_rank()]
    rings = edges[share.rank + 1] - edges[share.rank]
    return (
        Cut((edges[-1], len(places[share.rank])), 0, ranges(edges)),
        Cut((rings, L if real else 2 * L - 1), 1, places),
    )
