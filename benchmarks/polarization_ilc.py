"""SpinILC on simulated skies: residual power beside one global ILC, and the ILC bias.

The residual is the power of the estimate minus the CMB, over that of the global ILC. The bias is
the cross power of that difference with the CMB, over the CMB's power. `simulate` has the skies.
"""

import argparse
import math
from collections.abc import Sequence

import torch
from torch import Tensor

import torch_s2wav as s2w
from benchmarks._measure import print_header, print_row

FREQUENCIES = (30, 70, 100, 143, 353)  # GHz


def simulate(
    transform: s2w.WaveletTransform,
    seed: int,
    frequencies: Sequence[float] = FREQUENCIES,
    dust_rms: float = 3.0,
) -> tuple[Tensor, Tensor]:
    """The CMB, and what else each channel holds: synchrotron, dust and white noise.

    The CMB has C_l ∝ 1/(l + 10)² and unit rms, and each channel's noise has rms 0.1. At 100 GHz
    the dust has `dust_rms` and the synchrotron 0.3 of that, both gathered in a galactic plane.
    Their spectral indices, 1.6 ± 0.2 and −3 ± 0.2, are Gaussian fields with C_l ∝ (l + 1)⁻³.
    """
    generator = torch.Generator().manual_seed(seed)
    transform = transform.replace(dtype=torch.float64)
    l = torch.arange(transform.L, dtype=torch.float64)
    synthesis = transform.harmonic.inverse()

    def gaussian(spectrum: Tensor, count: int, on: s2w.InverseSphericalHarmonicTransform) -> Tensor:
        spectrum = spectrum * (l >= max(1, abs(on.spin)))
        spectrum = spectrum * 4 * math.pi / ((2 * l + 1) * spectrum).sum()
        kind = {"spin": on.spin, "reality": on.reality}
        return on(s2w.gaussian_harmonics(spectrum, batch=count, seed=generator, **kind))  # type: ignore[arg-type]

    (cmb,) = gaussian((l + 10) ** -2, 1, synthesis)
    synchrotron, dust = s2w.simulate_sky(transform, batch=2, seed=generator, plane=1)
    indices = 0.2 * gaussian((l + 1) ** -3, 2, synthesis.replace(spin=0, reality=True))
    indices[0] -= 3
    indices[1] += 1.6
    rest = []
    for frequency in frequencies:
        x = frequency / 56.8  # hν/kT of the CMB
        to_thermodynamic = (math.sinh(x / 2) / x * 1.761 / math.sinh(1.761 / 2)) ** 2
        ratios = (frequency / 100) ** indices
        emission = 0.3 * synchrotron * ratios[0] + dust * ratios[1]
        rest.append(dust_rms * to_thermodynamic * emission)
    band_limited = synthesis(transform.harmonic(torch.stack(rest)))
    return cmb, band_limited + 0.1 * gaussian(torch.ones_like(l), len(rest), synthesis)


def global_ilc(flm: Tensor) -> Tensor:
    """The channels' harmonics combined by one complex weight each, for all scales and places."""
    x = flm.flatten(1)
    weights = torch.linalg.solve(x @ x.mH, torch.ones(len(x), dtype=x.dtype)).conj()
    return torch.tensordot(weights / weights.sum(), flm, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--L", type=int, default=128)
    parser.add_argument("--N", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--modes", type=int, nargs="+", default=[200, 1000])
    parser.add_argument("--skies", type=int, default=4)
    parser.add_argument("--spin", type=int, default=2)
    parser.add_argument("--frequencies", type=float, nargs="+", default=FREQUENCIES, help="in GHz")
    parser.add_argument("--dust", type=float, default=3.0, help="rms at 100 GHz, over the CMB's")
    options = parser.parse_args()

    L, spin = options.L, options.spin
    base = s2w.WaveletTransform(L, spin=spin, reality=spin == 0)
    pairs = [
        simulate(base, seed, options.frequencies, options.dust) for seed in range(options.skies)
    ]
    maps = torch.stack([cmb + rest for cmb, rest in pairs])
    truth = base.harmonic(torch.stack([cmb for cmb, _ in pairs]))
    baseline = torch.stack([global_ilc(flm) for flm in base.harmonic(maps)])
    baseline_power = (baseline - truth).abs().square().sum((1, 2))
    relative = baseline_power.sum() / truth.abs().square().sum()
    print(f"global ILC: residual / CMB power {relative:.3f}")

    bands = [(2, L // 8), (L // 8, L // 2), (L // 2, L)]
    biases = [f"bias, {start} ≤ l < {stop}" for start, stop in bands]
    print_header("N", "modes", "residual / global's", *biases, "−(C−1)/modes", "max abs(Σw − 1)")
    for N in options.N:
        for modes in options.modes:
            ilc = s2w.SpinILC(base.replace(N=N), modes=modes)
            weights = ilc.weights(maps)
            error = ilc.harmonics(maps, weights) - truth
            cross, power = (error * truth.conj()).real, truth.abs().square()
            ratios = error.abs().square().sum((1, 2)) / baseline_power
            sums = [w.sum(1) for w in (*weights.wavelet, weights.scaling)]
            print_row(
                [
                    N,
                    modes,
                    f"{ratios.mean():.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
                    *(f"{cross[:, a:b].sum() / power[:, a:b].sum():+.1%}" for a, b in bands),
                    f"{(1 - len(options.frequencies)) / modes:+.1%}",
                    f"{max((total - 1).abs().max().item() for total in sums):.0e}",
                ]
            )


if __name__ == "__main__":
    main()
