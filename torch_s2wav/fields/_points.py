"""Fields at any points, and the harmonics of values at any points."""

import math

import torch
from torch import Tensor

from torch_s2wav._checks import check_choice, check_flag, check_integer, check_tensor, refuse
from torch_s2wav.ops import BACKENDS, POLE_MARGIN, point_sum, point_sum_adjoint
from torch_s2wav.transforms import Angle, as_angle, as_complex, band_limit, precision


def evaluate(
    flm: Tensor,
    theta: Angle,
    phi: Angle,
    spin: int = 0,
    *,
    reality: bool = False,
    backend: str = "auto",
) -> Tensor:
    """A field at any points: Σ_lm f_lm ₛY_lm(θ, φ).

    It costs one transform on a fine grid and a fixed amount for each point. The error is about
    1e-12 of the field's largest value in double precision, and 1e-6 in single. It is
    differentiable to any order in the harmonics and in the positions.

    The fine grid has about 4.5 L² cells in double precision and 8 L² in single, and each point sums
    16 × 16 or 8 × 8 of them. A colatitude outside [0, π] raises `ValueError`; on a GPU, or
    compiled, it gives NaN, as a position that is not finite does. On a GPU the interpolation is
    plain torch, and the adjoint's sums are in no fixed order.

    Args:
        flm: harmonic coefficients, (..., L, 2L−1). They set the precision and the device.
        theta: colatitudes in radians, from 0 at the north pole to π, of any shape.
        phi: longitudes in radians, of any value. The shape broadcasts with that of `theta`.
        spin: the field's spin.
        reality: return the real part alone (spin 0), which is faster.
        backend: as for the transforms.

    Returns:
        (..., *points): every map at every point. For points that differ from map to map, use
        `torch.vmap`.

    Examples:
        >>> flm = torch.zeros(2, 3)
        >>> flm[1, 1] = math.sqrt(4 * math.pi / 3)  # cos θ
        >>> evaluate(flm, [0, math.pi / 3, math.pi], 0.0, reality=True)
        tensor([ 1.0000,  0.5000, -1.0000])
    """
    plan = _plan(band_limit(flm), spin, reality, backend)
    theta, phi = _points(theta, phi, flm.device)
    values = point_sum(as_complex(flm), theta.reshape(-1), phi.reshape(-1), plan)
    return values.reshape((*flm.shape[:-2], *theta.shape))


def evaluate_adjoint(
    values: Tensor, theta: Angle, phi: Angle, L: int, spin: int = 0, *, backend: str = "auto"
) -> Tensor:
    """The harmonics of a catalogue: Σ_p v_p ₛY*_lm(θ_p, φ_p), the adjoint of `evaluate`.

    These are the coefficients of a spike of weight v_p at each point. They are those of a sampled
    field only if the values include quadrature weights. Accuracy, cost and derivatives are those
    of `evaluate`.

    Args:
        values: (..., *points), real or complex. They set the precision and the device.
        theta: colatitudes in radians, of any shape.
        phi: longitudes in radians. The shape broadcasts with that of `theta`, to `points`.
        L: the band-limit of the result.
        spin: that of the values: 2 for the shears γ₁ + iγ₂ of galaxies.
        backend: as for the transforms.

    Returns:
        (..., L, 2L−1).

    Examples:
        >>> flm = evaluate_adjoint(torch.ones(3), [0.1, 1.0, 2.0], [0.0, 3.0, 5.0], L=4)
        >>> round(flm[0, 3].real.item() * math.sqrt(4 * math.pi), 4)  # how many there are
        3.0
    """
    real = not check_tensor("the values", values).is_complex() and spin == 0
    plan = _plan(check_integer("L", L, 1), spin, real, backend)
    theta, phi = _points(theta, phi, values.device)
    axes = values.ndim - theta.ndim
    if axes < 0 or values.shape[axes:] != theta.shape:
        raise ValueError(
            f"expected a value for each point, of shape (..., {', '.join(map(str, theta.shape))}), "
            f"got {tuple(values.shape)}"
        )
    values = values.to(precision(values)) if real else as_complex(values)
    values = values.reshape(*values.shape[:axes], 1, theta.numel())
    return point_sum_adjoint(values, theta.reshape(-1), phi.reshape(-1), plan)


def _plan(L: int, spin: int, reality: bool, backend: str) -> str:
    """`Plan.encode`, in a form that torch.compile traces."""
    spin, backend = check_integer("spin", spin), check_choice("backend", backend, BACKENDS)
    if abs(spin) >= L:
        raise ValueError(f"spin={spin} has no harmonics below L={L}; need |spin| < L")
    if check_flag("reality", reality) and spin:
        raise ValueError(f"reality=True needs spin=0, got spin={spin}; use reality=False")
    real = "true" if reality else "false"
    return f'{{"L":{int(L)},"spin":{spin},"real":{real},"backend":"{backend}"}}'


def _points(theta: Angle, phi: Angle, device: torch.device) -> tuple[Tensor, Tensor]:
    theta, phi = as_angle("theta", theta, device), as_angle("phi", phi, device)
    if theta.is_cpu:  # another device would have to wait, and gives NaN instead
        refuse(
            (theta < -POLE_MARGIN) | (theta > math.pi + POLE_MARGIN),
            theta,
            lambda value: (
                f"theta must be colatitudes in radians, within [0, π], got {value:g}; for "
                "latitudes in degrees, use torch.deg2rad(90 - latitude)"
            ),
        )
    try:
        shape = torch.broadcast_shapes(theta.shape, phi.shape)
    except RuntimeError:
        raise ValueError(
            f"the shapes of theta and phi must broadcast, got {tuple(theta.shape)} and "
            f"{tuple(phi.shape)}"
        ) from None
    return theta.expand(shape), phi.expand(shape)
