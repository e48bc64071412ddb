"""The noise in a batch of maps: from a user's description, or estimated."""

import math
import numbers
from typing import NamedTuple

import torch
from torch import Tensor

from torch_s2wav._checks import check_number, check_tensor
from torch_s2wav._units import unit_of
from torch_s2wav.denoising._arguments import (
    Level,
    as_level,
    check_batch,
    check_on_grid,
    magnitude,
)
from torch_s2wav.denoising._levels import root
from torch_s2wav.denoising._surface import Surface, bump, degrees
from torch_s2wav.grids import WHOLE, Shards

# The median of |x| for a real and for a circular complex Gaussian with E|x|² = 1.
_MEDIAN_MODULUS = {True: 0.6744897501960817, False: math.sqrt(math.log(2))}


class Noise(NamedTuple):
    """Gaussian noise whose power at degree l and position ω is σ² · colour(l) · pattern(ω).

    Attributes:
        sigma: (...), broadcasting against the batch.
        colour: (..., L) with mean 1, or None for white noise.
        pattern: (..., *grid) with mean 1, or None for uniform noise.
        coverage: (...), the fraction of the sphere that was observed, or None for all of it.
        beyond: (...), what `colour` is past the band-limit, or None for white noise.
    """

    sigma: Tensor
    colour: Tensor | None = None
    pattern: Tensor | None = None
    coverage: Tensor | None = None
    beyond: Tensor | None = None

    def over(self, unit: Tensor) -> "Noise":
        """The noise of maps divided by `unit`."""
        return self._replace(sigma=self.sigma / unit)

    def below(self, L: int) -> "Noise":
        """The noise of harmonics that are cut off at L."""
        return self._replace(colour=None if self.colour is None else self.colour[..., :L])

    def pixel_rms(self, surface: Surface) -> Tensor:
        """The rms modulus of independent pixels whose noise matches this past the band-limit."""
        sigma = self.sigma if self.beyond is None else self.sigma * root(self.beyond)
        if self.pattern is None:
            return surface.spread(sigma * surface.typical_area(sigma).rsqrt())
        return surface.spread(sigma) * root(self.pattern / surface.area(sigma).clamp(min=1e-30))

    def total_rms(self, surface: Surface) -> Tensor:
        """The rms modulus of the noise over the sphere."""
        area = surface.typical_area(self.sigma)
        if self.colour is None or self.beyond is None:
            return self.sigma / area.sqrt()
        modes = 2 * torch.arange(surface.L, device=area.device) + 1
        outside = (1 / area - surface.L**2 / (4 * math.pi)).clamp(min=0)
        power = (self.colour * modes).sum(-1) / (4 * math.pi) + self.beyond * outside
        return self.sigma * power.sqrt()


def relative(power: Tensor, mean: Tensor) -> Tensor:
    return (power / mean.masked_fill(mean == 0, 1)).masked_fill(mean == 0, 1)


def describe(
    flm: Tensor,
    surface: Surface,
    sigma: Level | None,
    spectrum: Tensor | None,
    variance: Tensor | float | None = None,
    mask: Tensor | None = None,
    real: bool = False,
) -> Noise | None:
    """The noise that a user has described, in their units, or None if they have not."""
    ways = {"sigma": sigma, "noise_spectrum": spectrum, "variance": variance}
    given = [name for name, value in ways.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"got {' and '.join(given)}, which each describe the noise; pass one")
    if sigma is not None:
        level = as_level("sigma", sigma, flm)
        check_batch("sigma", level.shape, flm.shape[:-2])
        return Noise(level)
    if spectrum is not None:
        return _from_spectrum(spectrum, flm)
    if variance is not None:
        return _from_variance(variance, flm, surface, mask, real)
    return None


def _near_one(
    name: str, power: Tensor, rank: int, like: Tensor, shards: Shards = WHOLE
) -> tuple[Tensor, Tensor]:
    """`power` as values near 1 and the root of their unit: float32 may not hold the unit itself."""
    dtype = torch.float64 if power.dtype == torch.float64 else like.real.dtype
    with shards.together():
        power = as_level(name, power, like, dtype)
    scale = unit_of(magnitude(power, rank, shards).sqrt(), ())
    spread = scale.reshape(*scale.shape, *[1] * rank)
    return (power / spread / spread).to(like.real.dtype), scale.to(like.real.dtype)


def _from_spectrum(spectrum: Tensor, flm: Tensor) -> Noise:
    L = flm.shape[-2]
    if check_tensor("noise_spectrum", spectrum).ndim == 0 or spectrum.shape[-1] < L:
        raise ValueError(
            f"expected noise_spectrum of shape (..., {L}), N_l for every l < L, got "
            f"{tuple(spectrum.shape)}; for white noise pass sigma"
        )
    check_batch("noise_spectrum", spectrum.shape[:-1], flm.shape[:-2])
    spectrum, scale = _near_one("noise_spectrum", spectrum[..., :L], 1, flm)
    mean = spectrum.mean(-1)
    colour = relative(spectrum, mean[..., None])
    return Noise(root(mean) * scale, colour, beyond=colour[..., -1 - L // 32 :].mean(-1))


def _from_variance(
    variance: Tensor | float, flm: Tensor, surface: Surface, mask: Tensor | None, real: bool
) -> Noise:
    components = 1 if real else 2
    if isinstance(variance, numbers.Real):
        rms = math.sqrt(components * check_number("variance", variance, 0))
        return from_pixel_rms(as_level("variance", rms, flm), surface, mask)
    variance = check_tensor("variance", variance)
    if variance.ndim == 0:
        variance = variance.expand(surface.grid.shape)
    check_on_grid("the variance map", variance, surface.grid, flm.shape[:-2])
    if mask is not None:
        variance = torch.where(mask, variance.to(mask.device), 0)
    variance, scale = _near_one("the variance map", variance, surface.rank, flm, surface.shards)
    return from_power(variance * surface.area(flm) * components, scale, surface, mask)


def from_pixel_rms(rms: Tensor, surface: Surface, mask: Tensor | None) -> Noise:
    """Independent pixels with one rms modulus. That is white only where they are equal in area."""
    area = surface.area(rms)
    if surface.analysis.grid._equal_areas:
        return Noise(rms * area.sum().sqrt())
    return from_power(area.expand(surface.grid.shape), rms, surface, mask)


def from_power(power: Tensor, scale: Tensor, surface: Surface, mask: Tensor | None) -> Noise:
    """Noise whose σ² near each pixel is scale² · power."""
    mean = surface.mean(power, mask)
    pattern = relative(power, surface.spread(mean))
    pattern = pattern if mask is None else pattern.masked_fill(~mask, 1)
    return Noise(root(mean) * scale, pattern=pattern)


def from_top_degrees(flm: Tensor, surface: Surface, mask: Tensor | None, real: bool) -> Noise:
    """White noise, from the median modulus of the map's highest degrees."""
    L, l = surface.L, degrees(flm)
    count = min(max(L // 4, min(L // 2, 32), 1), L - abs(surface.spin))
    window = bump(l, L - count - 1, L)
    gain = ((2 * l + 1) * window.square()).sum() / (4 * math.pi)
    modulus = surface.synthesis(flm * window[:, None]).abs()
    return Noise(surface.median(modulus, mask) / (_MEDIAN_MODULUS[real] * gain.sqrt()))
