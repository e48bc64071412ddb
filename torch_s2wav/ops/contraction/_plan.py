"""What one Wigner contraction computes, apart from how."""

import dataclasses
from typing import NamedTuple

from torch_s2wav.ops._linear import Plan, Space
from torch_s2wav.ops._share import ALL_ORDERS, Share


class Band(NamedTuple):
    """One output of the contraction: a scale, a scaling function or a whole transform."""

    orders: tuple[int, ...]  # the n of each output plane
    start: int  # the filter vanishes outside start ≤ l < stop
    stop: int
    row: int = 0  # the weights of its smallest |n|; larger |n| take the following rows
    phase: int = 0  # the output is multiplied by i^phase

    def weight_row(self, n: int) -> int:
        return self.row + sorted(set(map(abs, self.orders))).index(abs(n))


@dataclasses.dataclass(frozen=True)
class Contraction(Plan):
    """For each band, and 0 ≤ m' < stop, |m| < stop:

        F[n, m', m] = i^(phase + n − m) Σ_l Δˡ_m'm Δˡ_m'n w[|n|, l] c[l, m]

    These are the Fourier coefficients in β of i^phase Σ_l dˡ_mn(β) w c. Entries of `c` with
    |m| > l are not read.

    Attributes:
        L: `c` has shape (..., L, 2L−1).
        bands: the outputs, each of shape (..., orders, stop, 2·stop−1).
        magnitudes: the |n| that the `columns` buffer holds.
        separate: `c` has a plane for each order of the one band: (..., orders, L, 2L−1).
        real: keep m ≥ 0 alone, (..., orders, stop, stop). For m > 0, `c[l, m]` gains its mirror
            image (−1)^m c[l, −m]*, or (−1)^(m+n) c[−n, l, −m]* when `separate`. The real part
            of the sum over m ≥ 0 is then the real part of the whole sum.
        backend: as the transforms' argument.
        share: the orders m that `c` and the outputs hold, in their last axis.
    """

    L: int
    bands: tuple[Band, ...]
    magnitudes: tuple[int, ...]
    separate: bool = False
    real: bool = False
    backend: str = "auto"
    share: Share = ALL_ORDERS

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", tuple(Band(*band) for band in self.bands))
        object.__setattr__(self, "share", Share(*self.share))
        for band in self.bands:
            if not (0 <= band.start <= band.stop <= self.L and band.stop > 0 and band.row >= 0):
                raise ValueError(f"{band} does not lie within 0 ≤ l < L = {self.L}")
            if not set(map(abs, band.orders)) <= set(self.magnitudes):
                raise ValueError(f"{band} needs orders beyond ±{self.magnitudes}")
        if self.separate and len(self.bands) != 1:
            raise ValueError(f"separate orders need one band, got {len(self.bands)}")

    def domain(self) -> Space:
        planes = (len(self.bands[0].orders),) if self.separate else ()
        return Space(((*planes, self.L, 2 * self.share.columns(self.L) - 1),))

    def range(self) -> Space:
        return Space(tuple((len(b.orders), b.stop, self.width(b)) for b in self.bands))

    def width(self, band: Band) -> int:
        """How many values of m the band's output holds."""
        columns = self.share.columns(band.stop)
        return columns if self.real else 2 * columns - 1
