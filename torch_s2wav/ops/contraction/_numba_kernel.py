"""The contraction, its transpose and its derivative by w, with Δ made on the fly.

This is the loop nest: tasks, panels, pieces, strips. `_numba_layout` defines those and the memory,
`_numba_sums` has the hot loops, and `_numba_moves` reads and writes the caller's arrays.
"""

from collections.abc import Iterator

from torch_s2wav.ops._native.simd import Code, Complex, Doubles, Int, Ints, Real, Reals, Variable
from torch_s2wav.ops._tables import BLOCK
from torch_s2wav.ops.contraction._numba_layout import (
    LINE,
    Channel,
    Family,
    Job,
    Loops,
    Piece,
    Plane,
    Result,
    Run,
)
from torch_s2wav.ops.contraction._numba_moves import move_harmonics, move_sums
from torch_s2wav.ops.contraction._numba_sums import many_channels, one_channel


def _clear(code: Code, vectors: Reals, count: Int) -> None:
    for i in code.range(0, count):
        (vectors + i * code.width).store(code.zeros(code.width).re)


def _copy_weights(
    code: Code, job: Job, scratch: Reals, channels: Ints, weights: Doubles, stride: Int
) -> None:
    for index in code.range(0, job.channel_count):
        channel = channels.record(Channel, index)
        target = code.view(Doubles, scratch + job.weights) + index * job.degrees
        for l in code.range(0, channel.stop, 8):
            inside = code.lanes(8, channel.start - l, channel.stop - l)
            (target + l).store((weights + (channel.weight_row * stride + l)).load_lanes(inside))


def _copy_factors(
    code: Code, described: Ints, scratch: Reals, factors: Doubles, strip: Int, m: Int
) -> None:
    """Transpose one strip of α and s, with the sign of i^(−m) in s."""
    job, width = described.record(Job), code.width
    for table, place in enumerate((job.alpha, job.s)):
        for first in code.range(m & -BLOCK, job.top, 8):
            for lane in code.range(0, width):
                source = factors + ((table * job.size + m + lane) * job.size + first)
                target = scratch + (place + (strip * job.degrees + first) * width + lane)
                sign = code.to_real(1 - ((m + lane) & 2))
                for i in range(8):
                    x = code.to_real(source[i])
                    (target + i * width).store(x * sign if table else x)


def _at_even_degree(
    code: Code, seed: Complex, factor: Real, start: Int, m: Int
) -> tuple[Complex, Int]:
    """Move (Dˡ, Dˡ⁻¹) from `start` to an even degree from m on. `factor` serves a step back."""
    (now, before), odd = seed, start & 1
    back = Complex(before, factor.multiply_add(before, -now))
    state, first = (
        seed * code.to_real(1 - odd) + back * code.to_real(odd),
        (start - odd).at_least(m),
    )
    return state * code.to_real(1 - ((first - start + odd) & 2)), first  # below m, two steps negate


def _start_rows(
    code: Code,
    described: Ints,
    scratch: Reals,
    factors: Doubles,
    seeds: Doubles,
    starts: Doubles,
    first_row: Int,
    first_m: Int,
    strips: Int,
) -> None:
    """Set `state` and `starts`; after the last strip's starts comes the earliest of each row."""
    job, width = described.record(Job), code.width
    panel, known = job.panel, code.view(Ints, scratch + job.starts)
    for index in code.range(0, panel):
        row, earliest = first_row + index, Variable(job.size)
        for strip in code.range(0, strips):
            m, place = first_m + strip * width, strip * panel + index
            (known + place).store(job.size)
            with code.when(row < job.top):
                entry = starts + (row * (job.size // BLOCK) + m // BLOCK)
                (entry + 8 * (job.size // BLOCK)).prefetch(far=True)
                start = entry.load().to_int()
                parts = [seeds + ((part * job.size + row) * job.size + m) for part in range(2)]
                for part in parts:
                    for line in range(0, width, 8):
                        (part + (8 * job.size + line)).prefetch(far=True)
                with code.when(start < job.top):
                    even = start & -2
                    alpha = scratch + (job.alpha + (strip * job.degrees + even) * width)
                    factor = alpha.load(width) * -code.to_real(factors[row * job.size + even])
                    seed = Complex(*(code.to_real(part.load(width)) for part in parts))
                    state, start = _at_even_degree(code, seed, factor, start, m)
                    (scratch + (job.state + place * (2 * width))).store_split(state)
                    (known + place).store(start)
                    earliest.set(earliest.get().at_most(start))
        (known + (strips * panel + index)).store(earliest.get())


def _copy_scalars(
    code: Code,
    described: Ints,
    scratch: Reals,
    description: Ints,
    members: Ints,
    channels: Ints,
    factors: Doubles,
    column_table: Doubles,
    earliest: Ints,
    first_row: Int,
    rows: Int,
) -> None:
    job, piece = described.record(Job), description.record(Piece)
    for index in code.range(0, rows):
        row, start = first_row + index, earliest[index].at_least(piece.low)
        target = scratch + (job.scalars + index * job.scalars_stride - (piece.low & -8))
        with code.when(start < piece.high):
            for l in code.range(start & -8, piece.high, 8):
                source = factors + (row * job.size + l)
                (source + job.size).prefetch(far=True)
                (target + l).store(-code.to_real(source.load(8)))
            for slot in code.range(0, piece.slots):
                number = members[piece.members + slot]
                magnitude = channels.record(Channel, number).magnitude
                column = column_table + (magnitude * job.size + row) * job.size
                weights = code.view(Doubles, scratch + job.weights) + number * job.degrees
                for l in code.range(start & -8, piece.high, 8):
                    (column + (l + job.size)).prefetch(far=True)
                    product = (column + l).load(8) * (weights + l).load(8)
                    (target + ((1 + slot) * LINE + l)).store(code.to_real(product))


def contraction(
    code: Code,
    counter: Ints,
    scratch: Reals,
    described: Ints,
    runs: Ints,
    run_count: Int,
    pieces: Ints,
    passes: Ints,
    members: Ints,
    channels: Ints,
    planes: Ints,
    terms: Ints,
    batch: Int,
    c: Reals,
    arrays: Ints,
    factors: Doubles,
    seeds: Doubles,
    starts: Doubles,
    column_table: Doubles,
    weights: Doubles,
    weights_stride: Int,
    shares: Reals,
    *,
    loops: Loops,
    result: Result,
) -> None:
    """Emit the kernel.

    `arrays` holds the addresses of F. If the result is the derivative by w, each task writes its
    share of that to `shares`, at [task, channel, l]; otherwise that is not used.
    """
    job, width = described.record(Job), code.width
    family, panel = loops.family, job.panel
    groups = (batch + job.group - 1) // job.group
    _copy_weights(code, job, scratch, channels, weights, weights_stride)

    def move_maps(store: bool) -> None:
        for index in code.range(0, maps):
            own = c + (first_map + index) * job.map_stride
            code.call(move_harmonics, described, scratch, own, index, *run, store=store)

    def move_planes(store: bool) -> None:
        counts = (1, 2, 4) if family is Family.MANY else (1,)
        for index in code.range(0, job.plane_count):
            plane = planes.record(Plane, index)
            start = plane.offset + first_map * plane.map_stride
            array = code.pointer(Reals, arrays[plane.array]) + start
            with code.when(plane.stop > first_row.at_least(first_m)):
                for count in code.cases(plane.term_count, counts):
                    code.call(
                        move_sums, described, scratch, planes + index * len(plane), terms, array,
                        maps, first_row, *run, family=family, count=count, store=store,
                    )  # fmt: skip

    def clear_sums() -> None:
        # A single channel's sums are written, not added to, when they are read from F.
        filled = 0 if family is Family.MANY or result is Result.SERIES else job.top - first_row
        rows = ((job.top - first_row + 15) & -16).at_most(panel)  # whole tiles
        for index in code.range(0, job.channel_count):
            stop = channels.record(Channel, index).stop
            for strip in code.range(0, strips):
                with code.when(stop > first_row.at_least(first_m + strip * width)):
                    for row in code.range(filled, rows):
                        place = (strip * panel + row) * job.row_stride + index * job.channel_stride
                        _clear(code, scratch + (job.sums + place), job.channel_stride // width)

    def run_piece(index: Int) -> None:
        piece = pieces.record(Piece, index)
        earliest = code.view(Ints, scratch + job.starts) + strips * panel
        rows, columns = (piece.high - first_row).at_most(panel), maps * job.sides
        with code.when(piece.high > first_row.at_least(first_m)):
            code.call(
                _copy_scalars, described, scratch, pieces + index * len(piece), members,
                channels, factors, column_table, earliest, first_row, rows,
            )  # fmt: skip
            for strip in code.range(0, strips):
                where = described, scratch, strip, piece
                if family is Family.MANY:
                    many_channels(code, *where, rows, columns, passes, members, loops, result)
                else:
                    one_channel(code, *where, rows, columns, loops, result)

    def gradient_degrees() -> Iterator[tuple[Int, Reals]]:
        for index in code.range(0, job.channel_count):
            channel = channels.record(Channel, index)
            for l in code.range((channel.start & -2).at_least(first_m), (channel.stop + 1) & -2):
                place = index * job.degrees + l
                yield place, scratch + (job.gradient + place * width)

    # Low m, the longest tasks, first.
    for task in code.tasks(counter, groups * run_count):
        run = runs.record(Run, task // groups)
        first_m, first_map = run.first, task % groups * job.group
        maps = (batch - first_map).at_most(job.group)
        strips = ((job.top - first_m).at_most(job.task_width) + width - 1) // width
        for strip in code.range(0, strips):
            m = first_m + strip * width
            code.call(_copy_factors, described, scratch, factors, strip, m)
            if result is Result.HARMONICS:
                for half in code.range(0, 2 * maps * job.sides):
                    place = strip * job.harmonics_stride + half * job.half_stride + m * width
                    _clear(code, scratch + (job.harmonics + place), (job.top + 1 - m) & -2)
        if result is not Result.HARMONICS:
            move_maps(store=False)
        if result is Result.WEIGHTS:
            for _, vector in gradient_degrees():
                vector.store(code.zeros(width).re)

        for first_row in code.range(0, (strips > 0).choose(job.top, 0), panel):
            code.call(
                _start_rows, described, scratch, factors, seeds, starts, first_row, first_m, strips
            )
            clear_sums()
            if result is not Result.SERIES:
                move_planes(store=False)
            for index in code.range(0, job.piece_count):
                run_piece(index)
            if result is Result.SERIES:
                move_planes(store=True)

        if result is Result.HARMONICS:
            move_maps(store=True)
        if result is Result.WEIGHTS:
            share = shares + task * job.channel_count * job.degrees
            for place, vector in gradient_degrees():
                (share + place).store(vector.load(width).total())
