"""The problem that any linear operator poses: gradient steps, with a length for each degree."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_s2wav._checks import check_tensor, refuse
from torch_s2wav._units import unit_of
from torch_s2wav.denoising import (
    Denoiser,
    Level,
    Noise,
    as_booleans,
    as_level,
    check_batch,
    gaussian,
)
from torch_s2wav.fields import power_spectrum
from torch_s2wav.restoration._problem import Problem, dot, invert, signs, taper
from torch_s2wav.restoration._wiener import fit_wiener

Operator = Callable[[Tensor], Tensor]

_PROBES, _POWER_STEPS = 8, 5
_NOISELESS = 1e-12  # no variance counts as less than this, in units of the data's peak


def general_problem(
    denoiser: Denoiser,
    operator: Operator,
    data: Tensor,
    sigma: Level | None,
    variance: Tensor | float | None,
    mask: Tensor | None,
) -> tuple[Problem, Tensor]:
    """The problem, and for each map the unit of its harmonics, (...)."""
    transform, synthesis = denoiser.transform, denoiser.synthesis.harmonic
    data = check_tensor("data", data)
    precision = transform._precision(data)
    zero = torch.zeros(transform.L, 2 * transform.L - 1, dtype=precision, device=data.device)
    zero = torch.complex(zero, zero)

    def forward(flm: Tensor) -> Tensor:
        return operator(synthesis(flm))

    one = check_tensor("the operator's result", forward(zero))
    rank, dims = one.ndim, tuple(range(-one.ndim, 0))
    if not rank or data.shape[-rank:] != one.shape or (data.is_complex() and not one.is_complex()):
        raise ValueError(
            f"the operator turns one map into {one.dtype} of shape {tuple(one.shape)}, but the "
            f"data are {data.dtype} of shape {tuple(data.shape)}"
        )
    refuse(
        one != 0,
        one.detach().abs(),
        lambda value: (
            f"the operator must be linear, but it turns a map of zeros into values of size "
            f"{value:g}; drop its bias or offset, and subtract that from the data"
        ),
    )
    batch, data = data.shape[:-rank], data.to(one.dtype)
    observed, spoiled = torch.ones_like(one, dtype=torch.bool), None
    if mask is not None:
        _check_like_data("the mask", mask, data)
        observed, spoiled = as_booleans(mask.to(data.device).expand(data.shape), rank)
        data = data.masked_fill(~observed, 0)
    unit = unit_of(data, dims)
    data = data * unit.reciprocal()

    if sigma is not None and variance is None:
        level = as_level("sigma", sigma, data)
        check_batch("sigma", level.shape, batch)
        power = (level.reshape(*level.shape, *[1] * rank) / unit).square()
        if one.shape[-denoiser._surface.rank :] == transform.grid.shape:
            power = power / denoiser._surface.area(data).clamp(min=1e-12)
    elif variance is not None and sigma is None:
        if isinstance(variance, Tensor):
            _check_like_data("variance", variance, data)
            variance = torch.where(observed, variance.to(data.device), 0)
        power = as_level("variance", variance, data) / unit / unit * (1 + data.is_complex())
    else:
        raise ValueError(
            "describe the noise with one of sigma and variance; it can be estimated only for a "
            "Beam or a Shear"
        )
    weights = observed / power.clamp(min=_NOISELESS)
    heaviest = weights.amax(dims, keepdim=True)
    weights = weights / heaviest

    pullback = torch.func.vjp(forward, zero.expand(*batch, *zero.shape))[1]

    def adjoint(values: Tensor) -> Tensor:
        return pullback(values.expand(data.shape))[0]

    def normal(flm: Tensor) -> Tensor:
        return adjoint(weights * forward(flm))

    # The mean of AᵀWA over each degree is the spectrum of Aᵀ of noise with variance W. A real map
    # that is seen in complex data meets only half of their noise.
    share = 0.5 if transform.reality and data.is_complex() else 1.0
    probes = [adjoint(weights.sqrt() * signs(one, seed)) for seed in range(_PROBES)]
    diagonal = torch.stack([power_spectrum(probe) for probe in probes]).mean(0) / share
    l = torch.arange(transform.L, dtype=precision, device=data.device)
    margin = 1 + 2 / (_PROBES * (l + 0.5)).sqrt()  # two standard errors keep the steps stable
    inverse, live = invert(diagonal * margin)
    root, amplification = (inverse.sqrt() * live)[..., None], inverse / margin

    vector = probes[0] * root
    for _ in range(_POWER_STEPS):
        vector = normal(vector / _norm(vector) * root) * root
    stiffness, projected = _norm(vector), adjoint(weights * data)

    def update(x: Tensor) -> Tensor:
        return (x + root.square() / stiffness * (projected - normal(x))) * live[..., None]

    start = torch.zeros_like(vector)
    for width in range(math.ceil(2 * math.log2(transform.L))):  # from coarse to fine, to fill holes
        start = update(start)
        start = gaussian(start, 2 ** (-width / 2)) * taper(start, amplification, live)[..., None]

    level = (share / heaviest.reshape(batch)).sqrt()
    # A step shortened by `stiffness` is what a mask that leaves 1/stiffness of the sky asks for.
    coverage = stiffness[..., 0, 0].reciprocal()
    noise = Noise(level * coverage.sqrt(), coverage=coverage)
    problem = Problem(update(start), update, noise, amplification, live)
    linear, _ = fit_wiener(problem, normal, projected, level)
    problem = problem._replace(start=update(linear))
    unit = unit.reshape(batch)
    return problem, unit if spoiled is None else unit.masked_fill(spoiled, math.nan)


def _check_like_data(name: str, value: Tensor, data: Tensor) -> None:
    sizes = zip(reversed(check_tensor(name, value).shape), reversed(data.shape), strict=False)
    if value.ndim > data.ndim or any(size != full and size != 1 for size, full in sizes):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to the data's "
            f"{tuple(data.shape)}"
        )


def _norm(flm: Tensor) -> Tensor:
    return dot(flm, flm).clamp(min=1e-30).sqrt()
