"""Products over channels for each degree, on harmonics as they lie: (maps, channels, L, 2K−1).

K is L, or less for a rank's share of the orders.

A vector holds neighbouring orders m ≥ 0 of one real field, as interleaved complex numbers; its
orders m < 0 follow from f_l,−m = (−1)^m f*_lm. Vectors are packed into scratch memory, one row
for each part of each channel, multiplied there, and unpacked. A side of the product is described
by a table of integers: its number of fields, its channels, K, then each field's address and parts.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_s2wav.ops._eager import as_array
from torch_s2wav.ops._native import memory, threads
from torch_s2wav.ops._native.jit import Kernel, Launcher, vector_bytes
from torch_s2wav.ops._native.simd import Code, Int, Ints, Real, Reals, Variable

_SQUARE = 4  # rows and columns that `correlate_degrees` sums at once
_RUN = 63  # vectors in a row of its scratch: odd, so that rows fall in different cache sets


class _Orders:
    """One vector's orders, from m on, in degree l of one map; and their mirror images."""

    def __init__(self, code: Code, side: Ints, L: Int, index: Int, l: Int, m: Int) -> None:
        self.code, self.side, self.channels, K = code, side, side[1], side[2]
        self.count = (2 * (K - m)).at_most(code.width)  # of the vector's numbers that exist
        self.line, half = 4 * K - 2, code.width // 2
        self.plane = L * self.line
        centre = index * self.channels * self.plane + l * self.line + 2 * K - 2
        self.upper, self.lower = centre + 2 * m, centre - 2 * m - (code.width - 2)
        signs = [(-1) ** (k + part) for k in range(half) for part in (0, 1)]
        self.signs = code.constant(signs) * code.to_real(1 - 2 * (m & 1))
        self.reversal = [2 * (half - 1 - k) + part for k in range(half) for part in (0, 1)]

    def __iter__(self) -> Iterator[tuple[Reals, Int, bool]]:
        """Each channel's plane, its first row, and whether a second lies `channels` further."""
        code, row = self.code, Variable(self.code.integer(0))
        for field in code.range(0, self.side[0]):
            array, parts = code.pointer(Reals, self.side[3 + 2 * field]), self.side[4 + 2 * field]
            for both in code.either(parts > 1):
                for channel in code.range(0, self.channels):
                    plane = array + channel * self.plane
                    for place in (self.upper, self.lower):  # the next degree's
                        (plane + place + self.line).prefetch(far=True)
                    yield plane, row.get() + channel, both
            row.add(parts * self.channels)

    def times_i(self, x: Real) -> Real:
        width = self.code.width
        return x.pick([k ^ 1 for k in range(width)]) * self.code.constant([-1, 1] * (width // 2))


def _pack(
    code: Code, side: Ints, L: Int, index: Int, l: Int, m: Int, rows: Reals, gap: Int, doubled: bool
) -> None:
    """Rows `gap` apart. If `doubled`, m > 0 counts twice, for a sum over m ≥ 0 alone."""
    orders, width = _Orders(code, side, L, index, l, m), code.width
    count, weight = orders.count, code.constant([0.5 + 0.5 * doubled] * width)
    if doubled:
        weight = weight - code.constant([0.5, 0.5] + [0] * (width - 2)) * code.to_real(m.equals(0))
    for plane, row, both in orders:
        upper = code.load_part(plane + orders.upper, width, 0, count)
        lower = code.load_part(plane + orders.lower, width, width - count, width)
        lower = lower.pick(orders.reversal) * orders.signs
        (rows + row * gap).store((upper + lower) * weight)
        if both:
            (rows + (row + orders.channels) * gap).store(orders.times_i(lower - upper) * weight)


def _unpack(
    code: Code, side: Ints, L: Int, index: Int, l: Int, m: Int, rows: Reals, gap: Int
) -> None:
    orders, width = _Orders(code, side, L, index, l, m), code.width
    count = orders.count
    for plane, row, both in orders:
        upper = lower = (rows + row * gap).load(width)
        if both:
            turned = orders.times_i((rows + (row + orders.channels) * gap).load(width))
            upper, lower = upper + turned, lower - turned
        lower = (lower * orders.signs).pick(orders.reversal)
        code.store_part(plane + orders.lower, lower, width - count, width)
        code.store_part(plane + orders.upper, upper, 0, count)


def _multiply(code: Code, matrix: Reals, inputs: Int, outputs: Int, x: Reals, y: Reals) -> None:
    """y = matrix · x, for rows of two vectors."""
    width, size = code.width, code.registers // 4
    for first in code.range(0, outputs, size):
        tile = [(first + k).at_most(outputs - 1) for k in range(size)]
        sums = [[Variable(code.constant([0] * width)) for _ in range(2)] for _ in tile]
        for i in code.range(0, inputs):
            columns = [(x + (2 * i + k) * width).load(width) for k in range(2)]
            for totals, o in zip(sums, tile, strict=True):
                weight = (matrix + o * inputs)[i].spread(width)
                for total, column in zip(totals, columns, strict=True):
                    total.set(column.multiply_add(weight, total.get()))
        for totals, o in zip(sums, tile, strict=True):
            for k, total in enumerate(totals):
                (y + (2 * o + k) * width).store(total.get())


def mix_degrees(
    code: Code,
    counter: Ints,
    scratch: Reals,
    matrices: Reals,
    source: Ints,
    target: Ints,
    maps: Int,
    L: Int,
    inputs: Int,
    outputs: Int,
) -> None:
    """A task is one degree of two maps; the last of an odd number is done twice."""
    width, gap = code.width, code.integer(2 * code.width)
    zeros, x = scratch, scratch + width
    y = x + inputs * gap
    zeros.store(code.constant([0] * width))
    for task in code.tasks(counter, (maps + 1) // 2 * L):
        l, pair = task % L, [(task // L * 2 + k).at_most(maps - 1) for k in range(2)]
        for m in code.range(0, source[2], width // 2):
            inside = m <= l
            with code.when(inside):
                for k, index in enumerate(pair):
                    code.call(_pack, source, L, index, l, m, x + k * width, gap, doubled=False)
                code.call(_multiply, matrices + l * outputs * inputs, inputs, outputs, x, y)
            for k, index in enumerate(pair):
                rows = code.choose(inside, y + k * width, zeros)
                code.call(_unpack, target, L, index, l, m, rows, inside * gap)


def _add_products(
    code: Code, left: Reals, right: Reals, outputs: Int, inputs: Int, used: Int, result: Reals
) -> None:
    """result[o, i] += left[o] · right[i], over the first `used` vectors of those rows."""
    width, gap = code.width, _RUN * code.width
    for o in code.range(0, outputs, _SQUARE):
        for i in code.range(0, inputs, _SQUARE):
            pairs = [(a, b) for a in range(_SQUARE) for b in range(_SQUARE)]
            sums = [Variable(code.constant([0] * width)) for _ in pairs]
            for at in code.range(0, used * width, width):
                g = [(left + (o + a) * gap + at).load(width) for a in range(_SQUARE)]
                x = [(right + (i + b) * gap + at).load(width) for b in range(_SQUARE)]
                for total, (a, b) in zip(sums, pairs, strict=True):
                    total.set(g[a].multiply_add(x[b], total.get()))
            for total, (a, b) in zip(sums, pairs, strict=True):
                with code.when((o + a < outputs) & (i + b < inputs)):
                    place = result + (o + a) * inputs + i + b
                    place.store(place.load() + total.get().total())


def correlate_degrees(
    code: Code,
    counter: Ints,
    scratch: Reals,
    matrices: Reals,
    source: Ints,
    target: Ints,
    maps: Int,
    L: Int,
    inputs: Int,
    outputs: Int,
) -> None:
    """Adds Σ Re(target · source*) over the maps and m to `matrices`."""
    width, gap = code.width, code.integer(_RUN * code.width)
    left, right = scratch, scratch + outputs * gap
    for task in code.tasks(counter, L):
        l = L - 1 - task  # the longest first
        each = l.at_most(source[2] - 1) // (width // 2) + 1
        for first in code.range(0, maps * each, _RUN):
            used = (maps * each - first).at_most(_RUN)
            for k in code.range(0, used):
                at = L, (first + k) // each, l, (first + k) % each * (width // 2)
                code.call(_pack, target, *at, left + k * width, gap, doubled=True)
                code.call(_pack, source, *at, right + k * width, gap, doubled=False)
            result = matrices + l * outputs * inputs
            code.call(_add_products, left, right, outputs, inputs, used, result)


_MIX, _CORRELATE = Kernel(mix_degrees), Kernel(correlate_degrees)


@functools.lru_cache(maxsize=256)
def _launcher(kernel: Kernel, dtype: np.dtype, inputs: int, outputs: int) -> Launcher:
    # A square that overhangs the last row reads on, and drops those sums.
    size = (outputs + inputs + _SQUARE) * _RUN * vector_bytes() // dtype.itemsize
    return kernel.bind(dtype, size, inputs=inputs, outputs=outputs)


def _table(
    arrays: Sequence[np.ndarray], parts: Sequence[int], rows: int, like: np.ndarray
) -> np.ndarray:
    """The kernels index unchecked, so the shapes are checked here."""
    K, channels = (like.shape[-1] + 1) // 2, rows // sum(parts)
    shape = (*like.shape[:-3], channels, like.shape[-2], 2 * K - 1)
    if rows % sum(parts) or any((x.shape, x.dtype) != (shape, like.dtype) for x in arrays):
        raise ValueError(f"expected {like.dtype} fields of shape {shape} for {rows} rows")
    fields = [
        word for x, count in zip(arrays, parts, strict=True) for word in (x.ctypes.data, count)
    ]
    return np.array([len(arrays), channels, K, *fields], np.int64)


Side = tuple[Sequence[np.ndarray], Sequence[int]]


def _run(kernel: Kernel, matrices: np.ndarray, source: Side, target: Side) -> None:
    (L, outputs, inputs), like = matrices.shape, source[0][0]
    if like.shape[-2] != L or like.dtype.itemsize != 2 * matrices.itemsize:
        raise ValueError(f"{L} {matrices.dtype} matrices do not fit {like.dtype} of {like.shape}")
    maps = math.prod(like.shape[:-3])
    _launcher(kernel, matrices.dtype, inputs, outputs)(
        threads.workers_for(L, 2 * maps * L * L * inputs * outputs),
        (source, target),
        matrices=matrices,
        source=_table(*source, inputs, like),
        target=_table(*target, outputs, like),
        maps=maps,
        L=L,
    )


def mix(
    matrices: Tensor, fields: Sequence[Tensor], parts: Sequence[int], out_parts: Sequence[int]
) -> list[Tensor]:
    given = [as_array(x) for x in fields]
    shape = (*given[0].shape[:-3], matrices.shape[1] // sum(out_parts), *given[0].shape[-2:])
    results = [memory.empty(shape, given[0].dtype) for _ in out_parts]
    _run(_MIX, as_array(matrices), (given, parts), (results, out_parts))
    return [torch.from_numpy(y) for y in results]


def correlate(
    grads: Sequence[Tensor],
    out_parts: Sequence[int],
    fields: Sequence[Tensor],
    parts: Sequence[int],
) -> Tensor:
    x, y = [as_array(x) for x in fields], [as_array(y) for y in grads]
    shape = (x[0].shape[-2], y[0].shape[-3] * sum(out_parts), x[0].shape[-3] * sum(parts))
    matrices = np.zeros(shape, x[0].real.dtype)
    _run(_CORRELATE, matrices, (x, parts), (y, out_parts))
    return torch.from_numpy(matrices)
