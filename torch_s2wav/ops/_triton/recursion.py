"""The recursion for Δ in Triton, and the sums over m' that come out of it.

A program is one warp. It holds a tile of ROWS values of m' by LANES values of m, and walks up in
l with D (see `_tables`) in registers. With Q = `size`, a multiple of every side of a tile:

    alpha, scale  (Q, Q)       α_l(m) and s_l(m) at [l, m]
    seeds         (2, Q, Q)    at [:, m', m]
    starts        (Q, Q / 16)  at [m', m // 16]

These are padded with zeros, so the loops need no masks. Harmonics are *packed*: for each tile of m
in turn, the lines from its first m up to l = `height` − 1, each (side, real or imaginary, lane).
A side is the sign of m. Offsets are 64-bit. A rank packs the tiles of its own share alone, as if
they were the lowest: j counts its orders, and kernels get its `Share` as three integers.
"""

# Triton reads annotations as argument types, so the kernels have none but `constexpr`.
# mypy: disable-error-code="no-untyped-def, assignment"

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torch_s2wav.ops._caches import derived
from torch_s2wav.ops._share import Share
from torch_s2wav.ops._tables import BLOCK
from torch_s2wav.ops._triton import runtime
from torch_s2wav.ops._triton.tiles import LANES, ONE_WARP, PADDING, ROWS, own_tiles, packed_height

_BLOCK, _LANES = tl.constexpr(BLOCK), tl.constexpr(LANES)


def kernel(function: Callable[..., None]) -> Any:
    """Compile once for all sizes and addresses: only the upper-case constants are specialised."""
    names = [name for name in inspect.signature(function).parameters if name.islower()]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


class Padded(NamedTuple):
    alpha: Tensor
    scale: Tensor
    seeds: Tensor
    starts: Tensor


def padded(factors: Tensor, seeds: Tensor, starts: Tensor, dtype: torch.dtype) -> Padded:
    """The first three `WignerTables` as the kernels read them."""

    def build() -> Padded:
        size = factors.shape[-1]
        extra = -size % PADDING
        alpha, scale = pad(factors.mT.to(dtype), (0, extra, 0, extra)).contiguous()
        return Padded(
            alpha,
            scale,
            pad(seeds.to(dtype, copy=True), (0, extra, 0, extra)),
            pad(starts.int(), (0, extra // BLOCK, 0, extra), value=size),
        )

    return derived(seeds, ("triton", dtype), build)


def packed_shape(L: int, sides: int, share: Share) -> tuple[int, int]:
    """The lines of packed harmonics, and the length of one."""
    tiles = own_tiles(L, share)
    return tiles * packed_height(L) - tiles * (tiles - 1) * LANES // 2, 2 * sides * LANES


def unpack(sums: Tensor, scale: Tensor, c: Tensor, orders: tuple[int, ...], share: Share) -> Tensor:
    """Fill `c` with s_l(m) times the total of `sums`, (maps, planes, splits, lines, length).

    One side stands for a real signal, whose planes have these `orders`.
    """
    _repack(_unpack, c, sums, scale, orders, share, sums.shape[2])
    return share.clear_gap(c, c.shape[-2])


def pack(
    c: Tensor, scale: Tensor, sides: int, orders: tuple[int, ...], share: Share, lowest: int
) -> Tensor:
    """The adjoint of `unpack` for one split, which reads no degree below `lowest`."""
    packed = scale.new_empty(len(c), len(orders), *packed_shape(c.shape[-2], sides, share))
    _repack(_pack, packed, c, scale, orders, share, lowest)
    return packed


def _repack(
    function: Any,
    output: Tensor,
    given: Tensor,
    scale: Tensor,
    orders: tuple[int, ...],
    share: Share,
    last: int,
) -> None:
    c, packed = (output, given) if output.is_complex() else (given, output)
    L, rows, tiles = c.shape[-2], ROWS[scale.dtype], own_tiles(c.shape[-2], share)
    height, step = packed_height(L), orders[1] - orders[0] if len(orders) > 1 else 0
    runtime.launch(
        function,
        len(c) * len(orders) * tiles * -(-height // rows),
        *(torch.view_as_real(x) if x is c else x for x in (output, given)),
        *(scale, len(scale), height, L, len(orders), orders[0], step, last),
        *(tiles, share.columns(L), *share),
        SIDES=packed.shape[-1] // (2 * LANES),
        ROWS=rows,
        **ONE_WARP,
    )


@triton.jit
def packed_line(height, first_j):
    """Where l = 0 of a tile of m would be."""
    tile = (first_j // _LANES).to(tl.int64)
    return tile * height - tile * (tile + 1) * (_LANES // 2)


@triton.jit
def packed_lines(height, tiles):
    return tiles.to(tl.int64) * (height - (tiles - 1) * (_LANES // 2))


@triton.jit
def own_order(j, rank, ranks, stripe):
    """The m of a share's order j, and m − u."""
    turn = (j // stripe).to(tl.int64)
    place = turn * ranks + tl.where(turn % 2 == 0, rank, ranks - 1 - rank)
    m = (place * stripe).to(tl.int32) + j % stripe
    return m, m - j - tl.where(rank > 0, 2, 0)


@triton.jit
def _locate(
    height, L, planes, first_order, order_step, share, SIDES: tl.constexpr, ROWS: tl.constexpr
):
    """This program's plane of a map, its l and m, and their places: packed, at +m and at −m."""
    tiles, K, rank, ranks, stripe = share
    task = tl.program_id(0)
    first_j, task = task % tiles * _LANES, task // tiles
    first_m, shift = own_order(first_j, rank, ranks, stripe)
    l = (task % tl.cdiv(height, ROWS) * ROWS + tl.arange(0, ROWS))[:, None]
    index, lanes = (task // tl.cdiv(height, ROWS)).to(tl.int64), tl.arange(0, _LANES)[None, :]
    m, plane = first_m + lanes, index % planes
    opposite = index + planes - 1 - 2 * plane if SIDES == 1 else index
    plus = 2 * ((index * L + l) * (2 * K - 1) + K - 1 + m - shift)
    minus = 2 * ((opposite * L + l) * (2 * K - 1) + K - 1 - m + shift)
    place = (packed_line(height, first_j) + l) * (2 * SIDES * _LANES) + lanes
    parity = 1 - 2 * ((first_order + order_step * plane + m) & 1).to(tl.int32)
    return index, l, m, (l >= first_j) & (l < height), place, plus, minus, parity


# fmt: off
@kernel
def _pack(
    packed, c, scale, size, height, length, planes, first_order, order_step, lowest,
    tiles, columns, rank, ranks, stripe,
    SIDES: tl.constexpr, ROWS: tl.constexpr,
):
    # fmt: on
    share = tiles, columns, rank, ranks, stripe
    index, l, m, stored, place, plus, minus, parity = _locate(
        height, length, planes, first_order, order_step, share, SIDES, ROWS
    )
    packed += index * packed_lines(height, tiles) * (2 * SIDES * _LANES) + place
    defined = (m <= l) & (l >= lowest) & (l < length)
    s = tl.load(scale + l * size.to(tl.int64) + m, defined, 0.0)
    for part in tl.static_range(2):
        value = s * tl.load(c + plus + part, defined, 0.0)
        other = s * tl.load(c + minus + part, defined & (m > 0), 0.0)
        if SIDES == 1:
            value += other * parity * (1 - 2 * part)
        else:
            tl.store(packed + (2 + part) * _LANES, other, stored)
        tl.store(packed + part * _LANES, value, stored)


# fmt: off
@kernel
def _unpack(
    c, sums, scale, size, height, length, planes, first_order, order_step, splits,
    tiles, columns, rank, ranks, stripe,
    SIDES: tl.constexpr, ROWS: tl.constexpr,
):
    # fmt: on
    share = tiles, columns, rank, ranks, stripe
    index, l, m, _, place, plus, minus, parity = _locate(
        height, length, planes, first_order, order_step, share, SIDES, ROWS
    )
    stride = packed_lines(height, tiles) * (2 * SIDES * _LANES)
    sums += index * splits * stride + place
    inside = (l < length) & (m < length)
    defined = inside & (m <= l)
    s = tl.load(scale + l * size.to(tl.int64) + m, defined, 0.0)
    for part in tl.static_range(2):
        value, other = tl.zeros_like(s), tl.zeros_like(s)
        for split in range(splits):
            value += tl.load(sums + split * stride + part * _LANES, defined, 0.0)
            if SIDES == 2:
                other += tl.load(sums + split * stride + (2 + part) * _LANES, defined, 0.0)
        if SIDES == 1:
            other = value * parity * (1 - 2 * part)
        tl.store(c + plus + part, s * value, inside)
        tl.store(c + minus + part, s * other, inside & (m > 0))


@triton.jit
def begin(seeds, starts, size, rows, first_m, m, low, high):
    """The tile's seeds, each row's first degree, and the bounds of four stretches of l.

    They are: before `low`, with and without rows that have yet to start; then the same up to
    `high`. All bounds are even.
    """
    place = seeds + rows[:, None] * size + m[None, :]
    start = tl.load(starts + rows * (size // _BLOCK) + first_m // _BLOCK)
    first = tl.minimum(tl.min(start) // 2 * 2, high)
    last = tl.minimum((tl.max(start) + 1) // 2 * 2, high)
    inside = tl.maximum(first, tl.maximum(low, first_m))
    bounds = first, tl.minimum(last, inside), inside, tl.maximum(last, inside), high
    return tl.load(place), tl.load(place + size * size), start[:, None], bounds


@triton.jit
def step(now, before, alpha, rows, m, started, WAITING: tl.constexpr):
    """D at this degree, and the pair for the next. A row keeps its seeds until it has started."""
    after = -(tl.load(alpha + rows)[:, None] * tl.load(alpha + m)[None, :]) * now - before
    if WAITING:
        value = tl.where(started, now, 0.0)
        after, now = tl.where(started, after, now), tl.where(started, now, before)
    else:
        value = now
    return value, after, now


@triton.jit
def add_rows(place, terms):
    """Add the sum over a tile's rows to memory.

    No other program adds to these places, so the order of the sum is fixed. The addition is
    atomic only because those do not make the warp wait for memory.
    """
    tl.atomic_add(place, tl.sum(terms, 0), sem="relaxed")
