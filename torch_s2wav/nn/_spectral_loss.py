"""A loss that does not reward blurring."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_s2wav.nn._loss import Loss, Weights, check_weights, masked
from torch_s2wav.nn._parts import power
from torch_s2wav.transforms import MapTransform, squared_modulus

# Each power gains this share of their sum, or the gradient would be infinite where one vanishes.
_FLOOR = 1e-6


def _amplitude_and_coherence(of_x: Tensor, of_y: Tensor, of_error: Tensor) -> Tensor:
    """The loss from the powers of x, y and x − y, with no difference of nearly equal terms."""
    total = of_x + of_y
    unit = torch.where(total > torch.finfo(total.dtype).tiny / _FLOOR, total, 1)
    p, q = ((x / unit + _FLOOR) / (1 + 2 * _FLOOR) for x in (of_x, of_y))
    balance = 2 * (p * q).sqrt()  # 1 where the powers agree
    amplitude = (p - q).square() / (1 + balance)
    incoherence = (of_error / unit - amplitude) / balance
    return total * amplitude + 2 * torch.maximum(of_x, of_y) * incoherence


class SpectralLoss(Loss):
    """Errors of amplitude and of coherence, apart, for each degree: `loss(x, y, mask=None)`.

    With P the share of a degree in a map's mean square, and c the correlation of x and y there,

        loss = Σ_l (√P_x − √P_y)² + 2 max(P_x, P_y) (1 − c).

    The mean square error has √(P_x P_y) in place of the maximum, and so falls when a model damps
    what it cannot predict. This loss is least at the target's own amplitude. It is the adjusted
    mean square error of Subich et al. (2025). The remainder, which lies beyond L, counts as one
    more degree. Inputs and masks are those of `WaveletLoss`.

    Args:
        transform: a harmonic or wavelet transform, for the grid, L and spin.
        weights: one for each degree l < L; 1 by default.
        remainder_weight: that of the remainder.
        channel_weights: one for each channel, the axis before the grid.
        reduction: "mean" or "sum" over the maps and channels, or "none".

    Examples:
        >>> loss = SpectralLoss(s2w.SphericalHarmonicTransform(L=8, reality=True))
        >>> round(loss(torch.ones(8, 15), 3 * torch.ones(8, 15)).item(), 3)
        4.0
    """

    _ARGUMENTS = ("transform", "weights", "remainder_weight", "channel_weights", "reduction")

    def __init__(
        self,
        transform: MapTransform,
        weights: Weights = None,
        *,
        remainder_weight: float = 1.0,
        channel_weights: Weights = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__(transform, remainder_weight, channel_weights, reduction)
        self.weights = check_weights("weights", weights, self.L, "degree")
        self._finish(None)

    def _term_weights(self) -> Sequence[float]:
        return self.weights or [1.0] * self.L

    def _terms(self, x: Tensor, y: Tensor, mask: Tensor | None) -> Tensor:
        x, y = self._as_pair(x, y)
        mask = self._as_mask(mask, y)
        both = torch.stack([x, y])
        if mask is not None:
            # Holes filled with zeros would add the mean to every degree, alike in both maps.
            level = self._over_observed(self._mean(masked(y, mask, 1))[..., None], mask)
            level = level.unflatten(-1, [1] * len(self.transform.grid.shape))
            level = level * (self.transform.spin == 0)
            both = masked(both - level, mask, 2) + level
        harmonics, remainders = self._split(both)
        within = self._shards.sum(power(torch.cat([harmonics, harmonics.diff(dim=0)])))
        beyond = self._mean(squared_modulus(torch.cat([remainders, remainders.diff(dim=0)])))
        terms = _amplitude_and_coherence(*torch.cat([within, beyond[..., None]], -1).unbind())
        return self._over_observed(terms, mask)
