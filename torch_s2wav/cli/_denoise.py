"""`torch-s2wav denoise`: a noisy map to a cleaner one."""

import dataclasses
import math
from argparse import Namespace

import torch
from torch import Tensor

from torch_s2wav.cli._band_limit import report_band_limit
from torch_s2wav.cli._console import Console
from torch_s2wav.cli._inputs import build_transforms, load_map, load_mask
from torch_s2wav.cli._methods import (
    build_denoiser,
    check_weights_are_used,
    settle_method,
    takes_short_cuts,
)
from torch_s2wav.cli._noise import (
    TOO_HIGH,
    Known,
    check_band_limited_estimate,
    check_given_level,
    check_level_beyond_beam,
    known_noise,
    no_floor,
    pixel_rms,
)
from torch_s2wav.cli._outputs import check_outputs, save_figure, save_map
from torch_s2wav.denoising import (
    Denoiser,
    Observation,
    estimate_sigma,
    fit_observation,
    noise_from_pair,
    sigma_from_pixel_rms,
)
from torch_s2wav.io import Field, check_writable
from torch_s2wav.restoration import Beam, Restorer
from torch_s2wav.transforms import resize_harmonics

_LEVEL_ERROR = 0.05  # how far the power of pure noise may be from the level found for it


def run(args: Namespace, console: Console) -> None:
    weights = settle_method(args)
    check_outputs(args)
    sky = load_map(args, console)
    if (mask := load_mask(args, sky)) is not None:
        sky = dataclasses.replace(sky, data=sky.data.masked_fill(mask == 0, math.nan))
    check_writable(args.output, sky, args.overwrite)
    check_weights_are_used(weights, sky.spins)
    noises = known_noise(args, sky)
    if args.iterations is None and not args.beam and takes_short_cuts(args, sky.grid):
        args.iterations = 1  # what analysis misses is in the remainder
    transforms = build_transforms(args, sky, console)
    denoisers = {spin: build_denoiser(args, each, weights) for spin, each in transforms.items()}
    if weights and (others := [str(spin) for spin in denoisers if abs(spin) not in weights]):
        console.say(f"--weights has none for spin {', '.join(others)}, which gets the package's")

    results, fields = [], sky.fields()
    while fields:  # popped, so that each field's copy of the map is freed in turn
        if fields[0].spin:  # it comes last and needs the most memory: free the scalars' tables
            denoisers.pop(0, None)
            transforms.pop(0, None)
        denoiser = denoisers[fields[0].spin]
        results.append(_denoise_observed(fields.pop(0), denoiser, noises.pop(0), args, console))
    denoised = sky.with_fields(results)
    del results
    action = f"denoise --method {args.method}" + " --band-limited" * args.band_limited
    action += f" --beam {args.beam:g}" if args.beam else ""
    save_map(args, denoised, action, denoiser.transform, console)
    if args.figure:
        from torch_s2wav.cli._figures import denoising_figure

        with console.working("drawing"):
            figure = denoising_figure(sky, denoised, sharpened=bool(args.beam))
            save_figure(figure, args.figure, args.overwrite, console)


def _denoise_observed(
    field: Field, denoiser: Denoiser, known: Known, args: Namespace, console: Console
) -> Tensor:
    """Denoise the maps of a batch that hold data, and let the others pass."""
    rank = len(denoiser.transform.grid.shape)
    live = field.values.flatten(-rank).any(-1)  # missing pixels are 0
    if live.all():
        return _denoise(field, denoiser, known, args, console)
    if not live.any():
        console.say(f"{field.name} is zero everywhere, and stays so")
        return field.values

    def chosen(each: Field) -> Field:
        mask = None if each.mask is None else each.mask[live]
        return each._replace(values=each.values[live], mask=mask)

    if isinstance(known, Field | Tensor):
        known = chosen(known) if isinstance(known, Field) else known[live]
    field.values[live] = _denoise(chosen(field), denoiser, known, args, console)
    return field.values


@torch.no_grad()
def _denoise(
    field: Field, denoiser: Denoiser, known: Known, args: Namespace, console: Console
) -> Tensor:
    transform, surface = denoiser.transform, denoiser._surface
    field = _on(transform.device, field)
    # HEALPix analysis errs in proportion to the mean, so set a dominant one aside.
    offset = None if field.spin else surface.mean(field.values, field.mask)
    if offset is not None:
        dominant = math.sqrt(2) * offset.abs() > surface.rms(field.values, field.mask)
        offset = surface.spread(offset * dominant) if dominant.any() else None
    noisy = field if offset is None else field._replace(values=field.values - offset)

    with console.working(f"measuring {field.name}"):
        seen = _observe(noisy, denoiser, known, offset, console)
    rms = pixel_rms(denoiser, seen)
    if args.beam and not rms.all():
        raise ValueError(
            f"--beam needs the noise of {field.name}, which sets how far it can be sharpened, but "
            "it shows no noise floor; give a --sigma above 0, or --noise-from"
        )
    if known is None and not rms.any():
        no_floor(field.name, seen, console)
        return field.values.cpu()
    if args.fit:
        with console.working(f"training on {field.name}", args.fit) as bar:
            fit_observation(denoiser, seen, args.fit, callback=lambda *_: bar.update())

    if args.beam:
        with console.working(f"deconvolving {field.name}"):
            beam = Beam(transform, math.radians(args.beam / 60))
            if isinstance(known, float | Tensor):
                check_level_beyond_beam(field.name, beam.transfer, seen, console)
            result = Restorer(denoiser, beam)._restore(noisy.values, seen)
            explained = result + denoiser.synthesis.harmonic(
                beam._filtered(flm := transform.harmonic(result)) - flm
            )
    else:
        result = explained = _restore(seen, denoiser, f"denoising {field.name}", args, console)

    removed = surface.rms(noisy.values - explained, field.mask).double().square().mean().sqrt()
    unit = f" {field.unit}".rstrip()
    source = {float: "given", Tensor: "from --variance", Field: "from --noise-from"}
    line = (
        f"{field.name}: noise rms {rms[rms > 0].mean() if rms.any() else 0:.3g}{unit} a pixel "
        f"({source.get(type(known), 'estimated')}); {args.method} method removed "
        f"{removed / math.sqrt(1 + bool(field.spin)):.3g}{unit}"
    )
    if args.beam:
        line += f", and undid a beam of {args.beam:g} arcminutes"
    if known is None and not rms.all():
        line += f"; {int((rms == 0).sum())} of {rms.numel()} maps show no noise floor, and stay"
    console.say(line)
    result = result if offset is None else result + offset
    if known is None and not rms.all():
        result = torch.where(surface.spread(rms == 0), field.values, result)
    return result.cpu()


def _restore(
    seen: Observation, denoiser: Denoiser, task: str, args: Namespace, console: Console
) -> Tensor:
    """The second half of the denoiser's call, under a progress bar."""
    narrow = denoiser
    if takes_short_cuts(args, denoiser.transform.grid) and seen.noise.sigma.all():
        narrow = denoiser._narrowed(seen.flm, seen.noise, _LEVEL_ERROR)
    L, costs = narrow.transform.L, [limit**2 for limit in narrow.transform.band_limits]
    with console.working(task, sum(costs) + denoiser.transform.L**2 // 2) as bar:
        flm = resize_harmonics(seen.flm, L)
        flm = narrow._denoise(flm, seen.noise.below(L), lambda index: bar.update(costs[index]))
        return denoiser._to_maps(resize_harmonics(flm, denoiser.transform.L), seen)


def _on(device: torch.device, field: Field) -> Field:
    mask = None if field.mask is None else field.mask.to(device)
    return field._replace(values=field.values.to(device), mask=mask)


def _observe(
    field: Field, denoiser: Denoiser, known: Known, offset: Tensor | None, console: Console
) -> Observation:
    """The first half of the denoiser's call, and any warning about the noise or the band-limit."""
    transform, noisy, mask = denoiser.transform, field.values, field.mask
    if isinstance(known, Field):
        seen = _with_second_map(field, _on(noisy.device, known), offset, denoiser, console)
    elif isinstance(known, float) and denoiser.remainder == "drop":
        seen = denoiser._observe(noisy, sigma_from_pixel_rms(transform, known), None, None, mask)
    else:
        variance = known**2 if isinstance(known, float) else known
        variance = variance.to(noisy.device) if isinstance(variance, Tensor) else variance
        seen = denoiser._observe(noisy, None, None, variance, mask)

    if denoiser.remainder == "drop":
        sigma = seen.noise.sigma * seen.unit
        if known is None:  # signal near L passes for noise, and would excuse what is cut off
            floor = estimate_sigma(transform, noisy, mask, remainder="keep")
            check_band_limited_estimate(field.name, seen, floor, console)
            sigma = torch.where(sigma > TOO_HIGH * floor, floor, sigma)
        flm = seen.flm * seen.unit[..., None, None]
        advice = "leave out -L and --band-limited to keep it"
        report_band_limit(field, flm, transform, console, sigma, advice)
    elif isinstance(known, float | Tensor):
        check_given_level(field.name, denoiser, seen, console)
    return seen


def _with_second_map(
    field: Field, other: Field, offset: Tensor | None, denoiser: Denoiser, console: Console
) -> Observation:
    masks = [mask for mask in (field.mask, other.mask) if mask is not None]
    both = masks[0] & masks[-1] if masks else None
    values = other.values if offset is None else other.values - offset
    differs = field.values != values
    if (
        not (differs if both is None else differs & both)
        .flatten(-denoiser._surface.rank)
        .any(-1)
        .all()
    ):
        raise ValueError(
            f"--noise-from gives the map's own {field.name}, or shares no pixel with it; it "
            "needs a second observation of the same sky, with noise of its own"
        )
    seen = denoiser._observe(field.values, 0.0, None, None, field.mask)
    noise, correlation = noise_from_pair(denoiser, seen, field.values, values, both)
    if (correlation < 0.3).any():
        console.warn(
            f"{field.name} has little in common with --noise-from, so nearly all of it counts as "
            "noise; check that both maps show the same sky"
        )
    return seen._replace(noise=noise)
