"""The tables that describe a contraction to the CPU kernel, and its scratch memory.

A task owns a few *strips*, each one vector's worth of m, for a few maps. It has a *column* for
each map and sign of m. A *channel* is one real profile w_l for one |n| of one band. A *panel* of
rows m' visits each *piece* of the range of l in turn, while that piece's harmonics are in cache.
The unit of scratch memory is a *cell*: a vector of real parts, then one of imaginary parts.

    harmonics  [strip, column, parity of l, l // 2] cells   i^(−m) s_l(m) c[l, ±m]
    sums       [strip, row, channel, parity, column] cells  sums over even and over odd l + m'
    alpha, s   [strip, l] vectors                           the recursion's factors in m
    state      [strip, row] cells                           Dˡ and Dˡ⁻¹ between pieces
    starts     [strip, row] integers                        the even l at which `state` starts
    scalars    [row, 1 + slot, l in the piece]              −α_l(m'), then s_l(m') Δˡ_m'n w_l
    staged     vectors                                      D, for passes that do not make it
    weights    [channel, l] in float64                      w, zero outside the channel's band
    gradient   [channel, l] vectors                         the derivative by w, lane by lane

With S₀ and S₁ the sums over the two parities, F[±n, ±m] = S₀ ± S₁. Degrees go in pairs, so pieces
begin and end at even l.

The records below are rows of integer tables: Python writes them and the emitted code reads them.
"""

import enum
from typing import Any, NamedTuple

PIECE = 256  # degrees at most
LINE = PIECE + 24  # of `scalars`: room to round a piece outwards, and no power of two
CHANNELS = 6  # in one pass: twelve sums for a column, of the sixteen registers that AVX2 has


class Family(enum.StrEnum):
    """Which hot loops serve."""

    SCALAR = enum.auto()  # one channel and one plane, with n = 0: odd l + m' adds nothing
    SPIN = enum.auto()  # the same, with any other n
    MANY = enum.auto()

    @property
    def parities(self) -> int:
        return 1 if self is Family.SCALAR else 2


class Loops(NamedTuple):
    """The shape of a kernel's hot loops."""

    family: Family
    columns: int  # that share a loop; 0 for any number, by way of staged factors

    def __str__(self) -> str:
        return "_".join(map(str, self))


class Result(enum.StrEnum):
    """Which of the three the kernel computes from the other two."""

    SERIES = enum.auto()
    HARMONICS = enum.auto()
    WEIGHTS = enum.auto()


class Piece(NamedTuple):
    low: Any  # its degrees are low:high
    high: Any
    members: Any  # the place of its channels' numbers, one for each slot
    slots: Any
    first_pass: Any
    last_pass: Any


class Pass(NamedTuple):
    """Consecutive slots whose sums stay in registers. A piece's first also runs the recursion."""

    parity: Any  # of l + m'
    first_slot: Any
    channels: Any


class Channel(NamedTuple):
    magnitude: Any  # the plane of the `columns` buffer
    weight_row: Any
    start: Any
    stop: Any


class Term(NamedTuple):
    """One channel's part in one plane of F: (re + i·im) (S₀ ± sign · S₁) at ±m."""

    channel: Any
    re: Any
    im: Any


class Plane(NamedTuple):
    """One order of one band."""

    array: Any  # which of the arrays holds it
    offset: Any  # within a map, in real numbers
    map_stride: Any
    stop: Any
    columns: Any  # the share's, for that stop
    sign: Any  # of n
    first_term: Any
    term_count: Any  # 1, 2 or 4


class Run(NamedTuple):
    """The values of m of a task."""

    first: Any
    shift: Any  # m − u: by how many columns they lie nearer to the centre than in a whole array


class Job(NamedTuple):
    """Sizes, and places and strides in real numbers."""

    L: Any
    columns: Any  # the share's, for that L
    size: Any  # of the buffers
    bottom: Any  # all bands lie within bottom:top
    top: Any
    sides: Any  # 1 if the plan is real
    own_plane: Any  # in c
    image_plane: Any  # where a real plan finds c[l, −m]
    image_sign: Any
    map_stride: Any
    piece_count: Any
    channel_count: Any
    plane_count: Any
    panel: Any  # rows
    task_width: Any  # values of m
    group: Any  # maps in a task
    degrees: Any  # the length of an axis of l in scratch memory
    half_stride: Any  # of `harmonics`, between the parities of l; a column has two
    harmonics_stride: Any  # between strips
    parity_stride: Any  # of `sums`
    channel_stride: Any
    row_stride: Any
    scalars_stride: Any  # between rows
    harmonics: Any
    sums: Any
    alpha: Any
    s: Any
    state: Any
    starts: Any
    scalars: Any
    staged: Any
    weights: Any
    gradient: Any
