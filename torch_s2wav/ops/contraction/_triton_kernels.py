"""Triton kernels for the contraction and its transpose, each for all bands at once.

`_triton/recursion.py` describes a warp's tile and the tables. Even and odd l are summed apart,
which gives ±m and ±n at once (see `_folding`).

    series     a tuple of (maps, orders, stop, width, 2)  each band's F, as the op has it
    harmonics  (maps, planes, splits, packed)             s_l(m) c
    columns    (magnitudes, Q, Q)                         s_l(m') Δˡ_m'n at [:, l, m']
    items      (count, fields)                            the tiles of m', as `Item` describes
"""

# Triton reads annotations as argument types, so the kernels have none but `constexpr`.
# mypy: disable-error-code="no-untyped-def, assignment"

from typing import NamedTuple

import triton
import triton.language as tl

from torch_s2wav.ops._triton.recursion import (
    add_rows,
    begin,
    kernel,
    own_order,
    packed_line,
    packed_lines,
    step,
)
from torch_s2wav.ops._triton.tiles import LANES


class Item(NamedTuple):
    """One tile of m' of one matrix Δˡ_m'm Δˡ_m'|n|."""

    slot: int  # of the band's F in `series`
    first_row: int
    start: int
    stop: int
    magnitude: int  # the index in `columns`
    weight_row: int
    source: int  # the plane of the harmonics
    orders: int  # how many planes F has
    plus_plane: int  # that of +|n| in F, or −1 if it is not wanted
    minus_plane: int
    plus_power: int  # phase + |n|
    minus_power: int
    columns: int  # the share's, for this stop


_LANES, _FIELDS = tl.constexpr(LANES), tl.constexpr(len(Item._fields))
_SLOT, _FIRST_ROW, _START, _STOP, _MAGNITUDE, _WEIGHT_ROW = map(tl.constexpr, range(6))
_SOURCE, _ORDERS, _PLANES, _POWERS, _COLUMNS = map(tl.constexpr, (6, 7, 8, 10, 12))


@triton.jit
def _open(series, fields, index, shift, SIDES: tl.constexpr):
    """An item's fields, the F of its band for this map, its `stop`, and the tile's m − u."""
    slot, stop, F = tl.load(fields + _SLOT), tl.load(fields + _STOP), series[0]
    for other in tl.static_range(1, len(series)):
        if slot == other:
            F = series[other]
    width = SIDES * (tl.load(fields + _COLUMNS) - 1) + 1
    return fields, F + index * tl.load(fields + _ORDERS) * stop * 2 * width, stop, shift


@triton.jit
def _rotate(real, imaginary, power):
    """Multiply by i^power."""
    odd = (power & 1) != 0
    real, imaginary = tl.where(odd, -imaginary, real), tl.where(odd, real, imaginary)
    half = (power & 2) != 0
    return tl.where(half, -real, real), tl.where(half, -imaginary, imaginary)


@triton.jit
def _entries(item, rows, m, TURN: tl.constexpr, SIDE: tl.constexpr, SIDES: tl.constexpr):
    """Where a tile of F is, which entries exist, and the power of i that they carry."""
    fields, F, stop, shift = item
    K = tl.load(fields + _COLUMNS)
    centre, plane = (K - 1) * (SIDES - 1), tl.load(fields + _PLANES + TURN)
    exists = (rows[:, None] < stop) & (m[None, :] < stop) & (m[None, :] >= SIDE) & (plane >= 0)
    signed = m[None, :] * (1 - 2 * SIDE)
    line = plane.to(tl.int64) * stop + rows[:, None]
    power = tl.load(fields + _POWERS + TURN) - signed + 2 * (TURN + SIDE) * rows[:, None]
    return F + 2 * (line * (centre + K) + centre - shift * (1 - 2 * SIDE) + signed), exists, power


@triton.jit
def _write(sums, item, rows, m, SIDE: tl.constexpr, SIDES: tl.constexpr):
    """Store both turns of one side, from the real and imaginary sums over even and odd l."""
    for turn in tl.static_range(2):
        place, exists, power = _entries(item, rows, m, turn, SIDE, SIDES)
        if turn == SIDE:
            real, imaginary = _rotate(sums[0] + sums[2], sums[1] + sums[3], power)
        else:
            real, imaginary = _rotate(sums[0] - sums[2], sums[1] - sums[3], power)
        tl.store(place, real, exists)
        tl.store(place + 1, imaginary, exists)


@triton.jit
def _read_turn(item, rows, m, TURN: tl.constexpr, SIDE: tl.constexpr, SIDES: tl.constexpr):
    place, exists, power = _entries(item, rows, m, TURN, SIDE, SIDES)
    return _rotate(tl.load(place, exists, 0.0), tl.load(place + 1, exists, 0.0), -power)


@triton.jit
def _read(item, rows, m, SIDE: tl.constexpr, SIDES: tl.constexpr):
    """The adjoint of `_write`."""
    a, b = _read_turn(item, rows, m, SIDE, SIDE, SIDES)
    c, d = _read_turn(item, rows, m, 1 - SIDE, SIDE, SIDES)
    return a + c, b + d, a - c, b - d


@triton.jit
def _gather(sums, even, odd, place, SIDES: tl.constexpr):
    """Add one side's terms of an even degree, whose harmonics are at `place`, and of the next."""
    return (
        sums[0] + even * tl.load(place)[None, :],
        sums[1] + even * tl.load(place + _LANES)[None, :],
        sums[2] + odd * tl.load(place + 2 * SIDES * _LANES)[None, :],
        sums[3] + odd * tl.load(place + (2 * SIDES + 1) * _LANES)[None, :],
    )


@triton.jit
def _scatter(values, even, odd, place, SIDES: tl.constexpr):
    """The adjoint of `_gather`."""
    add_rows(place, even * values[0])
    add_rows(place + _LANES, even * values[1])
    add_rows(place + 2 * SIDES * _LANES, odd * values[2])
    add_rows(place + (2 * SIDES + 1) * _LANES, odd * values[3])


@triton.jit
def _sweep(
    plus, minus, harmonics, tables, item, rows, first_m, m, SIDES: tl.constexpr, BACK: tl.constexpr
):
    """Walk one tile through all degrees, two at a time, for the sides of +m and −m."""
    alpha, seeds, starts, columns, weights, size, weight_stride, lowest, highest = tables
    fields, stop = item[0], item[2]
    low = tl.load(fields + _START)
    first, last = tl.maximum(low // 2 * 2, lowest), tl.minimum((stop + 1) // 2 * 2, highest)
    now, before, start, bounds = begin(seeds, starts, size, rows, first_m, m, first, last)
    columns += tl.load(fields + _MAGNITUDE) * size * size
    weights += tl.load(fields + _WEIGHT_ROW).to(tl.int64) * weight_stride
    for stretch in tl.static_range(4):
        for l in range(bounds[stretch], bounds[stretch + 1], 2):
            line = l * size
            even, now, before = step(
                now, before, alpha + line, rows, m, start <= l, stretch % 2 == 0
            )
            odd, now, before = step(
                now, before, alpha + line + size, rows, m, start <= l + 1, stretch % 2 == 0
            )
            if stretch >= 2:
                weight = tl.load(weights + l, l >= low, 0.0)
                even *= (weight * tl.load(columns + line + rows))[:, None]
                weight = tl.load(weights + l + 1, l + 1 < stop, 0.0)
                odd *= (weight * tl.load(columns + line + size + rows))[:, None]
                place = harmonics + l * (2 * SIDES * _LANES) + tl.arange(0, _LANES)
                if BACK:
                    _scatter(plus, even, odd, place, SIDES)
                    if SIDES == 2:
                        _scatter(minus, even, odd, place + 2 * _LANES, SIDES)
                else:
                    plus = _gather(plus, even, odd, place, SIDES)
                    if SIDES == 2:
                        minus = _gather(minus, even, odd, place + 2 * _LANES, SIDES)
    return plus, minus


# fmt: off
@kernel
def contract(
    series, harmonics, items, alpha, seeds, starts, columns, weights,
    size, weight_stride, height, planes, tiles, rank, ranks, stripe, maps,
    SIDES: tl.constexpr, ROWS: tl.constexpr,
):
    # fmt: on
    """One program for each (item, tile of m, map). Those beyond their band end at once."""
    size, task = size.to(tl.int64), tl.program_id(0)
    index, task = (task % maps).to(tl.int64), task // maps
    first_j = task % tiles * _LANES
    first_m, shift = own_order(first_j, rank, ranks, stripe)
    fields = items + task // tiles * _FIELDS
    if first_m < tl.load(fields + _STOP):
        item = _open(series, fields, index, shift, SIDES)
        rows = tl.load(fields + _FIRST_ROW) + tl.arange(0, ROWS)
        m = first_m + tl.arange(0, _LANES)
        line = (index * planes + tl.load(fields + _SOURCE)) * packed_lines(height, tiles)
        own = harmonics + (line + packed_line(height, first_j)) * (2 * SIDES * _LANES)
        tables = alpha, seeds, starts, columns, weights, size, weight_stride, 0, height
        zero = tl.zeros((ROWS, _LANES), alpha.dtype.element_ty)
        zeros = zero, zero, zero, zero
        plus, minus = _sweep(zeros, zeros, own, tables, item, rows, first_m, m, SIDES, False)
        _write(plus, item, rows, m, 0, SIDES)
        if SIDES == 2:
            _write(minus, item, rows, m, 1, SIDES)


# fmt: off
@kernel
def contract_transpose(
    harmonics, series, items, alpha, seeds, starts, columns, weights,
    size, weight_stride, height, planes, tiles, rank, ranks, stripe, count, splits, span,
    SIDES: tl.constexpr, ROWS: tl.constexpr,
):
    # fmt: on
    """One program for each (map, plane, split, tile of m, `span` degrees), adding to `harmonics`.

    The `count` items that feed a plane are dealt out among the splits, each with a sum of its own.
    """
    size, task = size.to(tl.int64), tl.program_id(0)
    lowest, task = task % tl.cdiv(height, span) * span, task // tl.cdiv(height, span)
    first_j, task = task % tiles * _LANES, (task // tiles).to(tl.int64)
    first_m, shift = own_order(first_j, rank, ranks, stripe)
    m = first_m + tl.arange(0, _LANES)
    line = task * packed_lines(height, tiles) + packed_line(height, first_j)
    harmonics += line * (2 * SIDES * _LANES)
    split, plane, index = task % splits, task // splits % planes, task // splits // planes
    tables = alpha, seeds, starts, columns, weights, size, weight_stride, lowest, lowest + span
    for number in range(split.to(tl.int32), count, splits):
        fields = items + (plane * count + number) * _FIELDS
        first_row = tl.load(fields + _FIRST_ROW)
        low = tl.maximum(tl.maximum(first_m, first_row), tl.load(fields + _START))
        if tl.maximum(low, lowest) < tl.minimum(tl.load(fields + _STOP), lowest + span):
            item = _open(series, fields, index, shift, SIDES)
            rows = first_row + tl.arange(0, ROWS)
            plus = _read(item, rows, m, 0, SIDES)
            minus = _read(item, rows, m, 1, SIDES) if SIDES == 2 else plus
            _sweep(plus, minus, harmonics, tables, item, rows, first_m, m, SIDES, True)
            tl.debug_barrier()  # this tile's additions come before the next one's
