"""The paper's denoiser: one threshold for each scale."""

from torch import Tensor

from torch_s2wav._checks import check_choice, check_flag, check_number
from torch_s2wav.denoising._base import Denoiser
from torch_s2wav.denoising._levels import root
from torch_s2wav.denoising._noise import Noise
from torch_s2wav.denoising._scales import (
    Progress,
    by_rings,
    local_pattern,
    power_and_degrees,
    scaling_part,
    sum_scales,
)
from torch_s2wav.denoising._shrinkage import RULES
from torch_s2wav.denoising._spectrum import beyond_noise
from torch_s2wav.transforms import WaveletTransform


class ThresholdDenoiser(Denoiser):
    """Denoising by thresholding each wavelet scale at k times its noise level.

    For white noise that level is σʲ = σ √Σ_ln |ψʲ_ln|². The threshold acts on the modulus, and
    the scaling coefficients are untouched. Scales are taken one at a time, so without gradients
    only one is ever in memory. `forward` lists the ways to describe the noise.

    Args:
        transform: the wavelet analysis, of any spin and on any grid.
        rule: "hard" (the paper's), "soft" or "garrote".
        k: the threshold in units of σʲ. The soft rule and the garrote also shrink what they
            keep, and do best with less than 3: about 1 and 1.5.
        remainder: what becomes of the part of a map beyond the band-limit: "drop", "shrink"
            (the choice for real maps) or "keep".
        guard: at each degree, give back what the rule removed in excess of the noise's power.
            Without it a threshold can add error where the signal is dense and near the noise.

    Examples:
        >>> import torch
        >>> denoiser = ThresholdDenoiser(WaveletTransform(L=16, N=4, spin=2))
        >>> denoiser(torch.randn(3, 16, 31, dtype=torch.complex64), sigma=0.2).shape
        torch.Size([3, 16, 31])
    """

    _SHARDED = True
    guard = False  # for pickles from before there was a choice

    def __init__(
        self,
        transform: WaveletTransform,
        rule: str = "hard",
        k: float = 3.0,
        *,
        remainder: str = "drop",
        guard: bool = False,
    ) -> None:
        super().__init__(transform, remainder)
        self.rule = check_choice("rule", rule, RULES)
        self.k = check_number("k", k, 0)
        self.guard = check_flag("guard", guard)

    def _denoise(self, flm: Tensor, noise: Noise, progress: Progress = None) -> Tensor:
        transform = self.transform
        power, degrees = power_and_degrees(transform, flm)
        if noise.colour is not None:
            power = power * noise.colour.unsqueeze(-2)
        thresholds = self.k * noise.sigma[..., None] * root(power.sum(-1))
        pattern = local_pattern(noise, degrees, self._surface, self._scalar_syntheses)

        def shrunk(index: int) -> Tensor:
            threshold = thresholds[..., index, None, None, None] * pattern(index) ** 0.5
            return by_rings(RULES[self.rule], transform.scale_from_harmonics(flm, index), threshold)

        scaling = scaling_part(transform, self.synthesis, flm, noise)
        result = sum_scales(self.synthesis, shrunk, progress, scaling)
        if self.guard:
            kind = transform.spin, transform.reality, transform._shards
            return result + beyond_noise(flm - result, noise, *kind)
        return result

    def _remainder_thresholds(self) -> tuple[float, float]:
        factor = min(self.k, 1.0) ** 2  # so that k = 0 changes nothing
        return factor, factor

    def extra_repr(self) -> str:
        return f"rule={self.rule!r}, k={self.k}{', guard=True' if self.guard else ''}"
