"""What the B modes of shear tell `convergence`: systematic errors and wrong signs."""

import math
from argparse import Namespace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_s2wav.cli._console import Console
from torch_s2wav.denoising import Surface
from torch_s2wav.fields import power_spectrum
from torch_s2wav.restoration import IsotropicData, Probe, b_mode_excess, e_and_b

_SIGNIFICANT = 4  # standard errors
_ALLOWANCE = 0.1  # for error in the noise level


class NullTest(NamedTuple):
    """The B modes that a mass map leaves unexplained.

    Attributes:
        b_map: those modes through κ's Wiener filter, so about the noise in κ.
        verdict: their power at large scales beside that of the noise, in words.
        failed: whether they are stronger than the noise can be.
        mirrored: whether they are clearly weaker with the other sign of γ₂.
        modes: about how many independent values κ has where it was observed.
    """

    b_map: Tensor
    verdict: str
    failed: bool
    mirrored: bool
    modes: float


def null_test(given: IsotropicData, probe: Probe, gamma: Tensor) -> NullTest:
    surface, seen, weights = given.surface, given.seen, given.weights
    top = max(surface.L // 3, 4)
    ratio, error = b_mode_excess(given, probe, 2, top)
    counts = 2 * torch.arange(surface.L, device=gamma.device) + 1.0
    unit = surface.spread(seen.unit)
    weighted = gamma / unit * (1 if weights is None else weights)
    own, other = (
        (power_spectrum(e_and_b(surface.analysis(x))[1]) * counts)[..., 2:top].sum().item()
        for x in (weighted, weighted.conj().resolve_conj())
    )
    power = power_spectrum(given.wiener)
    coverage = 1 if seen.noise.coverage is None else seen.noise.coverage
    modes = (counts * power).sum(-1).square() / (counts * power.square()).sum(-1) * coverage
    b = e_and_b(given.unexplained(given.wiener))[1]
    gain = given.gain * given.problem.amplification.sqrt()
    return NullTest(
        b_map=surface.scalar_synthesis(b * gain[..., None]) * unit,
        verdict=f"B modes at l < {top} have {ratio:.2f} +/- {error:.2f} of the noise's power",
        failed=ratio > 1 + _ALLOWANCE + _SIGNIFICANT * error,
        mirrored=own > other * (1 + _SIGNIFICANT * error),
        modes=modes.nan_to_num().sum().item(),
    )


def check_signs(
    null: NullTest,
    kappa: Tensor,
    surface: Surface,
    mask: Tensor | None,
    args: Namespace,
    console: Console,
) -> None:
    """Report the null test, and name the flips that would cure a failure."""

    def options(first: bool, second: bool) -> str:
        flags = ["--flip-g1"] * (args.flip_g1 != first) + ["--flip-g2"] * (args.flip_g2 != second)
        return " ".join(flags) or "no flip"

    if null.mirrored:
        console.warn(
            f"null test failed: {null.verdict}, and less with the other sign of one component; "
            f"try {options(False, True)}, or {options(True, False)} if kappa comes out upside down"
        )
        return
    if null.failed:
        console.warn(
            f"null test failed: {null.verdict}; the noise is larger than assumed (--sigma, "
            "--variance), or the shear has systematic errors"
        )
    else:
        console.say(f"null test passed: {null.verdict}")
    centred = kappa - surface.spread(surface.mean(kappa, mask))
    centred = (centred / surface.spread(surface.rms(centred, mask))).nan_to_num()
    skewness = surface.mean(centred**3, mask).mean().item()
    if skewness < -max(0.2, _SIGNIFICANT * math.sqrt(6 / max(null.modes, 1))):
        console.warn(
            f"kappa has deep holes where matter makes peaks (skewness {skewness:.2g}), so both "
            f"components may have the other sign; try {options(True, True)}"
        )
