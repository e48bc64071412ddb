"""Unrolled iterations that solve y = Ax + n with a denoiser as the prior."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_s2wav._checks import check_flag, check_integer
from torch_s2wav.denoising import Denoiser, Level, Observation, ThresholdDenoiser
from torch_s2wav.restoration._blend import blend
from torch_s2wav.restoration._general import Operator, general_problem
from torch_s2wav.restoration._isotropic import IsotropicData, Probe
from torch_s2wav.restoration._operators import IsotropicOperator, Shear
from torch_s2wav.restoration._problem import Problem, taper
from torch_s2wav.transforms import WaveletTransform

_MOMENTUM = 0.6


class Restorer(nn.Module):
    """Finds the map x behind data y = Ax + n, for any differentiable linear A.

    Each iteration turns the data into a noisy map, whose noise it knows, and denoises that:

        x ← D(v + A⁺(y − Av)),    v = x + μ_k (x − x_previous).

    For a `Beam` or a `Shear`, A⁺ inverts each degree, and without a mask one iteration is all
    that is needed or done. For any other operator it is the adjoint, from autograd, with a step
    length for each degree. Degrees where the amplified noise swamps the signal are tapered off.

    The iterations are unrolled, and each one's momentum μ and noise level are parameters: the
    layer works untrained, and can be trained end to end with its denoiser and operator. Call it
    under `torch.no_grad()` otherwise.

    Args:
        denoiser: a `LearnedDenoiser` or a `ThresholdDenoiser`, for the grid, L and spin of x.
        operator: a `Beam`, a `Shear`, or a linear module or function from maps with any batch
            dimensions to data of any shape.
        iterations: how many to unroll.
        blend: for a `Shear` and a real κ, weigh that result against a Wiener filter and its
            quadratic corrections, by the error that SURE finds for each map. It takes twice
            the time. Other problems are never blended, nor is a hard threshold, whose jumps
            SURE cannot measure.

    Attributes:
        log_levels: (iterations,), the log of a factor on the noise that the denoiser is told of.
        momentum: (iterations,).

    Examples:
        >>> from torch_s2wav import Beam, LearnedDenoiser
        >>> transform = WaveletTransform(L=16, N=4, reality=True)
        >>> restorer = Restorer(LearnedDenoiser.pretrained(transform), Beam(transform, fwhm=0.3))
        >>> restorer(torch.randn(3, 16, 31), sigma=0.1).shape
        torch.Size([3, 16, 31])
    """

    def __init__(
        self, denoiser: Denoiser, operator: Operator, iterations: int = 2, *, blend: bool = True
    ) -> None:
        super().__init__()
        if not isinstance(denoiser, Denoiser):
            raise ValueError(
                f"expected a LearnedDenoiser or a ThresholdDenoiser, got {type(denoiser).__name__}"
            )
        if not callable(operator):
            raise ValueError(
                f"the operator must be a module or a function, got {type(operator).__name__}"
            )
        denoiser.transform._shards.refuse()
        self.denoiser, self.operator = denoiser, operator
        self.iterations, transform = check_integer("iterations", iterations, 1), denoiser.transform
        jumps = isinstance(denoiser, ThresholdDenoiser) and denoiser.rule == "hard"
        mass_map = isinstance(operator, Shear) and transform.reality
        self.blend = check_flag("blend", blend) and mass_map and not jumps
        self._other_spin = None  # it checks and analyses data whose spin is not that of x
        if isinstance(operator, IsotropicOperator):
            _check_same_maps(operator, transform)
            if (spin := operator.synthesis.spin) != transform.spin:
                grid: dict[str, Any] = transform.grid.arguments
                self._other_spin = ThresholdDenoiser(
                    WaveletTransform(
                        transform.L,
                        spin=spin,
                        iterations=transform.iterations,
                        backend=transform.backend,
                        device=transform.device,
                        dtype=transform.dtype,
                        **grid,
                    )
                )
        empty = torch.empty(self.iterations, device=transform.device, dtype=transform.dtype)
        self.log_levels, self.momentum = nn.Parameter(empty), nn.Parameter(empty.clone())
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Go back to the true noise level and a constant momentum."""
        self.log_levels.zero_()
        self.momentum.fill_(_MOMENTUM)

    @property
    def _observer(self) -> Denoiser:
        return self.denoiser if self._other_spin is None else self._other_spin

    def forward(
        self,
        data: Tensor,
        sigma: Level | None = None,
        *,
        noise_spectrum: Tensor | None = None,
        variance: Tensor | float | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Restore maps. Describe the noise of the data in one way.

        Args:
            data: (..., *shape), where the operator turns one map into `shape`.
            sigma: white noise, a float or one for each map. For data on the denoiser's grid
                σ² = E|n_lm|², as in its call; for any other it is E|n|² of each value.
            noise_spectrum: (..., L), noise with N_l = E|n_lm|²; for a `Beam` or a `Shear` only.
                With those two, noise that is not described is estimated as a denoiser would.
            variance: a float or like `data`, the variance of each component of each value.
            mask: like `data`, true or above 0 where observed. Other values may be anything.

        Returns:
            (..., *grid.shape), band-limited at L. With a `Beam`, a denoiser that shrinks or keeps
            the remainder does so here too, without sharpening it.
        """
        denoiser, operator = self.denoiser, self.operator
        if isinstance(operator, IsotropicOperator):
            data = operator._flipped(data)
            seen = self._observer._observe(data, sigma, noise_spectrum, variance, mask)
            return self._restore(data, seen)
        if noise_spectrum is not None:
            raise ValueError("noise_spectrum needs a Beam or a Shear; give sigma or variance")
        problem, unit = general_problem(denoiser, operator, data, sigma, variance, mask)
        return denoiser.synthesis.harmonic(self._solve(problem)) * denoiser._surface.spread(unit)

    def _restore(self, data: Tensor, seen: Observation) -> Tensor:
        """The second half of the call for a `Beam` or a `Shear`, once `data` have been `seen`."""
        given = self._pose(data, seen)
        return self._estimate(given, given.probe() if self.blend else None)

    def _pose(self, data: Tensor, seen: Observation) -> IsotropicData:
        assert isinstance(self.operator, IsotropicOperator)
        transfer, real = self.operator.transfer, self.denoiser.transform.reality
        return IsotropicData(self._observer, data, seen, transfer, real, weighted=self.blend)

    def _estimate(self, given: IsotropicData, probe: Probe | None) -> Tensor:
        flm = self._solve(given.problem) if probe is None else blend(given, probe, self._solve)
        return self.denoiser._to_maps(flm, given.seen)

    def _solve(self, problem: Problem) -> Tensor:
        z, update, noise, amplification, live, filler = problem
        gain = taper(z, amplification, live)
        colour = amplification * gain.square() * (1 if noise.colour is None else noise.colour)
        mean = colour.mean(-1, keepdim=True)
        sigma, noise = noise.sigma * mean[..., 0].sqrt(), noise._replace(colour=colour / mean)
        levels, momenta = self.log_levels.to(sigma.dtype).exp(), self.momentum.to(sigma.dtype)

        def denoised(z: Tensor, level: Tensor) -> Tensor:
            if filler is not None:  # with both signs, so that it cancels in the mean
                z = torch.stack([z + filler, z - filler])
            x = self.denoiser._denoise(z * gain[..., None], noise._replace(sigma=sigma * level))
            return (x if filler is None else x.mean(0)) * (gain * live)[..., None]

        if update is None or self.iterations == 1:
            return denoised(z, levels[-1] + 0 * momenta[-1])  # DDP wants every parameter used
        x = previous = denoised(z, levels[0])
        for level, momentum in zip(levels[1:], momenta[1:], strict=True):
            x, previous = denoised(update(x + momentum * (x - previous)), level), x
        return x

    def __repr__(self) -> str:
        operator = getattr(self.operator, "__name__", self.operator)
        return f"Restorer({self.denoiser}, {operator}, iterations={self.iterations})"


def _check_same_maps(operator: IsotropicOperator, transform: WaveletTransform) -> None:
    given = operator.analysis
    if (given.L, given.spin, given.grid) != (transform.L, transform.spin, transform.grid):
        raise ValueError(
            f"the {type(operator).__name__} takes maps of {given}, but the denoiser those of "
            f"{transform.harmonic}; build both from the transform of the map to be restored"
        )
