"""`torch-s2wav eb` on a wind or a current, whose E and B are its divergence and vorticity."""

import dataclasses
import math
from argparse import Namespace

import torch

from torch_s2wav.cli._band_limit import report_band_limit
from torch_s2wav.cli._console import Console
from torch_s2wav.cli._inputs import harmonics_of, load_mask, wavelet_transform
from torch_s2wav.cli._outputs import save_map
from torch_s2wav.io import SphereMap, check_writable, earth_radius, speed, with_columns
from torch_s2wav.transforms import lower_spin

_EARTH_RADIUS = 6.3712e6  # metres


def vorticity_and_divergence(sky: SphereMap, args: Namespace, console: Console) -> SphereMap:
    """Compute and save them, from a map that holds only the two parts of the vector."""
    if args.method or args.taper or args.by_scale:
        raise ValueError(
            "--method, --taper and --by-scale are for Q and U; a wind's holes are filled instead"
        )
    if (args.N, args.J_min, args.lam, args.tiling) != (None, 0, 2, "s2dw"):
        console.warn("-N, --J-min, --lam and --tiling have no effect: a wind needs no wavelets")
    if args.radius == 0:
        raise ValueError("--radius must be above 0")
    if sky.frame is None and not sky.layout.get("complex"):  # bare arrays, given as u and v
        sky = dataclasses.replace(sky, frame="geographic")
    missing = sky.data.isnan().any(0)
    if (mask := load_mask(args, sky)) is not None:
        missing = missing | (mask == 0)
    sky = dataclasses.replace(sky, data=sky.data.masked_fill(missing, math.nan))
    radius = args.radius or earth_radius(sky) or _EARTH_RADIUS
    given = sky.units[-1] or "m/s"
    factor, unit = (speed(given) or 1) / radius, "s-1" if speed(given) else f"{given} m-1"
    columns = {
        "vorticity": {"long_name": "relative vorticity", "units": unit},
        "divergence": {"long_name": "divergence", "units": unit},
    }
    like = with_columns(sky, columns)
    check_writable(args.output, like, args.overwrite)

    # In double precision: a derivative multiplies rounding error by the degree.
    (field,) = dataclasses.replace(sky, data=sky.data.double()).fields()
    L = args.L or sky.grid.max_L
    transform = wavelet_transform(args, L, 1, torch.float64, **sky.grid.arguments)
    with console.working("differentiating"):
        scalar = transform.harmonic.replace(spin=0).inverse()
        flm = harmonics_of(field, transform)
        derivative = scalar(-lower_spin(flm, 1)).cpu() * factor
        report_band_limit(field, flm, transform, console)
    result = like.with_fields([derivative.imag, derivative.real])
    area = sky.grid.weights().abs() * ~missing
    curl, div = (math.sqrt((x.double() ** 2 * area).nansum() / area.sum()) for x in result.data)
    assumed = "" if sky.units[-1] else ", taken to be in m/s"
    console.say(
        f"{field.name}{assumed}, on a sphere of radius {radius:.7g} m, L = {L}: rms of vorticity "
        f"{curl:.3g}, of divergence {div:.3g} {unit}"
    )
    if field.mask is not None and (missing.flatten(-len(sky.grid.shape)).float().std(-1) > 0).any():
        console.warn("missing cells were filled smoothly, so derivatives beside them are rough")
    save_map(args, result, "eb", transform, console)
    return result
