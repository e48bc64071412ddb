"""The bias of `MaskedSpectra` in healpy's simulations through a HEALPix mask, and its cost."""

import argparse
import time
from pathlib import Path

import healpy
import numpy as np
import torch

import torch_s2wav as s2w
from benchmarks._measure import best_times, machine, print_header, print_row


def layer(mask: np.ndarray) -> s2w.MaskedSpectra:
    nside = healpy.npix2nside(len(mask))
    transform = s2w.SphericalHarmonicTransform(3 * nside, spin=2, sampling="healpix", nside=nside)
    return s2w.MaskedSpectra(transform, torch.as_tensor(mask))


def bias(mask: np.ndarray, count: int) -> None:
    spectra, nside = layer(mask), healpy.npix2nside(len(mask))
    l = np.arange(3 * nside)
    tt = (l >= 2) / (1.0 + l) ** 2
    truth = {"TT": tt, "EE": tt / 4, "BB": tt / 100, "TE": tt / 4, "EB": 0 * tt, "TB": 0 * tt}
    np.random.seed(0)
    skies = [healpy.synfast(list(truth.values())[:4], nside, new=True) for _ in range(count)]
    t, q, u = torch.as_tensor(np.array(skies)).unbind(1)
    p, edges = torch.complex(q, u), np.array(spectra.edges)
    print(f"The mean of {count} skies less the truth, in standard errors, in {len(edges) - 1} bins")
    print_header("spectrum", "rms", "largest")
    for key, found in (spectra(t) | spectra(p) | spectra(t, p)).items():
        means = np.add.reduceat(truth[key][: edges[-1]], edges[:-1]) / np.diff(edges)
        z = (found.mean(0) - torch.as_tensor(means)) / found.std(0) * count**0.5
        print_row([key, f"{z.square().mean().sqrt():.1f}", f"{z.abs().max():.1f}"])


def aliasing(mask: np.ndarray, count: int) -> None:
    """White noise in pixels, whose power goes on beyond the grid's band-limit."""
    spectra, truth = layer(mask), 4 * np.pi / len(mask)
    torch.manual_seed(0)
    batches = (torch.randn(100, len(mask)) for _ in range(-(-count // 100)))
    excess = torch.cat([spectra(noise)["TT"] for noise in batches]) / truth - 1
    print(f"The excess of TT in {len(excess)} maps of white pixel noise")
    print_header("l", "excess", "standard error")
    errors = excess.std(0) / len(excess) ** 0.5
    for l, mean, error in zip(spectra.ell, excess.mean(0), errors, strict=True):
        print_row([f"{l:g}", f"{mean:+.1%}", f"{error:.1%}"])


def cost(mask: np.ndarray) -> None:
    start = time.perf_counter()
    spectra = layer(mask)
    print(f"{machine()}\nset-up: {time.perf_counter() - start:.1f} s")
    sky = torch.randn(3, len(mask), dtype=torch.float64)
    t, p = sky[0], torch.complex(sky[1], sky[2])
    times = best_times(
        {
            "TT, EE, BB and EB": lambda: spectra(t) | spectra(p),
            "healpy's anafast, iter=0": lambda: healpy.anafast(sky.numpy() * mask, iter=0),
        },
        seconds=0,
        rounds=2,
    )
    print(", ".join(f"{name}: {seconds:.2f} s" for name, seconds in times.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mask", type=Path)
    parser.add_argument("--skies", type=int, default=200)
    parser.add_argument("--nside", type=int, default=512, help="at which to take times")
    options = parser.parse_args()

    mask = healpy.read_map(options.mask, dtype=float)
    bias(mask, options.skies)
    aliasing(mask, 10 * options.skies)
    cost(healpy.ud_grade(mask, options.nside))


if __name__ == "__main__":
    main()
