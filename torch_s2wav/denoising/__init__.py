"""Denoising and inpainting by shrinking wavelet coefficients."""

from torch_s2wav.denoising._arguments import Level as Level
from torch_s2wav.denoising._arguments import as_booleans as as_booleans
from torch_s2wav.denoising._arguments import as_level as as_level
from torch_s2wav.denoising._arguments import check_batch as check_batch
from torch_s2wav.denoising._base import Denoiser as Denoiser
from torch_s2wav.denoising._base import Observation as Observation
from torch_s2wav.denoising._estimation import estimate_sigma
from torch_s2wav.denoising._inpainting import Inpainter
from torch_s2wav.denoising._learned import LearnedDenoiser
from torch_s2wav.denoising._levels import pixel_rms_from_sigma, sigma_from_pixel_rms, wavelet_sigma
from torch_s2wav.denoising._noise import Noise as Noise
from torch_s2wav.denoising._noise import describe as describe
from torch_s2wav.denoising._pair import noise_from_pair as noise_from_pair
from torch_s2wav.denoising._remainder import remainder_share as remainder_share
from torch_s2wav.denoising._shrinkage import (
    GarroteShrinkage,
    HardShrinkage,
    SmoothShrinkage,
    SoftShrinkage,
)
from torch_s2wav.denoising._spectrum import is_smoothed as is_smoothed
from torch_s2wav.denoising._spectrum import over_degrees as over_degrees
from torch_s2wav.denoising._spectrum import still_falls as still_falls
from torch_s2wav.denoising._sure import fit_observation as fit_observation
from torch_s2wav.denoising._sure import fit_sure, sure_risk
from torch_s2wav.denoising._surface import Surface as Surface
from torch_s2wav.denoising._surface import bump as bump
from torch_s2wav.denoising._surface import gaussian as gaussian
from torch_s2wav.denoising._threshold import ThresholdDenoiser

__all__ = [
    "GarroteShrinkage",
    "HardShrinkage",
    "Inpainter",
    "LearnedDenoiser",
    "SmoothShrinkage",
    "SoftShrinkage",
    "ThresholdDenoiser",
    "estimate_sigma",
    "fit_sure",
    "pixel_rms_from_sigma",
    "sigma_from_pixel_rms",
    "sure_risk",
    "wavelet_sigma",
]
