"""E/B separation by a fit, against the pseudo estimator, through a binary HEALPix mask.

Noise is white, and relative to the sky's rms.
"""

import argparse
from pathlib import Path

import healpy
import torch
from torch import Tensor

import torch_s2wav as s2w
from benchmarks._measure import print_header, print_row


def sky(nside: int, L: int, slope: float, count: int) -> Tensor:
    """E modes with C_l = (l+1)^−slope and unit rms. Beyond the grid's limit, pixel averages."""
    fine = nside if 3 * nside >= L else 4 * nside
    spectrum = (torch.arange(L, dtype=torch.float64) + 1) ** -slope
    modes = s2w.gaussian_harmonics(spectrum, reality=True, batch=count, seed=0)
    p = s2w.EBToQU(L, sampling="healpix", nside=fine, nest=True)(modes, 0 * modes)
    p = p.view(count, 12 * nside**2, -1).mean(-1)
    return p / p.abs().square().mean().sqrt()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mask", type=Path)
    parser.add_argument("--skies", type=int, default=8)
    options = parser.parse_args()

    mask = torch.as_tensor(healpy.read_map(options.mask, dtype=float, nest=True))
    nside = healpy.npix2nside(len(mask))
    L = 2 * nside
    transform = s2w.WaveletTransform(L, spin=2, sampling="healpix", nside=nside, nest=True)
    fit, pseudo = (s2w.EBSeparation(transform, mask, method) for method in ("fit", "pseudo"))
    torch.manual_seed(0)
    red = sky(nside, L, 2, options.skies)
    noise = torch.randn_like(red)
    skies = {
        "E, C_l ∝ l⁻², below L": red,
        "E, flat, below L": sky(nside, L, 0, options.skies),
        "E, l⁻², to 3 nside": sky(nside, 3 * nside, 2, options.skies),
        "E, l⁻², to 8 nside": sky(nside, 8 * nside, 2, options.skies),
        "E, flat, to 8 nside": sky(nside, 8 * nside, 0, options.skies),
        "E, l⁻², below L, 1% noise": red + 0.01 * noise,
        "E, l⁻², below L, 10% noise": red + 0.1 * noise,
        "noise": noise,
        "B, l⁻², below L": 1j * red,
    }
    print(f"The pseudo B's power over the fit's, at nside {nside} and L = {L}.")
    bands = [(2, L // 8), (L // 8, L // 2), (L // 2, L)]
    print_header("sky", *(f"{start} ≤ l < {stop}" for start, stop in bands))
    for name, p in skies.items():
        before, after = (each(p)[1].abs().square().sum((0, 2)) for each in (pseudo, fit))
        print_row([name, *(f"{before[a:b].sum() / after[a:b].sum():.3g}" for a, b in bands)])


if __name__ == "__main__":
    main()
