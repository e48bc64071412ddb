"""The all-to-all that takes an array from one way of cutting it to another."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_s2wav.ops import Cut, empty_like

# Neighbouring places are copied as slices. Past this many slices one indexed copy takes over,
# except on the CPU while the slices are this long on average: there it is several times slower.
_MOST_SLICES, _LONG_SLICE = 2, 16


class _Segment(NamedTuple):
    """A part of a message, and its places in the array: from one on, a list of them, or none."""

    start: int
    length: int
    places: int | Tensor | None


def _runs(piece: np.ndarray, breaks: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(piece)]
    return ((start, piece[start:stop]) for start, stop in itertools.pairwise(edges) if start < stop)


def _segments(piece: np.ndarray, device: torch.device) -> Iterator[_Segment]:
    for start, part in _runs(piece, np.diff(piece < 0)):
        jumps = np.diff(part) != 1
        most = max(_MOST_SLICES, len(part) // _LONG_SLICE + 1 if device.type == "cpu" else 0)
        if part[0] < 0:
            yield _Segment(start, len(part), None)
        elif jumps.sum() >= most:
            yield _Segment(start, len(part), torch.from_numpy(part).to(device))
        else:
            yield from (_Segment(start + at, len(x), int(x[0])) for at, x in _runs(part, jumps))


class _Side:
    """A `Cut` on a device: moves between an array and its messages, (maps, rows, columns)."""

    def __init__(self, cut: Cut, device: torch.device) -> None:
        self._dim, self._lengths = 1 + cut.axis, [len(piece) for piece in cut.pieces]
        self._segments = [list(_segments(piece, device)) for piece in cut.pieces]

    def shape(self, x: Tensor, peer: int) -> torch.Size:
        return torch.Size([*x.shape[: self._dim], self._lengths[peer], *x.shape[self._dim + 1 :]])

    def view(self, x: Tensor, peers: list[int]) -> Tensor | None:
        """The pieces of `peers` as one slice of `x`, if they follow each other there."""
        segments = [segment for peer in peers for segment in self._segments[peer]]
        first = stop = segments[0].places if segments else 0
        if not isinstance(first, int) or not isinstance(stop, int):
            return None
        for segment in segments:
            if not isinstance(segment.places, int) or segment.places != stop:
                return None
            stop += segment.length
        return x.narrow(self._dim, first, stop - first)

    def in_place(self, x: Tensor, peers: list[int]) -> Tensor | None:
        """Their messages end to end, if `x` already holds them so."""
        view = self.view(x, peers) if len(x) == 1 and self._dim == 1 else None
        return view.view(-1) if view is not None and view.is_contiguous() else None

    def pack(self, x: Tensor, peer: int, message: Tensor) -> None:
        for start, length, places in self._segments[peer]:
            part = message.narrow(self._dim, start, length)
            if places is None:
                part.zero_()
            elif isinstance(places, int):
                part.copy_(x.narrow(self._dim, places, length))
            else:
                torch.index_select(x, self._dim, places, out=part)

    def unpack(self, x: Tensor, peer: int, message: Tensor) -> None:
        for start, length, places in self._segments[peer]:
            part = message.narrow(self._dim, start, length)
            if isinstance(places, int):
                x.narrow(self._dim, places, length).copy_(part)
            elif places is not None:
                x.index_copy_(self._dim, places, part)


class Exchange:
    """From the first of two cuts to the second; or back, which is the adjoint."""

    def __init__(
        self, cuts: tuple[Cut, Cut], group: dist.ProcessGroup, device: torch.device
    ) -> None:
        self._group, self._shapes = group, [cut.shape for cut in cuts]
        with torch.inference_mode(False):
            self._sides = [_Side(cut, device) for cut in cuts]

    def __call__(self, x: Tensor, back: bool) -> Tensor:
        """The other side's array, for `x` of shape (maps, *cut.shape)."""
        out = empty_like(x, (len(x), *self._shapes[not back]))
        self.into(x, out, back)
        return out

    def into(self, x: Tensor, out: Tensor, back: bool) -> None:
        source, target = self._sides[:: -1 if back else 1]
        own, everyone = self._group.rank(), range(self._group.size())
        peers = [peer for peer in everyone if peer != own]

        # A rank's own piece goes straight across.
        if (piece := target.view(out, [own])) is not None:
            source.pack(x, own, piece)
        else:
            if (piece := source.view(x, [own])) is None:
                source.pack(x, own, piece := empty_like(x, source.shape(x, own)))
            target.unpack(out, own, piece)
        if not peers:
            return

        sizes = [
            [side.shape(array, peer).numel() * (peer != own) for peer in everyone]
            for side, array in ((source, x), (target, out))
        ]
        if (sent := source.in_place(x, peers)) is None:
            messages = (sent := empty_like(x, (sum(sizes[0]),))).split(sizes[0])
            for peer in peers:
                source.pack(x, peer, messages[peer].view(source.shape(x, peer)))
        direct = target.in_place(out, peers)
        received = empty_like(x, (sum(sizes[1]),)) if direct is None else direct
        # NCCL has no complex type. The sizes count rows, so they stay as they are.
        target_rows, source_rows = (
            torch.view_as_real(y) if y.is_complex() else y for y in (received, sent)
        )
        dist.all_to_all_single(target_rows, source_rows, sizes[1], sizes[0], group=self._group)
        if direct is None:
            messages = received.split(sizes[1])
            for peer in peers:
                target.unpack(out, peer, messages[peer].view(target.shape(out, peer)))
