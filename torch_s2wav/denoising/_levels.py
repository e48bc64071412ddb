"""One noise level in three forms: for a pixel, for a harmonic, and for a wavelet scale."""

import math
from typing import TypeVar

import torch
from torch import Tensor

from torch_s2wav._checks import check_number
from torch_s2wav.denoising._arguments import Level, as_level
from torch_s2wav.transforms import SphericalHarmonicTransform, WaveletTransform, check_transform

Value = TypeVar("Value", float, Tensor)
AnyTransform = WaveletTransform | SphericalHarmonicTransform


def _sigma_per_rms(transform: AnyTransform, band_limited: bool) -> float:
    if not (hasattr(transform, "grid") and hasattr(transform, "spin")):
        raise ValueError(
            f"expected a wavelet or spherical harmonic transform, got {type(transform).__name__}"
        )
    components = 1 if transform.reality else 2
    if band_limited:
        return math.sqrt(components * 4 * math.pi / (transform.L**2 - transform.spin**2))
    # E|n_lm|² = Σ w² |Y_lm|² E|n|², and |Y_lm|² averages 1/4π over m at every point.
    return math.sqrt(components * transform.grid.weights().square().sum().item() / (4 * math.pi))


def _scaled(name: str, value: Value, factor: float) -> Value:
    if isinstance(value, Tensor):
        return as_level(name, value, value * 1.0) * factor
    return check_number(name, value, 0) * factor


def sigma_from_pixel_rms(
    transform: AnyTransform, rms: Value, *, band_limited: bool = False
) -> Value:
    """The harmonic σ = √E|n_lm|² of noise with this rms in one component of one pixel.

    For independent pixels of area w, σ² = c · rms² · Σw²/4π, where c counts the components:
    1 with `reality=True`, else 2 (Q and U). On HEALPix that is c · rms² · 4π/npix. Where pixels
    differ in area such noise is not white, and σ² is its mean over m; a denoiser's `variance`
    argument then describes it better.

    Args:
        transform: the wavelet or harmonic transform, for its grid.
        rms: a float or a tensor.
        band_limited: the noise is white up to L and has nothing beyond, so that neighbouring
            pixels are correlated. Then σ² = c · rms² · 4π/(L² − spin²) on every grid.

    Examples:
        >>> transform = WaveletTransform(L=16, sampling="healpix", nside=8, reality=True)
        >>> round(sigma_from_pixel_rms(transform, 1.0), 4)  # √(4π/768)
        0.1279
    """
    return _scaled("rms", rms, _sigma_per_rms(transform, band_limited))


def pixel_rms_from_sigma(
    transform: AnyTransform, sigma: Value, *, band_limited: bool = False
) -> Value:
    """The rms of one component of one pixel: the inverse of `sigma_from_pixel_rms`.

    Examples:
        >>> transform = WaveletTransform(L=16, sampling="healpix", nside=8, reality=True)
        >>> round(pixel_rms_from_sigma(transform, 0.1279), 2)
        1.0
    """
    return _scaled("sigma", sigma, 1 / _sigma_per_rms(transform, band_limited))


def filter_power(transform: WaveletTransform) -> Tensor:
    """Σ_n |ψʲ_ln|², of shape (scales, L)."""
    return torch.view_as_real(transform.filters()[0]).square().sum((-2, -1))


def root(x: Tensor) -> Tensor:
    """√x, with a gradient of 0 rather than ∞ at 0."""
    zero = x <= 0
    return x.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def wavelet_sigma(transform: WaveletTransform, sigma: Level) -> Tensor:
    """The rms modulus of white noise's coefficients at each scale: σʲ = σ √Σ_ln |ψʲ_ln|².

    Args:
        transform: the wavelet analysis.
        sigma: σ = √E|n_lm|², a float or a tensor of any shape (...).

    Returns:
        (..., scales), in float64.

    Examples:
        >>> wavelet_sigma(WaveletTransform(L=16, N=3), torch.ones(2)).shape
        torch.Size([2, 5])
    """
    gains = root(filter_power(check_transform(transform, sharded=True)).sum(-1))
    return as_level("sigma", sigma, gains)[..., None] * gains
