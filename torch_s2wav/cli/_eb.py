"""`torch-s2wav eb`: Q and U to E and B maps, or a wind to its vorticity and divergence."""

import dataclasses
import math
import warnings
from argparse import Namespace

import torch
from torch import Tensor

from torch_s2wav.cli._band_limit import mean_square, report_band_limit
from torch_s2wav.cli._console import Console
from torch_s2wav.cli._inputs import build_transforms, harmonics_of, load_map, load_mask
from torch_s2wav.cli._outputs import check_outputs, save_figure, save_map
from torch_s2wav.cli._vorticity import vorticity_and_divergence
from torch_s2wav.io import Field, SphereMap, check_writable, with_columns
from torch_s2wav.polarization import EBSeparation, apodize_mask, apodize_mask_by_scale
from torch_s2wav.transforms import WaveletTransform


def run(args: Namespace, console: Console) -> None:
    if args.taper is not None and args.taper > 180:
        raise ValueError(f"--taper must be at most 180 degrees, got {args.taper:g}")
    if args.by_scale and (args.taper == 0 or args.method == "fit"):
        raise ValueError("--by-scale widens a taper, so it excludes --taper 0 and --method fit")
    check_outputs(args)
    sky = load_map(args, console)
    if sky.spin not in (1, 2):
        raise ValueError(
            f"E and B need Q and U, or a wind, but the input holds {', '.join(sky.names)}; give a "
            "file with both parts, or one file for each, or name them with --columns, and --spin 1 "
            "for a wind or --spin 2 for Q and U"
        )
    sky = dataclasses.replace(sky, data=sky.data[-2:], names=sky.names[-2:], units=sky.units[-2:])
    result = (vorticity_and_divergence if sky.spin == 1 else _separate)(sky, args, console)
    if args.figure:
        from torch_s2wav.cli._figures import map_figure

        if (mask := load_mask(args, sky)) is not None:
            result = dataclasses.replace(result, data=result.data.masked_fill(mask == 0, math.nan))
        with console.working("drawing"):
            save_figure(map_figure(result), args.figure, args.overwrite, console)


def _separate(sky: SphereMap, args: Namespace, console: Console) -> SphereMap:
    """Compute and save E and B, from a map that holds only Q and U."""
    if args.radius is not None:
        raise ValueError("--radius is for a wind, but the input is Q and U")
    (field,), like = sky.fields(), _as_modes(sky)
    check_writable(args.output, like, args.overwrite)
    given = load_mask(args, sky)
    transform = build_transforms(args, sky, console)[2]

    with console.working("preparing the mask"):
        mask, method = _mask_and_method(given, field, transform, args, console)
        separation = EBSeparation(transform, mask, method)
    with console.working("separating"):
        synthesis = transform.harmonic.replace(spin=0, reality=True).inverse()
        modes = [synthesis(flm).cpu() for flm in separation(field.values.to(transform.device))]
        seen = _observed(field, given)
        report_band_limit(seen, harmonics_of(seen, transform), transform, console)
    e, b = (math.sqrt(mean_square(mode, seen, transform)) for mode in modes)
    console.say(
        f"{method} estimator, sky fraction {separation.sky_fraction()[-1]:.3g}: "
        f"rms of E {e:.3g}, of B {b:.3g} {field.unit}".rstrip()
    )
    result = like.with_fields(modes)
    save_map(args, result, f"eb --method {method}", transform, console)
    return result


def _as_modes(sky: SphereMap) -> SphereMap:
    """The output's metadata: two scalars, missing wherever Q or U is."""
    sky = dataclasses.replace(sky, data=sky.data.masked_fill(sky.data.isnan().any(0), math.nan))
    return with_columns(sky, {name: {"units": sky.units[-1]} for name in "EB"})


def _observed(field: Field, given: Tensor | None) -> Field:
    if given is None:
        return field
    mask = (given > 0).expand(field.values.shape)
    return field._replace(mask=mask if field.mask is None else mask & field.mask)


def _mask_and_method(
    given: Tensor | None,
    field: Field,
    transform: WaveletTransform,
    args: Namespace,
    console: Console,
) -> tuple[Tensor | list[Tensor] | None, str]:
    """The user's mask if it is smooth, times a taper or a step at whatever has a sharp edge."""
    sharp = torch.ones(transform.grid.shape, dtype=torch.bool)
    if field.mask is not None:
        sharp = field.mask.reshape(-1, *sharp.shape).all(0)
    if given is not None and ((given == 0) | (given == given.max())).all():
        sharp, given = sharp & (given > 0), None
    elif given is not None:
        sharp |= given == 0  # these pixels already have their taper
    if not (sharp if given is None else sharp * given).any():
        raise ValueError("no pixel is both outside the mask and present in every map")
    if sharp.all():
        if args.taper or args.by_scale:
            raise ValueError("--taper and --by-scale smooth a binary mask, but there is none")
        return given, args.method or "pure"
    weight = torch.ones(()) if given is None else given
    if args.taper == 0 and args.method == "pure":
        raise ValueError("--method pure needs a taper; for --taper 0, use --method fit or pseudo")
    if args.taper == 0 or (args.method == "fit" and not args.taper):
        return weight * sharp, args.method or "fit"

    def share(taper: Tensor) -> float:
        area = transform.grid.weights() * weight**2
        return float((area * taper**2).sum() / (area * sharp).sum())

    if args.taper or args.by_scale or args.method == "pure":
        width = None if args.taper is None else math.radians(args.taper)
        if args.by_scale:
            tapers = apodize_mask_by_scale(sharp, transform, width)
            return [weight * each for each in tapers], args.method or "pure"
        taper = apodize_mask(sharp, transform, width)
        if args.taper and args.method in (None, "pure") and (kept := share(taper)) < 0.5:
            console.warn(
                f"this --taper keeps {100 * kept:.2g}% of the observed sky, and the pure estimator "
                "then inflates E and B at low l; --method fit needs no taper"
            )
        return weight * taper, args.method or "pure"

    taper = _default_taper(sharp, transform)
    if (kept := share(taper)) >= 0.5:
        return weight * taper, args.method or "pure"
    console.say(f"a taper would keep {100 * kept:.2g}% of the observed sky, so none is used")
    return weight * sharp, args.method or "fit"


def _default_taper(sharp: Tensor, transform: WaveletTransform) -> Tensor:
    """That of `apodize_mask`, or zero if it leaves nothing. The caller judges how much is left."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return apodize_mask(sharp, transform)
    except ValueError:
        return torch.zeros(sharp.shape)
