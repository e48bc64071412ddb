"""`torch-s2wav convergence`: a mass map from shear, and its B modes as a null test."""

import contextlib
import dataclasses
import math
from argparse import Namespace

import torch
from torch import Tensor

from torch_s2wav.cli._console import Console
from torch_s2wav.cli._inputs import describe_transform, load_map, load_mask, wavelet_transform
from torch_s2wav.cli._methods import default_passes
from torch_s2wav.cli._noise import Known, known_noise
from torch_s2wav.cli._null_test import check_signs, null_test
from torch_s2wav.cli._outputs import check_outputs, save_figure, save_map
from torch_s2wav.denoising import LearnedDenoiser, Observation, Surface, describe
from torch_s2wav.io import SphereMap, check_writable, shear_pair, with_columns
from torch_s2wav.restoration import (
    IsotropicData,
    Probe,
    Restorer,
    Shear,
    b_mode_excess,
    shape_noise,
)

_NAMES = ("KAPPA", "KAPPA_B")
_REFITS = 2


@torch.no_grad()
def run(args: Namespace, console: Console) -> None:
    if args.N not in (None, 4):
        raise ValueError(f"the denoiser's weights are for -N 4, got {args.N}")
    check_outputs(args)
    sky = _shear_of(_load(args, console))
    missing = sky.data.isnan().any(0)
    if (mask := load_mask(args, sky)) is not None:
        missing = missing | (mask == 0)
    sky = dataclasses.replace(sky, data=sky.data.masked_fill(missing, math.nan))
    like = with_columns(sky, {name: {"units": sky.units[-1]} for name in _NAMES})
    check_writable(args.output, like, args.overwrite)
    (field,), (known,) = sky.fields(), known_noise(args, sky)
    if field.mask is None and (field.values == 0).float().mean() > 0.01:
        console.warn(
            f"{(field.values == 0).float().mean():.0%} of the pixels are exactly 0, and count as "
            "observed; if they lie outside the survey, give --mask"
        )

    L = args.L or sky.grid.max_L
    if L < 8:
        raise ValueError(f"a mass map needs a band-limit of at least 8, got L = {L}")
    transform = wavelet_transform(args, L, 0, sky.data.dtype, **sky.grid.arguments)
    console.say(describe_transform(transform))
    shear = Shear(transform, flip_g1=args.flip_g1, flip_g2=args.flip_g2)
    denoiser = LearnedDenoiser.pretrained(transform, passes=default_passes(L))
    restorer = Restorer(denoiser, shear, iterations=1)
    surface = restorer._observer._surface
    gamma = shear._flipped(field.values.to(transform.device))
    mask = None if field.mask is None else field.mask.to(transform.device)

    with console.working("fitting the noise and the spectrum"):
        given, probe, noise = _fit(restorer, gamma, mask, known)
    with console.working("making the mass map"):
        kappa, null = restorer._estimate(given, probe), null_test(given, probe, gamma)

    e, b = (surface.rms(x, mask).mean() for x in (kappa, null.b_map))
    console.say(f"noise rms {noise}; rms of kappa {e:.3g}, of its B-mode map {b:.3g}")
    check_signs(null, kappa, surface, mask, args, console)
    result = like.with_fields([kappa.cpu(), null.b_map.cpu()])
    flips = " --flip-g1" * args.flip_g1 + " --flip-g2" * args.flip_g2
    save_map(args, result, f"convergence{flips}", transform, console)
    if args.figure:
        from torch_s2wav.cli._figures import convergence_figure

        with console.working("drawing"):
            figure = convergence_figure(result, null.verdict)
            save_figure(figure, args.figure, args.overwrite, console)


def _fit(
    restorer: Restorer, gamma: Tensor, mask: Tensor | None, known: Known
) -> tuple[IsotropicData, Probe, str]:
    """The problem with its Wiener filter, and its noise in words."""
    observer, L = restorer._observer, restorer.denoiser.transform.L
    surface, seen = observer._surface, observer._observe(gamma, 0.0, None, None, mask)
    if known is None:
        variance, source = shape_noise(seen, surface).square(), "from the B modes"
    elif isinstance(known, Tensor):
        variance, source = known.to(gamma.device), "from --variance"
    else:
        assert isinstance(known, float)
        variance, source = gamma.real.new_tensor(known**2), "given"
    variance = variance.expand(gamma.shape)
    for refit in range(_REFITS + 1):
        given = restorer._pose(gamma, _with_noise(seen, variance, surface))
        probe = given.probe()
        if known is not None or mask is None or refit == _REFITS:
            break
        # Beside holes the first estimate lacks noise and holds signal; the fit shows how much.
        ratio, error = b_mode_excess(given, probe, L // 3, 3 * L // 4)
        if abs(ratio - 1) < (0.1 if refit else 0.01) + error:
            break
        variance = variance * ratio
    rms = (variance.flatten() if mask is None else variance[mask]).sqrt()
    return given, probe, f"{_typical(rms)} ({source})"


def _typical(rms: Tensor) -> str:
    """The median noise of the observed pixels, and its range if it varies."""
    low, middle, high = (rms.kthvalue(1 + int(x * len(rms))).values for x in (0.05, 0.5, 0.95))
    return f"{middle:.3g} a pixel" + f", mostly {low:.3g} to {high:.3g}" * bool(high > 1.1 * low)


def _with_noise(seen: Observation, variance: Tensor, surface: Surface) -> Observation:
    noise = describe(seen.flm, surface, None, None, variance, seen.mask)
    assert noise is not None and noise.pattern is not None
    if (surface.mean((noise.pattern - 1).abs()) < 1e-3).all():  # then a full sky needs no fill
        noise = noise._replace(pattern=None)
    return seen._replace(noise=noise.over(seen.unit)._replace(coverage=seen.noise.coverage))


def _load(args: Namespace, console: Console) -> SphereMap:
    """Shear files seldom say what their columns are, so read them as scalars, or else as a pair."""
    if args.spin not in (None, 0, 2):
        raise ValueError(f"shear has spin 2, got --spin {args.spin}")
    if not args.spin:
        for spin in (None,) if args.convention or len(args.maps) > 1 else (None, 0):
            args.spin = spin
            with contextlib.suppress(ValueError):
                return load_map(args, console)
        args.spin = 2
    return load_map(args, console)


def _shear_of(sky: SphereMap) -> SphereMap:
    """The two columns that hold γ₁ and γ₂, as a field of spin 2."""
    if sky.spin != 2 and (named := shear_pair(sky.names)):
        pair = [sky.names.index(name) for name in named]
    elif sky.spin == 2 or (len(sky.names) == 2 and not sky.spin):
        pair = [-2, -1]
    else:
        raise ValueError(
            f"a mass map needs the two components of the shear, but the input holds "
            f"{', '.join(sky.names)}; name them with --columns G1,G2, or give one file for each"
        )
    names, units = (tuple(each[i] for i in pair) for each in (sky.names, sky.units))
    data = sky.data[pair]
    if sky.spin != 2 and sky.convention == "IAU":  # as reading does for a pair
        data[1].neg_()
    return dataclasses.replace(sky, data=data, names=names, units=units, spin=2)
