"""`torch-s2wav ilc`: maps at several frequencies to one cleaned map."""

import dataclasses
import math
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_s2wav.cli._band_limit import mean_square, report_band_limit
from torch_s2wav.cli._channels import load_like, read_beam
from torch_s2wav.cli._console import Console
from torch_s2wav.cli._inputs import build_transforms, harmonics_of, load_map, load_mask
from torch_s2wav.cli._outputs import check_outputs, save_figure, save_map
from torch_s2wav.denoising import Surface
from torch_s2wav.io import SphereMap, check_writable, same_unit
from torch_s2wav.polarization import SpinILC

_REFILLS = 3


def run(args: Namespace, console: Console) -> None:
    beams, response, *nulls = map(_flat, (args.beams, args.response, *args.null))
    if len(args.maps) < 2:
        raise ValueError("give at least two maps, one file for each frequency")
    lists = [("--beams", beams), ("--response", response), *(("--null", each) for each in nulls)]
    for option, given in lists:
        if given is not None and len(given) != len(args.maps):
            raise ValueError(
                f"{option} needs one value for each of the {len(args.maps)} maps, got {len(given)}"
            )
    if any(given is not None and not any(given) for _, given in lists[1:]):
        raise ValueError("--response and --null need a value that is not zero")
    if args.output_beam is not None and beams is None:
        raise ValueError("--output-beam needs the maps' own beams; give --beams too")
    check_outputs(args)
    channels = _load_channels(args, console)
    like = channels[0]
    check_writable(args.output, like, args.overwrite)
    transforms = build_transforms(args, like, console)
    L = transforms[like.spin].L
    options: dict[str, Any] = {
        "beams": beams and [read_beam(each, "--beams", L) for each in beams],
        "output_beam": read_beam(args.output_beam, "--output-beam", L),
        "nulls": nulls or None,
        "modes": args.modes,
        "remainder": "keep" if like.grid.max_L == L else "drop",
    }
    layers = {spin: SpinILC(each, response, **options) for spin, each in transforms.items()}

    cleaned = []
    for fields in zip(*(sky.fields() for sky in channels), strict=True):
        first, axes = fields[0], len(like.grid.shape)
        transform = transforms[first.spin]
        with console.working(f"cleaning {first.name}"):
            maps = torch.stack([field.values for field in fields], -1 - axes).to(transform.device)
            cleaned.append(_clean(layers[first.spin], maps, first.mask).cpu())
            if options["remainder"] == "drop":
                report_band_limit(first, harmonics_of(first, transform), transform, console)
        *before, after = (
            f"{math.sqrt(mean_square(values, first, transform)):.3g}"
            for values in (*(field.values for field in fields), cleaned[-1])
        )
        unit = f" {first.unit}".rstrip()
        console.say(f"{first.name}: rms {', '.join(before)}{unit} in, {after}{unit} out")
    result = like.with_fields(cleaned)
    save_map(args, result, "ilc", transforms[like.spin], console)
    if args.figure:
        from torch_s2wav.cli._figures import map_figure

        with console.working("drawing"):
            save_figure(map_figure(result), args.figure, args.overwrite, console)


def _clean(ilc: SpinILC, maps: Tensor, mask: Tensor | None) -> Tensor:
    """The ILC of maps with holes. One linear filling serves all, so it adds no new component."""
    if mask is None:
        return ilc(maps)
    surface, axis = Surface(ilc.transform), -1 - len(ilc.grid.shape)
    seen = mask.unsqueeze(axis).to(maps.device)
    seen = (seen | ~seen.any(tuple(range(axis + 1, 0)), keepdim=True)).expand(maps.shape)
    result = ilc(surface.fill(maps, seen))
    if ilc.beams is None or ilc.output_beam is None or (ilc.beams == ilc.beams[0]).all():
        return result
    # A filling has no beam, so the channels' signals differ near holes, and the weights would use
    # that to cancel the signal. The result, through each beam, is a filling that agrees better.
    sharpest = np.abs([*ilc.beams, ilc.output_beam]).max(0).clip(min=np.finfo(float).tiny)
    response = 1 if ilc.response is None else ilc.response[:, None]
    gains = maps.real.new_tensor(response * ilc.beams / sharpest)
    analysis = ilc.transform.harmonic
    synthesis = analysis.inverse()
    for _ in range(_REFILLS):
        result = result.unsqueeze(axis)
        flm = analysis(result)
        signal = synthesis(flm * (gains - gains[:, -1:])[..., None])
        signal = signal + result * surface.spread(gains[:, -1])
        result = ilc(signal + surface.fill(maps - signal, seen))
    return result


def _flat(words: list[list[Any]] | None) -> list[Any] | None:
    """An option's values, which spaces or commas may separate."""
    return None if words is None else [value for word in words for value in word]


def _load_channels(args: Namespace, console: Console) -> list[SphereMap]:
    """The maps in one order and precision, each missing wherever any is, or the mask is zero."""
    like = load_map(Namespace(**vars(args) | {"maps": args.maps[:1]}), console)
    channels = [like, *(load_like(like, [path], args, console) for path in args.maps[1:])]
    for units in zip(*(sky.units for sky in channels), strict=True):
        stated = {unit.casefold(): unit for unit in units if unit}
        if args.response is None and not all(same_unit(a, b) for a in stated for b in stated):
            raise ValueError(
                f"the maps differ in units ({', '.join(stated.values())}); convert them, or give "
                "the signal's strength in each with --response"
            )
    missing = torch.stack([sky.data.isnan() for sky in channels]).any(0)
    if (mask := load_mask(args, like)) is not None:
        missing |= mask == 0
    if missing.flatten(1).all(1).any():
        raise ValueError("no pixel is both outside the mask and present in every map")
    return [
        dataclasses.replace(sky, data=sky.data.to(like.data).masked_fill(missing, math.nan))
        for sky in channels
    ]
