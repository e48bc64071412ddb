"""Smoothing, averaging and hole filling on a signal's grid."""

import math

import torch
from torch import Tensor, nn

from torch_s2wav._units import unit_of
from torch_s2wav.denoising._arguments import magnitude
from torch_s2wav.grids import WHOLE, Grid, Shards
from torch_s2wav.ops import Constants
from torch_s2wav.transforms import WaveletTransform, squared_modulus


def degrees(flm: Tensor) -> Tensor:
    """l = 0 … L−1 in the real precision of `flm`."""
    return torch.arange(flm.shape[-2], dtype=flm.real.dtype, device=flm.device)


def gaussian(flm: Tensor, width: float | Tensor) -> Tensor:
    """Harmonics smoothed by a Gaussian whose standard deviation is `width` radians."""
    l = degrees(flm)[:, None]
    # The floor keeps denormal numbers, which are slow, out of the transforms.
    return flm * (-0.5 * l * (l + 1) * width**2).clamp(min=-40).exp()


def log_one_plus(x: Tensor) -> Tensor:
    """log(1 + x) to an absolute error of rounding, five times as fast as `log1p`."""
    return (1 + x).log()


def bump(l: Tensor, low: Tensor | float, high: Tensor | float) -> Tensor:
    """A window over the degrees between `low` and `high`. It is smooth, so sources stay local."""
    return torch.sin(math.pi * ((l - low) / (high - low)).clamp(0, 1))


def quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    """The value along the last dimension that this share of the weight lies below."""
    return WHOLE.quantile(values, weights, share)


class Surface(nn.Module):
    """The sphere as a signal's grid samples it. Nothing here needs HEALPix refinements."""

    def __init__(self, transform: WaveletTransform) -> None:
        super().__init__()
        self.L, self.spin, self.rank = transform.L, transform.spin, len(transform.grid.shape)
        self.analysis = transform.harmonic.replace(iterations=0)
        self.synthesis = self.analysis.inverse()
        self.scalar_analysis = self.analysis.replace(spin=0, reality=True)
        self.scalar_synthesis = self.scalar_analysis.inverse()
        equal = transform.grid._equal_areas
        area = transform.grid._areas()[:1] if equal else self.grid.weights().numpy()
        self.tables = Constants(area=abs(area[:, :1] if self.rank == 2 else area))
        self.to(transform.device)

    @property
    def shards(self) -> Shards:
        return self.analysis._shards

    @property
    def grid(self) -> Grid:
        """The part of the grid that maps here are on."""
        return self.analysis._own_grid

    def area(self, like: Tensor) -> Tensor:
        """The area of each pixel, to broadcast against maps."""
        return self.tables.get("area").to(like.real.dtype)

    def spread(self, value: Tensor) -> Tensor:
        """One value for each map, to broadcast against maps."""
        return value.reshape(*value.shape, *[1] * self.rank)

    def mean(self, f: Tensor, mask: Tensor | None = None) -> Tensor:
        """The mean over the observed area; `f` must be finite in the rest."""
        weights = self.area(f).expand(f.shape[-self.rank :])
        weights = weights if mask is None else weights * mask
        total, weighted = (
            self.shards.sum(x.flatten(-self.rank).sum(-1)) for x in (weights, f * weights)
        )
        return weighted / total.masked_fill(total == 0, 1)

    def rms(self, f: Tensor, mask: Tensor | None = None) -> Tensor:
        """The rms modulus over the observed area, even where float32 cannot hold its square."""
        unit = unit_of(magnitude(f, self.rank, self.shards), ())
        return self.mean(squared_modulus(f * self.spread(1 / unit)), mask).sqrt() * unit

    def median(self, f: Tensor, mask: Tensor | None = None) -> Tensor:
        """The value that half of the observed area lies below."""
        weights = self.area(f) if mask is None else self.area(f) * mask
        weights = weights.expand_as(f).flatten(-self.rank)
        return self.shards.quantile(f.flatten(-self.rank), weights, 0.5)

    def typical_area(self, like: Tensor) -> Tensor:
        """The area of a pixel, averaged over the sphere."""
        area = self.area(like)
        return self.shards.sum(area.square().sum()) / self.shards.sum(area.sum())

    def share(self, like: Tensor, modes: Tensor | float) -> Tensor:
        """The part of independent pixels' variance that so many harmonics take, at each pixel."""
        return self.area(like) * (modes / (4 * math.pi))

    def interior(self, mask: Tensor, like: Tensor) -> Tensor:
        """Weights that are 1 well inside `mask`, and fall to nearly 0 within a pixel of a hole."""
        seen = mask.to(like.real.dtype)
        blurred = gaussian(self.scalar_analysis(seen), 3 / self.L)
        return seen * self.scalar_synthesis(blurred).clamp(0.5, 1) ** 16

    def fill(self, f: Tensor, mask: Tensor) -> Tensor:
        """`f` where observed, continued smoothly into the holes, from coarse to fine.

        Zeros in the holes would be edges, which ring far into the observed sky.
        """
        f = f.masked_fill(~mask, 0)
        offset = 0.0 if self.spin else self.spread(self.mean(f, mask))
        residual = (f - offset).masked_fill(~mask, 0)
        filled = residual
        for step in range(math.ceil(2 * math.log2(self.L))):
            smoothed = self.synthesis(gaussian(self.analysis(filled), 2 ** (-step / 2)))
            filled = torch.where(mask, residual, smoothed)
        return torch.where(mask, f, filled + offset)
