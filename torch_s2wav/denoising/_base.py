"""What all denoisers share: their call, from maps to harmonics and a remainder, and back."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_s2wav._checks import check_choice
from torch_s2wav._units import unit_of
from torch_s2wav.denoising._arguments import Level, magnitude, observed
from torch_s2wav.denoising._floor import NoiseFloor
from torch_s2wav.denoising._noise import Noise, describe, from_pixel_rms, from_top_degrees
from torch_s2wav.denoising._remainder import RemainderShrinkage
from torch_s2wav.denoising._scales import Progress, scalar_syntheses
from torch_s2wav.denoising._surface import Surface
from torch_s2wav.grids import HARMONICS
from torch_s2wav.transforms import WaveletTransform, check_transform

_REMAINDERS = ("drop", "shrink", "keep")


class Observation(NamedTuple):
    """Checked input with any holes filled, in a unit that keeps float32 in range.

    Attributes:
        flm: the harmonics, over `unit`.
        rest: the remainder, over `unit`; or None if the denoiser drops it.
        noise: the noise in those two.
        unit: (...), a power of two for each map.
        mask: where the maps were observed, or None for everywhere.
        real: whether the maps are real.
    """

    flm: Tensor
    rest: Tensor | None
    noise: Noise
    unit: Tensor
    mask: Tensor | None
    real: bool


class Denoiser(nn.Module):
    """A denoiser in wavelet space. Subclasses supply `_denoise`, from harmonics to harmonics."""

    _SHARDED = False  # whether it works on a sharded transform
    remainder = "drop"  # for pickles from before there was a choice

    def __init__(self, transform: WaveletTransform, remainder: str = "drop") -> None:
        super().__init__()
        self.transform = check_transform(transform, self._SHARDED)
        self.remainder = check_choice("remainder", remainder, _REMAINDERS)
        self.synthesis = transform.inverse()
        self._surface = Surface(transform)
        self._scalar_syntheses = scalar_syntheses(transform)
        if remainder != "drop":
            self._floor = NoiseFloor(transform)
        if remainder == "shrink":
            self._remainder_shrinkage = RemainderShrinkage(transform)

    def forward(
        self,
        noisy: Tensor,
        sigma: Level | None = None,
        *,
        noise_spectrum: Tensor | None = None,
        variance: Tensor | float | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Denoise maps. Describe the noise in at most one way; with none, σ is estimated.

        Args:
            noisy: (..., *grid.shape).
            sigma: white noise with σ² = E|n_lm|²: a float, or one for each map.
            noise_spectrum: (..., L), noise with N_l = E|n_lm|².
            variance: a float or (..., *grid.shape), the variance of each component (Q, U) of
                each pixel, for noise that is independent from pixel to pixel.
            mask: (..., *grid.shape), true or above 0 where observed. Other pixels may hold
                anything, NaN included, and come back as a smooth continuation.

        Returns:
            Maps like `noisy`; with `remainder="drop"`, band-limited at L.
        """
        if (shards := self.transform._shards).outside:
            grid = self.transform.grid
            return shards.call(
                self, self.forward, grid, noisy=(noisy, grid), sigma=(sigma, None),
                noise_spectrum=(noise_spectrum, None), variance=(variance, grid), mask=(mask, grid),
            )  # fmt: skip
        seen = self._observe(noisy, sigma, noise_spectrum, variance, mask)
        return self._to_maps(self._denoise(seen.flm, seen.noise), seen)

    def denoise_harmonics(
        self, flm: Tensor, sigma: Level | None = None, *, noise_spectrum: Tensor | None = None
    ) -> Tensor:
        """The same from harmonics to harmonics, both of shape (..., L, 2L−1): with no remainder."""
        if (shards := self.transform._shards).outside:
            return shards.call(
                self, self.denoise_harmonics, HARMONICS, flm=(flm, HARMONICS), sigma=(sigma, None),
                noise_spectrum=(noise_spectrum, None),
            )  # fmt: skip
        flm = self.transform._as_harmonics(flm)
        unit = unit_of(magnitude(flm, 2, shards), ())
        flm = flm * unit.reciprocal()[..., None, None]
        given = describe(flm, self._surface, sigma, noise_spectrum)
        if given is None:
            noise = from_top_degrees(flm, self._surface, None, self.transform.reality)
        else:
            noise = given.over(unit)
        return self._denoise(flm, noise) * unit[..., None, None]

    def _denoise(self, flm: Tensor, noise: Noise, progress: Progress = None) -> Tensor:
        raise NotImplementedError

    def _prepare(self, flm: Tensor, noise: Noise) -> Callable[[], Tensor]:
        """`_denoise`, with the work that does not depend on the denoiser's weights done."""
        return lambda: self._denoise(flm, noise)

    def _narrowed(self, flm: Tensor, noise: Noise, allowance: float = 0.0) -> "Denoiser":
        """A denoiser that shares these weights and may stop at the last degree with signal.

        Signal is power beyond chance, and beyond the noise's by the fraction `allowance`.
        """
        return self

    def _remainder_thresholds(self) -> tuple[Tensor | float, Tensor | float]:
        """Factors for the two thresholds of `RemainderShrinkage`."""
        return 1.0, 1.0

    def _observe(
        self,
        noisy: Tensor,
        sigma: Level | None,
        spectrum: Tensor | None,
        variance: Tensor | float | None,
        mask: Tensor | None,
    ) -> Observation:
        surface = self._surface
        maps = self.transform.harmonic._as_map(noisy)
        real = not (noisy.is_complex() or self.transform.spin)
        self._warn_if_stacked(noisy)
        maps, mask, unit = observed(maps, mask, self.transform.grid, surface.shards)
        flm, rest = self._split(maps * surface.spread(unit.reciprocal()), mask)
        if (given := describe(flm, surface, sigma, spectrum, variance, mask, real)) is not None:
            noise = given.over(unit)
        elif rest is None:
            noise = from_top_degrees(flm, surface, mask, real)
        else:
            noise = from_pixel_rms(self._floor(flm, rest, surface, mask, real), surface, mask)
        if mask is not None:
            noise = noise._replace(coverage=surface.mean(mask.to(flm.real.dtype)))
        return Observation(flm, rest, noise, unit, mask, real)

    def _split(self, maps: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The harmonics of `maps` with their holes filled, and the remainder where observed."""
        maps = maps if mask is None else self._surface.fill(maps, mask)
        flm = self.transform.harmonic(maps)
        if self.remainder == "drop":
            return flm, None
        rest = maps - self.synthesis.harmonic(flm)
        return flm, rest if mask is None else rest.masked_fill(~mask, 0)

    def _to_maps(self, flm: Tensor, seen: Observation) -> Tensor:
        """The result in the user's units, from denoised harmonics and the remainder of `seen`."""
        maps, rest = self.synthesis.harmonic(flm), seen.rest
        if rest is not None and self.remainder == "shrink":
            rest = self._remainder_shrinkage(
                rest, seen.noise, self._surface, seen.mask, seen.real, self._remainder_thresholds()
            )
        return (maps if rest is None else maps + rest) * self._surface.spread(seen.unit)

    def _warn_if_stacked(self, noisy: Tensor) -> None:
        if torch.compiler.is_compiling() or noisy.is_complex() or not self.transform.spin:
            return
        if noisy.shape[: -self._surface.rank][-1:] == (2,):
            warnings.warn(
                f"a real tensor of shape {tuple(noisy.shape)} is taken as two maps with no "
                "imaginary part; if these are Q and U, pass torch.complex(q, u)",
                stacklevel=3,
            )

    def __repr__(self) -> str:
        remainder = "" if self.remainder == "drop" else f"remainder={self.remainder!r}"
        arguments = filter(None, [repr(self.transform), self.extra_repr(), remainder])
        return f"{type(self).__name__}({', '.join(arguments)})"
