"""What a harmonic sum on rings computes, apart from how."""

import dataclasses
import functools
import math
from typing import NamedTuple

from torch import Tensor

from torch_s2wav.ops._linear import Plan, Space

BLOCK = 16  # northern rings that the CPU takes together, counted from the equator


class RingTable(NamedTuple):
    """The rows of the one table that describes the northern rings, the equator included."""

    theta: Tensor
    weight: Tensor  # the area of one sample
    first_longitude: Tensor
    length: Tensor  # as the plan's, for a device to read


@dataclasses.dataclass(frozen=True)
class Rings(Plan):
    """From harmonics to samples on rings that are symmetric about the equator:

        f[t, p] = Σ_lm c[l, m] ₛY_lm(θ_t, φ_t + 2πp/length_t)

    The op's tables are the contraction's, then a `RingTable`.

    Attributes:
        L: `c` has shape (..., L, 2L−1).
        spin: s.
        lengths: the samples on each northern ring, from the pole to the equator.
        shape: of a map, in which the rings follow each other from north to south.
        real: f is the real part of the sum.
        nest: the rings are those of HEALPix, and the map is in NESTED order.
        quadrature: each sample is multiplied by its area.
        backend: as the transforms' argument.
    """

    L: int
    spin: int
    lengths: tuple[int, ...]
    shape: tuple[int, ...]
    real: bool = False
    nest: bool = False
    quadrature: bool = False
    backend: str = "auto"

    def __post_init__(self) -> None:
        if not self.lengths or min(self.lengths) < 1:
            raise ValueError(f"every ring needs a sample, got lengths {self.lengths}")
        if 2 * sum(self.lengths) - self.size not in (0, self.lengths[-1]):
            raise ValueError(f"northern rings of {self.lengths} make no map of shape {self.shape}")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def rings(self) -> int:
        """How many there are on the whole sphere: an odd number if one lies on the equator."""
        return 2 * len(self.lengths) - (2 * sum(self.lengths) > self.size)

    @property
    def width(self) -> int:
        """How many values of m a ring's spectrum holds."""
        return self.L if self.real else 2 * self.L - 1

    def domain(self) -> Space:
        return Space(((self.L, 2 * self.L - 1),))

    def range(self) -> Space:
        return Space((self.shape,), complex=not self.real)
