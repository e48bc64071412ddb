"""The sum over latitude as a matrix product, for rings at any colatitudes.

With F[n, −m', m] = (−1)^(m+n) F[n, m', m], a column of F with m + n even is a cosine series in θ,
and any other is i times a sine series. So the columns are sorted by that parity, each half is
multiplied by one real matrix, and they are sent on to their places in an FFT's input. Tensors are
(maps, planes, rows, columns).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_s2wav.ops._layouts import pick, reuse
from torch_s2wav.ops._precision import exact_matmul, integers

_BLOCK_ENTRIES = 2**22


class Route(NamedTuple):
    """The columns' way through the product. A *slot* is a sorted column: [plane, parity, j]."""

    sources: Tensor  # the input column of each slot
    targets: Tensor  # its output column; one past the last if it has none
    slots: Tensor  # at [plane, 1, output column], the inverse of `targets`
    factors: Tensor  # likewise: what the column is multiplied by, 0 if nothing leads to it
    sorts: bool  # False if the input's columns are the slots already
    unsorts: bool  # the same for the output


def sorted_columns(orders: tuple[int, ...], m: Tensor) -> Tensor:
    """The column of F in each slot. One past the last only pads the shorter half."""
    n, sine = integers(orders, m.device)[:, None, None], torch.arange(2, device=m.device)[:, None]
    return 2 * torch.arange((len(m) + 1) // 2, device=m.device) + ((m[0] + n + sine) & 1)


def route(
    orders: tuple[int, ...], m: Tensor, factors: Tensor, size: int | None, adjoint: bool
) -> Route:
    """From consecutive orders `m`, times `factors`, to an FFT's input of `size` columns; or back.

    Without a `size`, the rings' columns are the slots.
    """
    width, column, moves = len(m), sorted_columns(orders, m), size is not None
    pads, column = column == width, column.clamp(max=width - 1)
    slots = torch.arange(column[0].numel(), device=m.device).expand(len(orders), -1)
    factors = torch.stack([factors[column[:, 0]], 1j * factors[column[:, 1]]], 1) * ~pads
    if size is None:
        places, size = slots.reshape(column.shape).contiguous(), slots.shape[1]
    else:
        places = m[column] % size
    sources, targets = (places, column) if adjoint else (column, places)
    if adjoint:
        size, factors = width, factors.conj_physical()
    if adjoint or moves:
        targets = targets.masked_fill(pads, size)
    slots, factors = (
        x.new_zeros(len(x), size + 1)
        .scatter_(1, targets.flatten(1), x)[:, None, :size]
        .contiguous()
        for x in (slots, factors.flatten(1))
    )
    return Route(sources, targets, slots, factors, moves or not adjoint, moves or adjoint)


def route_in_place(n: int, width: int, real: bool, factor: Tensor, adjoint: bool) -> Route:
    """For one order, and `width` columns that keep their places: about m = 0, or from it on."""
    columns = torch.arange(width, device=factor.device)
    return route((n + (0 if real else width // 2),), columns, factor.repeat(width), width, adjoint)


def matrices(waves: Tensor, dtype: torch.dtype, adjoint: bool) -> Tensor:
    """The cosine and sine matrices, from what the term exp(im'θ) adds to each ring, [ring, m']."""
    both = 2 * torch.view_as_real(waves).permute(2, 0, 1)
    both[0, :, 0].div_(2)
    both[1, :, 0].zero_()
    return (both.mT if adjoint else both).to(dtype).contiguous()


def matrices_in_blocks(
    waves: Callable[[slice], Tensor], rings: int, L: int, dtype: torch.dtype, adjoint: bool
) -> Tensor:
    """`matrices` from the waves of some rings at a time, as those need many times the room."""
    step = max(1, _BLOCK_ENTRIES // L)
    blocks = [matrices(waves(slice(t, t + step)), dtype, adjoint) for t in range(0, rings, step)]
    return torch.cat(blocks, 1 + adjoint) if len(blocks) > 1 else blocks[0]


def latitude_sum(x: Tensor, matrices: Tensor, route: Route, spent: Tensor | None = None) -> Tensor:
    """y[..., target] = factor · matrices[parity] @ x[..., source].

    This may overwrite `spent`, and an `x` that is sorted already. Only a route that unsorts may
    leave its result there.
    """
    (maps, planes, rows), height, half = x.shape[:3], matrices.shape[1], route.sources.shape[-1]
    spent = x.new_empty(0) if spent is None else spent
    if route.sorts:
        index = route.sources.view(1, planes, 1, -1)
        x, spent = pick(reuse(spent, (maps, planes, rows, 2 * half)), x, 3, index), x.new_empty(0)
    y = reuse(spent, (maps, planes, height, 2 * half))
    halves = (torch.view_as_real(z).view(maps * planes, -1, 2, 2 * half).unbind(2) for z in (x, y))
    for matrix, given, result in zip(matrices, *halves, strict=True):
        exact_matmul(matrix[None], given, result)
    if route.unsorts:
        y = pick(reuse(x, (maps, planes, height, route.slots.shape[-1])), y, 3, route.slots[None])
    return y.mul_(route.factors)


def mix(x: Tensor, waves: Tensor) -> Tensor:
    """Σ_n waves[g, n] x[:, n]."""
    y = torch.empty_like(x)
    exact_matmul(waves[None], x.flatten(2), y.flatten(2))
    return y
