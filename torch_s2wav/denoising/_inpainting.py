"""Filling masked pixels by unrolled iterative thresholding."""

import math

import torch
from torch import Tensor, nn

from torch_s2wav._checks import check_integer, check_tensor
from torch_s2wav.denoising._arguments import observed
from torch_s2wav.denoising._levels import root
from torch_s2wav.denoising._noise import Noise
from torch_s2wav.denoising._threshold import ThresholdDenoiser
from torch_s2wav.transforms import WaveletTransform, check_transform, squared_modulus

_FIRST, _LAST, _MOMENTUM = 2.0, 0.1, 0.8


class Inpainter(nn.Module):
    """Fills the holes in a map with what makes its wavelet coefficients sparse.

    From a smooth continuation into the holes, each iteration thresholds the coefficients and
    puts the observed pixels back:

        x ← where(mask, map, T_k(x + μ_k (x − x_previous))).

    The thresholds fall from one iteration to the next, so strong structures cross the holes
    first. They are relative to the map's own fine-scale rms, so its units do not matter. The
    iterations are unrolled, and each one's threshold and momentum μ are parameters: the layer
    works untrained, and can be trained end to end. Call it under `torch.no_grad()` otherwise,
    or every iteration's coefficients are kept.

    Args:
        transform: the wavelet analysis. The parameters take its device and dtype.
        iterations: how many to unroll.
        rule: "garrote", "soft" or "hard". The hard rule gives its thresholds no gradient.

    Examples:
        >>> inpainter = Inpainter(WaveletTransform(L=8, N=2, reality=True), iterations=2)
        >>> sky, mask = torch.ones(8, 15), torch.rand(8, 15) > 0.3
        >>> torch.allclose(inpainter(sky.masked_fill(~mask, torch.nan), mask), sky)
        True
    """

    def __init__(
        self, transform: WaveletTransform, iterations: int = 20, rule: str = "garrote"
    ) -> None:
        super().__init__()
        self._denoiser = ThresholdDenoiser(check_transform(transform), rule, k=1.0)
        self.iterations, self.rule = check_integer("iterations", iterations, 1), rule
        empty = torch.empty(self.iterations, device=transform.device, dtype=transform.dtype)
        self.log_thresholds, self.momentum = nn.Parameter(empty), nn.Parameter(empty.clone())
        self.reset_parameters()

    @property
    def transform(self) -> WaveletTransform:
        """The wavelet analysis."""
        return self._denoiser.transform

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Go back to thresholds that fall geometrically, and a constant momentum."""
        schedule = torch.linspace(math.log(_FIRST), math.log(_LAST), self.iterations)
        self.log_thresholds.copy_(schedule)
        self.momentum.fill_(_MOMENTUM)

    def forward(self, f: Tensor, mask: Tensor) -> Tensor:
        """Fill the holes of maps.

        Args:
            f: (..., *grid.shape). Masked pixels may hold anything, NaN included.
            mask: (..., *grid.shape), true or above 0 where observed.

        Returns:
            Maps like `f`, with the observed pixels unchanged.
        """
        denoiser, analysis = self._denoiser, self.transform.harmonic
        f, seen, size = observed(analysis._as_map(f), check_tensor("the mask", mask), analysis.grid)
        assert seen is not None
        size = denoiser._surface.spread(size)
        x = previous = denoiser._surface.fill(f * size.reciprocal(), seen)
        unit = self._fine_rms(analysis(x))
        thresholds, momenta = self.log_thresholds.to(unit.dtype).exp(), self.momentum.to(unit.dtype)
        for threshold, momentum in zip(thresholds, momenta, strict=True):
            flm = denoiser._denoise(
                analysis(x + momentum * (x - previous)), Noise(threshold * unit)
            )
            x, previous = torch.where(seen, x, denoiser.synthesis.harmonic(flm)), x
        return x * size

    def _fine_rms(self, flm: Tensor) -> Tensor:
        """The σ of white noise that has as much energy in its gradient as the map."""
        l = torch.arange(self.transform.L, dtype=flm.real.dtype, device=flm.device)
        weights = l * (l + 1) / (l * (l + 1) * (2 * l + 1)).sum().clamp(min=1)
        return root((squared_modulus(flm).sum(-1) * weights).sum(-1))

    def __repr__(self) -> str:
        return f"Inpainter({self.transform}, iterations={self.iterations}, rule={self.rule!r})"
