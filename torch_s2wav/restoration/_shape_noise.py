"""The noise of a shear map, from its B modes: lensing makes none."""

import math

import torch
from torch import Tensor

from torch_s2wav.denoising import Observation, Surface, bump, gaussian
from torch_s2wav.fields import power_spectrum
from torch_s2wav.restoration._isotropic import IsotropicData, Probe, e_and_b

_EDGES = 1 / 3, 0.62, 0.85  # of two bands with as many modes, over L; the null test lies below
_WIDTH = 20.0  # over L, in radians: the patch in which the variance is found to about 10%
_SIGNIFICANT = 4  # standard errors


def shape_noise(seen: Observation, surface: Surface) -> Tensor:
    """The rms of one component of each pixel, to broadcast against the shear that was `seen`.

    It is the same in every pixel or for every area, whichever is likelier, times a smooth map of
    the survey's depth if the two bands agree that there is one.
    """
    l = torch.arange(surface.L, dtype=seen.unit.dtype, device=seen.unit.device)
    b, powers = e_and_b(seen.flm)[1], []
    low, middle, high = (edge * surface.L for edge in _EDGES)
    whole, split = bump(l, low, high), ((l - middle) * (8 / surface.L)).clamp(-0.5, 0.5)
    for window in (whole * (math.pi / 2 * (0.5 + sign * split)).sin() for sign in (-1, 1)):
        window = window / (((2 * l + 1) * window.square()).sum() / (4 * math.pi)).sqrt()
        powers.append(surface.scalar_synthesis(b * window[:, None]).square())
    power = torch.stack(powers)  # σ² of one component, near each pixel
    inside = torch.ones_like(power[0]) if seen.mask is None else surface.interior(seen.mask, power)

    cells = surface.area(power).clamp(min=1e-12)
    area = cells.clamp(min=0.02 * cells.max())  # no band resolves the narrow cells at a pole
    per_area, per_pixel = (surface.mean(power.mean(0) / x, inside) for x in (1, area))
    by_pixel = per_area.log() > per_pixel.log() + surface.mean(area.log().expand_as(inside), inside)
    by_pixel, per_pixel, per_area = map(surface.spread, (by_pixel, per_pixel, per_area))
    model = torch.where(by_pixel, per_pixel * area, per_area)
    depth = _depth((power / model).nan_to_num(1), inside, surface)
    variance = torch.where(by_pixel, per_pixel, per_area / cells)
    return (variance * depth).sqrt() * surface.spread(seen.unit)


def b_mode_excess(given: IsotropicData, probe: Probe, low: int, high: int) -> tuple[float, float]:
    """The power of the B modes with low ≤ l < high over that of the noise, and its error.

    The Wiener filter is taken off first, so that a mask has few E modes to turn into B.
    """
    surface, seen, weights = given.surface, given.seen, given.weights
    counts = 2 * torch.arange(low, high, device=seen.unit.device) + 1.0

    def power(*flm: Tensor) -> Tensor:
        return (power_spectrum(*flm)[..., low:high] * counts).sum(-1) / counts.sum()

    expected, modes = given.level[..., 0], counts.sum().expand_as(seen.unit)
    if weights is not None:
        # Near an edge some B modes pass for E, and the filter takes their noise off too. What it
        # leaves of data has the covariance of a draw of the noise with what it leaves of that.
        whole, left = (
            e_and_b(given.unexplained(x, probe.maps))[1] for x in (0 * probe.wiener, probe.wiener)
        )
        pattern = 1 if seen.noise.pattern is None else seen.noise.pattern
        local = surface.spread(seen.noise.sigma.square() / 2) * pattern * weights.square()
        expected = surface.mean(local) * power(whole, left) / power(whole)
        modes = modes * surface.mean(weights).square() / surface.mean(weights.square())
    # Rounding and quadrature leave B modes in a map with no noise at all.
    expected = expected.nan_to_num() + 1e-6 * power(given.wiener)
    ratio = power(e_and_b(given.unexplained(given.wiener))[1]) / expected
    return ratio.nan_to_num().mean().item(), math.sqrt(2 / modes.sum())


def _depth(ratios: Tensor, inside: Tensor, surface: Surface) -> Tensor | float:
    """A smooth map of what two independent measurements of a ratio near 1 have in common."""
    width = _WIDTH / surface.L
    local, correlation, misfit = _measure_depth(ratios, inside, surface, width)
    error = width / (2 * surface.mean((inside > 0).to(inside.dtype))).sqrt()
    found = correlation > (_SIGNIFICANT * error).tanh()
    if not found.any():
        return 1.0
    sharp, its_correlation, its_misfit = _measure_depth(ratios, inside, surface, width / 2)
    better = its_misfit < misfit  # as where the depth changes in steps
    local = torch.where(surface.spread(better), sharp, local)
    correlation = torch.where(better, its_correlation, correlation)
    belief = torch.where(found, 2 * correlation / (1 + correlation), 0)
    depth = local.exp().mean(0) ** surface.spread(belief)
    return depth * surface.spread(surface.mean(ratios.mean(0) / depth, inside))


def _measure_depth(
    ratios: Tensor, inside: Tensor, surface: Surface, width: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Each ratio's smoothed logarithm, their correlation, and how badly each predicts the other."""

    def smoothed(f: Tensor) -> Tensor:
        return surface.scalar_synthesis(gaussian(surface.scalar_analysis(f), width))

    weight = smoothed(inside).clamp(min=0)
    prior = 0.02 * surface.spread(surface.mean(weight, inside))
    local = ((smoothed(ratios * inside).clamp(min=0) + prior) / (weight + prior)).log()
    first, second = local - surface.spread(surface.mean(local, inside))
    shared = surface.mean(first * second, inside)
    correlation = shared / surface.mean((first.square() + second.square()) / 2, inside)
    misfit = surface.mean((local + ratios.flip(0) * (-local).exp()).mean(0), inside)
    return local, correlation, misfit
