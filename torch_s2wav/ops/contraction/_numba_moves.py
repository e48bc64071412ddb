"""Vector code that moves harmonics and sums between the caller's arrays and scratch memory.

The arrays hold interleaved complex numbers, with m = 0 at a row's `centre`. That entry belongs to
the positive side alone. A rank's share of the orders lies `shift` columns nearer to the centre.
`_numba_layout` describes the scratch memory.
"""

from torch_s2wav.ops._native.simd import Code, Complex, Int, Ints, Reals, Variable
from torch_s2wav.ops.contraction._numba_layout import Family, Job, Plane, Term

_AHEAD = 8  # rows prefetched


def _locate(code: Code, centre: Reals, m: Int, stop: Int, side: int) -> tuple[Reals, Int, Int]:
    """Where x[side · (m + lane)] lies, and which of those real numbers have m + lane < `stop`."""
    cell, count = 2 * code.width, 2 * (stop - m).at_most(code.width)
    if side > 0:
        return centre + 2 * m, code.integer(0), count
    return centre + (2 - cell - 2 * m), cell - count, cell - 2 * m.equals(0)


def _prefetch(code: Code, first: Reals) -> None:
    for line in range(0, 2 * code.width, 64 // code.itemsize):
        (first + line).prefetch(far=True)


def _load(code: Code, centre: Reals, stride: Int, m: Int, stop: Int, side: int) -> Complex:
    cell, (place, first, last) = 2 * code.width, _locate(code, centre, m, stop, side)
    _prefetch(code, place + _AHEAD * stride)
    x = code.load_part(place, cell, first, last)
    return Complex(*(x.pick(range(part, cell, 2)[::side]) for part in range(2)))


def _store(
    code: Code, centre: Reals, stride: Int, m: Int, stop: Int, side: int, z: Complex
) -> None:
    place, first, last = _locate(code, centre, m, stop, side)
    _prefetch(code, place + _AHEAD * stride)
    lanes = [i + part for i in range(code.width)[::side] for part in (0, code.width)]
    code.store_part(place, z.re.pick(lanes, z.im), first, last)


def move_harmonics(
    code: Code,
    described: Ints,
    scratch: Reals,
    c: Reals,
    index: Int,
    first_m: Int,
    shift: Int,
    *,
    store: bool,
) -> None:
    """Copy the task's values of m from the map at `c` to its columns; or `store` every degree."""
    job, width = described.record(Job), code.width
    # `s` carries the sign of i^(−m), which leaves 1 or −i.
    turn = Complex(code.constant([1, 0] * (width // 2)), code.constant([0, -1] * (width // 2)))
    signs = code.constant([1, -1] * (width // 2)) * code.to_real(job.image_sign)
    stride = 4 * job.columns - 2
    columns = scratch + (job.harmonics + index * job.sides * 2 * job.half_stride)

    def move(l: Int, strip: Int, real: bool) -> None:
        m, inside = first_m + strip * width, (l >= job.bottom) & (l < job.top)
        centre = c + (l * stride + 2 * (job.columns - 1))
        own, image = centre + (job.own_plane - 2 * shift), centre + (job.image_plane + 2 * shift)
        cell = (l & 1) * job.half_stride + (l >> 1) * (2 * width)
        plus = columns + (strip * job.harmonics_stride + cell)
        minus, s = plus + 2 * job.half_stride, scratch + (job.s + (strip * job.degrees + l) * width)
        if store:
            positive, negative = Variable(code.zeros(width)), Variable(code.zeros(width))
            with code.when(inside & (l >= m)):
                factor = turn * s.load(width)
                z = plus.load_split(width) * factor.conj()
                positive.set(z)
                negative.set(z.conj() * signs if real else minus.load_split(width) * factor)
            _store(code, own, stride, m, job.L, 1, positive.get())
            _store(code, image, stride, m, job.L, -1, negative.get())
            return
        factor, stop = turn * s.load(width), inside.choose(l + 1, 0)
        z, mirror = _load(code, own, stride, m, stop, 1), _load(code, image, stride, m, stop, -1)
        if real:
            plus.store_split((z + mirror.conj() * signs) * factor)
        else:
            plus.store_split(z * factor)
            minus.store_split(mirror * factor.conj())

    for real in code.either(job.sides.equals(1)):
        for l in code.range(*((0, job.L) if store else (first_m, (job.top + 1) & -2))):
            count = (job.L if store else (l + 1).at_most(job.top)) - first_m
            for strip in code.range(0, (count.at_most(job.task_width) + width - 1) // width):
                move(l, strip, real)


def move_sums(
    code: Code,
    described: Ints,
    scratch: Reals,
    description: Ints,
    terms: Ints,
    array: Reals,
    maps: Int,
    first_row: Int,
    first_m: Int,
    shift: Int,
    *,
    family: Family,
    count: int,
    store: bool,
) -> None:
    """Bring the rows of one plane, of `count` terms, into the sums; or `store` them from there."""
    job, plane, width = described.record(Job), description.record(Plane), code.width
    own = [terms.record(Term, plane.first_term + i) for i in range(count)]
    phases = [Complex(code.to_real(term.re), code.to_real(term.im)) for term in own]
    length = job.sides * (plane.columns - 1) + 1
    strips = ((plane.stop - first_m).at_most(job.task_width) + width - 1) // width

    def move(centre: Reals, m: Int, side: int, sums: Reals) -> None:
        place, sign = (centre, 2 * length, m, plane.stop, side), code.to_real(plane.sign * side)
        given, parts = None if store else _load(code, *place), []
        for term, phase in zip(own, phases, strict=True):
            even = sums + term.channel * job.channel_stride
            odd = even + job.parity_stride
            if given is None:
                z = even.load_split(width)
                if family.parities == 2:
                    z = odd.load_split(width).multiply_add(sign, z)
                parts.append(z * phase)
            else:
                z = given * phase.conj()
                for home, x in [(even, z), (odd, z * sign)][: family.parities]:
                    home.store_split(x + home.load_split(width) if family is Family.MANY else x)
        if store:
            _store(code, *place, sum(parts[1:], parts[0]))

    for index in code.range(0, maps):
        origin = array + (index * plane.map_stride + 2 * (length - plane.columns))
        for row in code.range(0, (plane.stop - first_row).at_most(job.panel)):
            centre = origin + 2 * (first_row + row) * length
            for side in (1, -1):
                column = scratch + (job.sums + (index * job.sides + (side < 0)) * (2 * width))
                for strip in code.range(0, (job.sides > (side < 0)).choose(strips, 0)):
                    sums = column + (strip * job.panel + row) * job.row_stride
                    move(centre + -2 * side * shift, first_m + strip * width, side, sums)
