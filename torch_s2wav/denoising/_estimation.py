"""The noise level that a denoiser would find by itself."""

from torch import Tensor

from torch_s2wav.denoising._threshold import ThresholdDenoiser
from torch_s2wav.transforms import WaveletTransform


def estimate_sigma(
    transform: WaveletTransform,
    noisy: Tensor,
    mask: Tensor | None = None,
    *,
    remainder: str = "drop",
) -> Tensor:
    """The σ = √E|n_lm|² of the noise in each map, as a denoiser finds it for `sigma=None`.

    With `remainder="drop"` it comes from the median modulus of the map's highest degrees. Compact
    sources hardly move it; a diffuse signal that is still above the noise at l ≈ L makes it too
    large. Otherwise it is the level of the map's noise floor, and 0 if the map shows none.

    Args:
        transform: the wavelet analysis, for its grid, spin and L.
        noisy: (..., *grid.shape).
        mask: (..., *grid.shape), true where observed.
        remainder: as the denoiser's. Use "shrink" for real maps.

    Returns:
        (...), one σ for each map.

    Examples:
        >>> import torch
        >>> transform = WaveletTransform(L=64, sampling="healpix", nside=32, reality=True)
        >>> noise = torch.randn(12 * 32**2)  # σ = √(4π/12288) = 0.032
        >>> round(estimate_sigma(transform, noise).item(), 2)
        0.03
    """
    denoiser, grid = ThresholdDenoiser(transform, remainder=remainder), transform.grid

    def estimate_sigma(noisy: Tensor, mask: Tensor | None) -> Tensor:
        seen = denoiser._observe(noisy, None, None, None, mask)
        return seen.noise.sigma * seen.unit

    if (shards := transform._shards).outside:
        return shards.call(denoiser, estimate_sigma, None, noisy=(noisy, grid), mask=(mask, grid))
    return estimate_sigma(noisy, mask)
