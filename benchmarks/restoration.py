"""Output SNR of deconvolution and of mass maps, as the tables in docs/restoration.md.

    python -m benchmarks.restoration --data FOLDER

FOLDER holds S2LET's Earth, s2scat's large-scale structure and WMAP's mask. The clean maps serve
for scoring, for the Wiener filter's spectrum, and to choose Kaiser–Squires' smoothing.

The shear's noise is white in the harmonics below L, or independent with one variance in every MW
pixel; its rms modulus over the sphere is 1 or 2 times the shear's. Maps are scored where observed.
Kaiser–Squires and "Wiener" see zeros in the holes. "Exact Wiener" also knows the mask and each
pixel's noise, and "Wiener with no holes" sees the data that the mask hides: they are bounds.
"""

import argparse
import itertools
import math
import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import torch
from torch import Tensor

import torch_s2wav as s2w
from benchmarks._measure import print_header, print_row
from benchmarks.denoising import harmonics
from torch_s2wav.cli import main as run_command
from torch_s2wav.fields import power_spectrum
from torch_s2wav.restoration import Beam, Restorer, Shear
from torch_s2wav.transforms import WaveletTransform, conjugate_harmonics


def score(
    clean: Tensor, maps: Tensor, transform: WaveletTransform, mask: Tensor | int = 1
) -> float:
    return s2w.snr(clean * mask, maps * mask, transform).mean().item()


def filtered(flm: Tensor, gain: Tensor, transform: WaveletTransform) -> Tensor:
    return transform.harmonic.inverse()(flm * gain.float()[..., None])


def beam(data: Path, draws: int) -> None:
    flm = harmonics(128, data / "earth_tomo_mw_128.fits")
    transform = WaveletTransform(128, N=4, reality=True)
    clean, spectrum = transform.harmonic.inverse()(flm), power_spectrum(flm)
    operator = Beam(transform, math.radians(4))
    restorer, b = Restorer(s2w.LearnedDenoiser.pretrained(transform), operator), operator.transfer
    print_header("Noise below the blurred map", "Input", "Wiener", "`Restorer`", "Gain")
    for decibels in (10, 20, 30):
        blurred = operator(clean).expand(draws, -1, -1)
        noisy, sigma = s2w.add_noise(blurred, transform, decibels, seed=0)
        gain = spectrum * b / (spectrum * b**2 + sigma[:, None] ** 2)
        maps = noisy, filtered(transform.harmonic(noisy), gain, transform), restorer(noisy, sigma)
        scores = [score(clean, x, transform) for x in maps]
        print_row(
            [f"{decibels} dB", *(f"{x:.2f}" for x in scores), f"{scores[2] - scores[1]:+.2f}"]
        )


def masks(data: Path, transform: WaveletTransform) -> dict[str, Tensor]:
    theta, phi = (x.numpy() for x in torch.broadcast_tensors(*transform.grid.coordinates()))
    theta = theta.clip(0, math.pi)
    wmap = hp.read_map(data / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits")
    # A cap of 8,400 square degrees, with 600 holes of 0.4° to 1° radius in it.
    survey, rng = np.zeros(12 * 256**2, bool), np.random.default_rng(0)
    cap = hp.query_disc(256, hp.ang2vec(2.2, 1.0), math.radians(54))
    survey[cap] = True
    for centre, radius in zip(rng.choice(cap, 600), rng.uniform(0.4, 1, 600), strict=True):
        survey[hp.query_disc(256, hp.pix2vec(256, centre), math.radians(radius))] = False
    return {
        "all": torch.ones(transform.grid.shape, dtype=torch.bool),
        "WMAP's mask": torch.tensor(wmap[hp.ang2pix(32, theta, phi)] > 0),
        "survey": torch.tensor(survey[hp.ang2pix(256, theta, phi)]),
    }


def exact_wiener(gamma: Tensor, weights: Tensor, spectrum: Tensor, shear: Shear) -> Tensor:
    """The best linear estimate, given the inverse variance of each component of each pixel."""
    root, t = spectrum.sqrt()[:, None], shear.transfer.float()[:, None]

    def back(maps: Tensor) -> Tensor:
        glm = shear.synthesis.adjoint(weights * maps)
        return root * t * (glm + conjugate_harmonics(glm)) / 2

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum((-2, -1), keepdim=True) + 1e-30

    stiffness = 1 + (root * t) ** 2 * weights.sum() / (4 * math.pi)
    residual = back(gamma)
    x, direction = torch.zeros_like(residual), residual / stiffness
    for _ in range(30):
        image = direction + back(shear.synthesis(root * t * direction))
        size = dot(residual, residual / stiffness)
        step = size / dot(direction, image)
        x, residual = x + step * direction, residual - step * image
        direction = residual / stiffness + dot(residual, residual / stiffness) / size * direction
    return shear.analysis.inverse()(root * x)


def command(gamma: Tensor, mask: Tensor) -> Tensor:
    """`convergence` with no options, so it measures the noise itself."""
    results = []
    with tempfile.TemporaryDirectory() as folder:
        source, target = f"{folder}/shear.npz", f"{folder}/kappa.npz"
        for each in gamma.masked_fill(~mask, math.nan):
            np.savez(source, GAMMA1=each.real, GAMMA2=each.imag)
            if run_command(["convergence", source, "-o", target, "--overwrite", "-q"]):
                raise SystemExit(1)
            results.append(torch.tensor(np.load(target)["KAPPA"]).nan_to_num())
    return torch.stack(results)


def lensing(data: Path, draws: int) -> None:
    transform = WaveletTransform(256, N=4, reality=True)
    l = torch.arange(256)
    flm = harmonics(256, data / "target_map_lss.npy") * (l >= 2)[:, None]
    clean, spectrum = transform.harmonic.inverse()(flm), power_spectrum(flm)
    shear, skies = Shear(transform), masks(data, transform)
    restorer, t = Restorer(s2w.LearnedDenoiser.pretrained(transform), shear), shear.transfer
    gamma, area = shear(clean).expand(draws, -1, -1), transform.grid.weights().abs().float()
    beams = [Beam(transform, math.radians(x / 10)).transfer for x in range(0, 40, 2)]
    columns = "Kaiser–Squires", "Wiener", "Exact Wiener", "`Restorer`", "`convergence`"
    print_header("Noise", "Noise / rms", "Sky", *columns, "Wiener with no holes")
    for kind, ratio in itertools.product(("harmonics", "pixels"), (1, 2)):
        noise: dict[str, Any]
        if kind == "harmonics":
            noisy, sigma = s2w.add_noise(gamma, shear.synthesis, -20 * math.log10(ratio), seed=0)
            power, noise = sigma[0] ** 2 / 2, {"sigma": sigma}
            weights = area / power
        else:
            variance = ratio**2 * float((gamma[0].abs() ** 2 * area).sum() / area.sum()) / 2
            draw = torch.randn(2, *gamma.shape, generator=torch.Generator().manual_seed(0))
            noisy, noise = gamma + variance**0.5 * torch.complex(*draw), {"variance": variance}
            power, weights = variance * (area**2).sum() / area.sum(), torch.tensor(1 / variance)
        wiener = spectrum * t**2 / (spectrum * t**2 + power)
        whole = filtered(transform.harmonic(shear.kaiser_squires(noisy).real), wiener, transform)
        for name in skies if kind == "harmonics" else ("all", "WMAP's mask"):
            where = skies[name]
            plain = transform.harmonic(shear.kaiser_squires(noisy * where).real)
            smoothed = (filtered(plain, b, transform) for b in beams)
            maps = [
                max(smoothed, key=partial(score, clean, transform=transform, mask=where)),
                filtered(plain, wiener, transform),
                exact_wiener(noisy, weights * where, spectrum, shear),
                restorer(noisy, mask=None if where.all() else where, **noise),
                command(noisy, where),
                whole,
            ]
            scores = (f"{score(clean, x, transform, where):.2f}" for x in maps)
            print_row([kind, ratio, name, *scores])


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("TORCH_S2WAV_DATA")
    parser.add_argument("--data", type=Path, default=default, required=default is None)
    parser.add_argument("--draws", type=int, default=2, help="noise draws to average")
    options = parser.parse_args()
    beam(options.data, options.draws)
    print()
    lensing(options.data, options.draws)


if __name__ == "__main__":
    main()
