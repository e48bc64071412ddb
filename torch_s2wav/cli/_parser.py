"""The commands, their own options and their help."""

import argparse
import re
from typing import Any, NoReturn

from torch_s2wav._version import __version__
from torch_s2wav.cli._options import (
    add_figure,
    add_maps,
    add_mask,
    add_output,
    add_running,
    add_wavelets,
    assignment,
    number,
    several,
)

PROGRAM = "torch-s2wav"
_MAP_OUTPUT = "ends in .fits, .fits.gz, .npy, .npz, .nc, .png, .jpg, .webp or .tif"
_BEAM = "a Gaussian's FWHM in arcminutes, or a text file with a line 'b_l' or 'l b_l' from l = 0"
_PICTURE = "ends in .png, .pdf, .svg or .jpg"


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # By default argparse takes -1e-5 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message} (see {self.prog} --help)\n")


def _demo(parser: argparse.ArgumentParser) -> None:
    add_maps(parser, "*")
    add_output(parser, "the figure (default: demo.png, or demo-2.png if that exists, ...)", False)
    add = parser.add_argument
    add("--snr", type=number(float), default=11.0, help="of the noisy map, in dB (default: 11)")
    add("--seed", type=number(int, 0), default=0, help="of the noise and the simulated sky")
    add_wavelets(parser, L="128 for the simulated sky, else the paper's 512")


def _denoise(parser: argparse.ArgumentParser) -> None:
    add_maps(parser)
    add_output(parser, f"the denoised map; {_MAP_OUTPUT}")
    add_figure(parser, "the input, the result and what was removed")
    noise = parser.add_mutually_exclusive_group()
    noise.add_argument(
        "--sigma",
        type=several(number(float, 0)),
        metavar="S",
        help="the noise rms of one pixel of one component, in the map's units, or one for each "
        "field (I,P for an IQU map); default: that of the map's noise floor, if it shows one",
    )
    noise.add_argument(
        "--variance",
        type=several(str),
        metavar="A,B",
        help="the columns of MAP with each pixel's noise variance, one for each column denoised; "
        "with Q and U in two files, one name serves both",
    )
    noise.add_argument(
        "--noise-from",
        action="append",
        metavar="OTHER",
        help="a second map of the same sky with its own noise (another half or band), which gives "
        "the noise's level, spectrum and variation; repeat it if MAP is several files",
    )
    add = parser.add_argument
    add(
        "--method",
        choices=("hard", "soft", "garrote", "learned"),
        help="a threshold rule, or the pretrained network (default: hard, the paper's; but learned "
        "with --beam, --passes or --weights)",
    )
    add(
        "-k",
        type=number(float, 0),
        help="the threshold in noise levels (default: 3 for hard, 1 for soft, 1.5 for garrote); "
        "unless --band-limited, what it removes in excess of the noise's power is given back",
    )
    add(
        "--fit",
        type=number(int, 1),
        metavar="STEPS",
        help="with --method learned, first train on this map itself; 60 steps are typical",
    )
    add(
        "--passes",
        type=int,
        choices=(1, 2),
        help="of the pretrained network (default: 2, but 1 above L = 768 or with --band-limited)",
    )
    add(
        "--weights",
        action="append",
        metavar="FILE",
        help="your own LearnedDenoiser's state dict or Lightning checkpoint, for the fields of its "
        "spin; repeat it for another spin. It sets --method and -N",
    )
    add(
        "--beam",
        type=number(float, 0),
        metavar="ARCMIN",
        help="also undo a Gaussian beam of this full width at half maximum, as far as the noise "
        "allows",
    )
    add(
        "--band-limited",
        action="store_true",
        help="drop all that lies beyond the band-limit, as an -L below the default does, and "
        "estimate any noise from the degrees just below it",
    )
    add_mask(parser, "those pixels are not used, and are missing in the output")
    add_wavelets(parser)


def _convergence(parser: argparse.ArgumentParser) -> None:
    add_maps(parser, metavar="SHEAR", help="a file with both components, or a file for each")
    add_output(parser, "the mass map and its B-mode map; ends in .fits, .npy, .npz or .nc")
    add_figure(parser, "the two maps on one color scale")
    noise = parser.add_mutually_exclusive_group().add_argument
    noise(
        "--sigma",
        type=several(number(float, 0)),
        metavar="S",
        help="the noise rms of one pixel of one component (default: that of the B modes)",
    )
    noise(
        "--variance",
        type=several(str),
        metavar="A,B",
        help="the columns of SHEAR with each pixel's noise variance, one for each component",
    )
    parser.set_defaults(noise_from=None)
    add_mask(parser, "those pixels are not used, and are missing in the output")
    add = parser.add_argument_group(
        "signs",
        "g1 > 0 stretches an image east-west, and g2 > 0 from south-west to north-east; east is "
        "towards greater longitude",
    ).add_argument
    add("--flip-g1", action="store_true", help="the file has the other sign of g1")
    add("--flip-g2", action="store_true", help="the file has the other sign of g2")
    add_wavelets(parser)


def _analyze(parser: argparse.ArgumentParser) -> None:
    add_maps(parser)
    add_output(parser, "the coefficients; ends in .npz")
    parser.add_argument(
        "--band-limited", action="store_true", help="do not save what lies beyond the band-limit"
    )
    add_wavelets(parser)


def _synthesize(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("coefficients", metavar="COEFFS.npz", help="what analyze wrote")
    add_output(parser, f"the map; {_MAP_OUTPUT}")


def _eb(parser: argparse.ArgumentParser) -> None:
    add_maps(parser)
    add_output(parser, "E and B, or vorticity and divergence; ends in .fits, .npy, .npz or .nc")
    add_figure(parser, "the two maps")
    add_mask(parser, "a binary one is smoothed unless that costs half its mean square")
    add = parser.add_argument
    add(
        "--method",
        choices=("pure", "fit", "pseudo"),
        help="pure cancels the E that a mask leaks into B, and needs a taper; fit does so with "
        "none; pseudo lets it leak (default: pure, or fit if a taper would cost half the sky)",
    )
    add(
        "--taper",
        type=number(float, 0),
        metavar="DEGREES",
        help="the width over which a binary mask is smoothed, or 0 (default: about 1150/L)",
    )
    add("--by-scale", action="store_true", help="give coarser scales a wider taper")
    add(
        "--radius",
        type=number(float, 0),
        metavar="METRES",
        help="of the planet, for a wind (default: the file's earth_radius, or 6371200); a vector "
        "that is no speed gets its unit per metre",
    )
    add_wavelets(parser)


def _spectrum(parser: argparse.ArgumentParser) -> None:
    add_maps(parser)
    add_output(parser, "the table of C_l; ends in .csv")
    add_figure(parser, "the spectra")
    add_mask(parser, "binary or smooth, it is used as it is")
    add = parser.add_argument
    add(
        "--bin",
        type=several(number(int, 1)),
        default=[8],
        metavar="WIDTH",
        help="the multipoles in a bin, counted from l = 2 (default: 8); or the edges, as 2,10,30",
    )
    add(
        "--taper",
        type=number(float, 0),
        default=0.0,
        metavar="DEGREES",
        help="smooth the mask's edges over this width, for a steep spectrum (default: 0)",
    )
    add("--cross", nargs="+", metavar="OTHER", help="a second map of the sky, for cross spectra")
    add("--beam", metavar="ARCMIN", help=f"to divide out: {_BEAM}")
    add("--cross-beam", metavar="ARCMIN", help="that of OTHER, if it differs")
    add("--pixel-window", action="store_true", help="divide out the window of HEALPix pixels")
    add("-L", "--L", type=number(int, 1), help="where the bins end (default: the grid's limit)")


def _ilc(parser: argparse.ArgumentParser) -> None:
    add_maps(parser, help="one file for each frequency, all with the same fields")
    add_output(parser, f"the cleaned map; {_MAP_OUTPUT}")
    add_figure(parser, "the result")
    add_mask(parser, "those pixels, and any that a map lacks, are filled smoothly and left missing")
    add, numbers = parser.add_argument, several(number(float))
    add("--beams", nargs="+", type=several(str), metavar="ARCMIN", help=f"for each map, {_BEAM}")
    add("--output-beam", metavar="ARCMIN", help="the result's (default: the narrowest of --beams)")
    add(
        "--response",
        nargs="+",
        type=numbers,
        metavar="A",
        help="the signal's strength in each map (default: 1, the CMB in thermodynamic units)",
    )
    add(
        "--null",
        nargs="+",
        type=numbers,
        action="append",
        default=[],
        metavar="B",
        help="the strength in each map of a component to remove exactly; may be repeated",
    )
    add(
        "--modes",
        type=number(float, 1),
        default=200,
        help="in a window: fewer follow foregrounds better, and lose more signal (default: 200)",
    )
    add_wavelets(parser, N=1)


def _resample(parser: argparse.ArgumentParser) -> None:
    add_maps(parser)
    add_output(parser, f"the map on the new grid; {_MAP_OUTPUT}")
    target = parser.add_mutually_exclusive_group(required=True).add_argument
    target("--like", metavar="OTHER", help="the grid and order of this file's maps")
    target("--nside", type=number(int, 1), metavar="N", help="HEALPix, NESTED if the input is")
    target("--shape", type=number(int, 2), nargs=2, metavar=("NLAT", "NLON"), help="see --grid")
    add = parser.add_argument
    add(
        "--grid",
        choices=("equiangular", "equirectangular", "gl", "mw", "mwss", "dh"),
        help="of --shape (default: equiangular, with poles, for odd NLAT; else equirectangular), "
        "or of a bare array after --like",
    )
    add(
        "--method",
        choices=("harmonic", "average", "mask"),
        help="default: mask for zeros and ones; average, over each new cell, for a smooth mask or "
        "a picture made smaller; else harmonic, which on a finer grid carries the detail beyond "
        "the harmonics over cell by cell. A pair is averaged part by part",
    )
    add(
        "--threshold",
        type=number(float, 0),
        metavar="FRACTION",
        help="how much of a new cell of a mask must be good (default: 0.5; 1 keeps every hole)",
    )


def _plot(parser: argparse.ArgumentParser) -> None:
    add_maps(parser, metavar="FILE")
    add_output(parser, f"the picture, of up to 12 fields; {_PICTURE}")
    add = parser.add_argument
    add("--projection", choices=("mollweide", "orthographic"), default="mollweide")
    add(
        "--center",
        type=number(float),
        nargs=2,
        metavar=("LON", "LAT"),
        help="the middle of the picture, in degrees",
    )
    add(
        "--east",
        choices=("left", "right"),
        help="default: right for images, NetCDF and GRIB, as for a planet; else left, for the sky",
    )
    add(
        "--time",
        help="a date or its start, such as 2020-07; or a position, counted from 0 (default: the "
        "first with data)",
    )
    add("--level", help="its value, with pressures in hPa; or a position, counted from 0")
    add(
        "--select",
        type=assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="likewise for any other coordinate, such as number=3",
    )
    add(
        "--range",
        type=number(float),
        nargs=2,
        action="append",
        default=[],
        metavar=("MIN", "MAX"),
        help="of the color scale; give it once, or once for each field",
    )
    add("--cmap", help="a Matplotlib color map")


# Each command is run by the module of its name: what it does, its options, and examples.
_COMMANDS = {
    "demo": (
        "run the paper's denoising experiment on a simulated sky, or on your maps",
        _demo,
        ["", "Q.fits U.fits -o wmap.png"],
    ),
    "denoise": (
        "remove noise from a map",
        _denoise,
        [
            "map.fits -o clean.fits --figure clean.png",
            "Q.fits U.fits -o clean.fits --sigma 0.02 --method learned",
            "panorama.jpg -o clean.jpg --sigma 10",
        ],
    ),
    "analyze": (
        "save a map's wavelet coefficients",
        _analyze,
        ["map.fits -o coeffs.npz", "Q.fits U.fits -o coeffs.npz -L 128 -N 5"],
    ),
    "synthesize": ("rebuild a map from its coefficients", _synthesize, ["coeffs.npz -o map.fits"]),
    "eb": (
        "separate polarization into E and B, or a wind into vorticity and divergence",
        _eb,
        [
            "iqu.fits -o eb.fits --mask galaxy.fits",
            "Q.fits U.fits -o eb.fits --figure eb.png",
            "wind.nc -o vorticity.nc",
        ],
    ),
    "spectrum": (
        "estimate power spectra, through a mask",
        _spectrum,
        [
            "iqu.fits --mask galaxy.fits -o cl.csv --figure cl.png",
            "60.fits --cross 90.fits --beam 21 --cross-beam 13 --pixel-window --bin 16 -o cl.csv",
        ],
    ),
    "ilc": (
        "clean foregrounds from maps at several frequencies",
        _ilc,
        [
            "40.fits 60.fits 90.fits -o cmb.fits --beams 31 21 13 --mask galaxy.fits",
            "40.fits 60.fits 90.fits -o cmb.fits --null 1 0.31 0.1",
        ],
    ),
    "convergence": (
        "make a mass map from weak-lensing shear",
        _convergence,
        [
            "shear.fits -o kappa.fits --figure kappa.png",
            "g1.fits g2.fits -o kappa.fits --mask survey.fits --sigma 0.01 --flip-g2",
        ],
    ),
    "resample": (
        "put a map or a mask on another grid",
        _resample,
        [
            "mask.fits -o small.fits --like map.fits",
            "iqu.fits -o iqu128.fits --nside 128",
            "forecast.grib -o forecast.nc --shape 181 360",
        ],
    ),
    "plot": (
        "draw a map, or a sheet of coefficients",
        _plot,
        [
            "map.fits -o map.png",
            "coeffs.npz -o sheet.png",
            "era5.grib -o t850.png --columns t --level 850 --time 2017-01-02",
            "earth.nc -o globe.png --projection orthographic --center 20 45",
        ],
    ),
    "check": (
        "test and time every back end on a device, and print a report",
        lambda parser: None,
        ["--device cuda"],
    ),
}


def build_parser() -> argparse.ArgumentParser:
    first = [f"{name} {examples[0]}" for name, (*_, examples) in _COMMANDS.items()]
    parser = _Parser(
        prog=PROGRAM,
        description="Directional spin wavelets on the sphere.",
        epilog=f"{_examples(first)}\n\n`{PROGRAM} COMMAND --help` lists a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, (summary, add_options, examples) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=_examples([f"{name} {example}" for example in examples]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # so that a new option never breaks a script
        )
        add_options(command)
        add_running(command)
    return parser


def _examples(lines: list[str]) -> str:
    return "\n".join(["examples:", *(f"  {PROGRAM} {line}".rstrip() for line in lines)])
