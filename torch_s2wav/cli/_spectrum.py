"""`torch-s2wav spectrum`: binned power spectra, with the mask's coupling removed."""

import csv
import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_s2wav.cli._channels import load_like, read_beam
from torch_s2wav.cli._console import Console
from torch_s2wav.cli._inputs import device_of, load_map, load_mask
from torch_s2wav.cli._outputs import check_outputs, save_figure
from torch_s2wav.io import Field, SphereMap, atomic_write, batch_axes
from torch_s2wav.ops import widest
from torch_s2wav.polarization import MaskedSpectra, apodize_mask
from torch_s2wav.transforms import WaveletTransform

_ORDER = ("TT", "EE", "BB", "TE", "TB", "EB", "ET", "BT", "BE")


def run(args: Namespace, console: Console) -> None:
    if Path(args.output).suffix.lower() != ".csv":
        raise ValueError(f"the table's name must end in .csv, got {args.output}")
    if args.cross_beam is not None and not args.cross:
        raise ValueError("--cross-beam is the beam of the map after --cross; give both")
    if args.taper > 180:
        raise ValueError(f"--taper must be at most 180 degrees, got {args.taper:g}")
    check_outputs(args)
    device = device_of(args)
    sky = load_map(args, console)
    other = load_like(sky, args.cross, args, console) if args.cross else None
    layer_for = _layers(sky, args, device, console)

    def values(field: Field) -> Tensor:
        precision = widest(device)
        return field.values.to(device, precision.to_complex() if field.spin else precision)

    columns: dict[str, np.ndarray] = {}
    units: dict[str, str] = {}
    for label, f, g in _pairs(sky, other):
        seen, present = _observed([f] if g is None else [f, g], sky)
        layer = layer_for(seen)
        with console.working("estimating"):
            found = layer(values(f), None if g is None else values(g))
        if other is None and g is None:
            power = (found["EE"] + found["BB"] if f.spin else found["TT"]).cpu()[present].mean(0)
            (bins,) = layer._swamped(power.numpy()).nonzero()
            if len(bins) > max(2, len(power) / 4):  # the neighbours of a peak are beyond help
                console.warn(
                    f"in {len(bins)} of {len(power)} bins, between l = {layer.edges[bins[0]]} and "
                    f"{layer.edges[bins[-1] + 1] - 1}, the mask's edges bring in far more of "
                    f"{f.name} than belongs there, so those bins are noisy; give a wider --taper, "
                    "or, if many holes leave no room for one, discard them"
                )
        for key, spectrum in found.items():
            name = key if label is None else label if key == "TT" else f"{label} {key}"
            columns[name] = spectrum.cpu().where(present[..., None], math.nan).numpy()
            units[name] = _product(f.unit, (g or f).unit)
    columns = {name: columns[name] for name in (*_ORDER, *columns) if name in columns}

    edges = np.array(layer.edges)
    console.say(
        f"{', '.join(columns)}: C_l in {len(edges) - 1} bins from l = {edges[0]} to {edges[-1] - 1}"
    )
    _write_table(args, sky, edges, columns)
    console.say(f"wrote {args.output}")
    if args.figure:
        from torch_s2wav.cli._spectrum_figure import spectrum_figure

        with console.working("drawing"):
            figure = spectrum_figure(edges, columns, units, sky.grid.nside)
            save_figure(figure, args.figure, args.overwrite, console)


def _layers(
    sky: SphereMap, args: Namespace, device: torch.device, console: Console
) -> Callable[[Tensor], MaskedSpectra]:
    """A function from the observed pixels to a layer, which is built once for each such set."""
    L, given = args.L or sky.grid.max_L, load_mask(args, sky)
    transform = WaveletTransform(L, spin=sky.spin, device=device, **sky.grid.arguments)
    options = {
        "bins": args.bin[0] if len(args.bin) == 1 else args.bin,
        "beam": read_beam(args.beam, "--beam", L),
        "other_beam": read_beam(args.cross_beam, "--cross-beam", L),
        "pixel_window": args.pixel_window,
    }
    built: list[tuple[Tensor, MaskedSpectra]] = []

    def layer_for(seen: Tensor) -> MaskedSpectra:
        for known, layer in built:
            if torch.equal(known, seen):
                return layer
        mask = seen if given is None else seen * given
        if not mask.any():
            raise ValueError("no pixel is both outside the mask and present in every map")
        if args.taper:
            mask = mask * apodize_mask(mask, transform, math.radians(args.taper))
        area = float((sky.grid.weights() * (mask / mask.max()) ** 2).sum() / (4 * math.pi))
        console.say(f"sky fraction {area:.3g}")
        with console.working("undoing the mask's coupling"):
            built.append((seen, MaskedSpectra(transform, mask, **options)))
        return built[-1][1]

    return layer_for


def _pairs(
    sky: SphereMap, other: SphereMap | None
) -> Iterator[tuple[str | None, Field, Field | None]]:
    """Each field with its like, and each scalar with the spin field. Several scalars get labels."""
    first = sky.fields()
    second = first if other is None else other.fields()
    several = sky.spins.count(0) > 1
    for f, g in zip(first, second, strict=True):
        label = f.name if several and not f.spin else None
        yield label, f, None if other is None else g
        if sky.spin and not f.spin:
            yield label, f, second[-1]
            if other is not None:
                yield label, first[-1], g


def _observed(fields: list[Field], sky: SphereMap) -> tuple[Tensor, Tensor]:
    """The pixels that every map has, and which maps of a batch are not missing altogether."""
    seen = torch.ones(fields[0].values.shape, dtype=torch.bool)
    for field in fields:
        seen = seen if field.mask is None else seen & field.mask
    maps = seen.reshape(-1, *sky.grid.shape)
    present = maps.flatten(1).any(1)
    return maps[present].all(0) & present.any(), present.reshape(sky.batch_shape)


def _product(first: str, second: str) -> str:
    first, second = (
        unit if unit.isalpha() or not unit else f"({unit})" for unit in (first, second)
    )
    return f"{first}²" if first and first == second else f"{first} {second}".strip()


def _write_table(
    args: Namespace, sky: SphereMap, edges: np.ndarray, columns: dict[str, np.ndarray]
) -> None:
    """A row for each bin of each map, after the map's time, level and so on."""
    axes = batch_axes(sky)
    with (
        atomic_write(args.output, args.overwrite) as scratch,
        open(scratch, "w", encoding="utf-8", newline="") as file,
    ):
        table = csv.writer(file, lineterminator="\n")
        table.writerow([*(a.name for a in axes if a.size > 1), "ell", "l_min", "l_max", *columns])
        for *index, i in np.ndindex(*sky.batch_shape, len(edges) - 1):
            labels = [
                k if axis.values is None else axis.values[k]
                for axis, k in zip(axes, index, strict=True)
                if axis.size > 1
            ]
            low, high = edges[i], edges[i + 1] - 1
            spectra = [column[(*index, i)] for column in columns.values()]
            table.writerow([*labels, (low + high) / 2, low, high, *spectra])
