"""Harmonic transforms of one large map beside ducc0, and of many small ones beside torch-harmonics.

    python -m benchmarks.harmonics [--only large | small] [--L 512 2048]

ducc0's pair is `analysis_2d` and `synthesis_2d`. torch-harmonics' grid is L × 2L.
"""

import argparse
import importlib.util
from collections.abc import Callable

import torch

import torch_s2wav as s2w
from benchmarks._measure import best_times, machine, print_header, print_row, round_trip
from benchmarks._peers import ducc_pair


def large(sizes: list[int]) -> None:
    print("\nAnalysis and synthesis on MW, over ducc0 in the same precision\n")
    print_header("L", "Scalar, ms", "Scalar", "Spin 2", "Scalar, float32", "Spin 2, float32")
    for L in sizes:
        transforms = [s2w.SphericalHarmonicTransform(L, spin=s, reality=not s) for s in (0, 2)]
        results = [
            best_times(
                {"ours": round_trip(analysis, dtype), "ducc0": ducc_pair(L, analysis.spin, dtype)},
                seconds=0.7,
                rounds=2,
            )
            for dtype in (torch.float64, torch.float32)
            for analysis in transforms
        ]
        ratios = (f"{times['ours'] / times['ducc0']:.2f}" for times in results)
        print_row([L, f"{1e3 * results[0]['ours']:.3g}", *ratios])


def with_gradient(pair: torch.nn.Module, f: torch.Tensor) -> Callable[[], object]:
    return lambda: torch.autograd.grad(pair(f), f, f.detach())


def small() -> None:
    if importlib.util.find_spec("torch_harmonics") is None:
        print("torch-harmonics is not installed: skipped")
        return
    from torch_harmonics import InverseRealSHT, RealSHT

    print("\nReal float32 maps: analysis and synthesis, forward and backward\n")
    print_header("L", "Maps", "mwss, ms", "mwss / torch-harmonics", "gl / torch-harmonics")
    for L, count in ((16, 256), (16, 1024), (32, 256), (32, 1024), (64, 256), (64, 1024)):
        # Theirs is exact on Gauss-Legendre alone, which is also its smallest grid.
        kinds = RealSHT, InverseRealSHT
        pairs = {"theirs": [kind(L, 2 * L, L, L, grid="legendre-gauss").float() for kind in kinds]}
        for name, shape in (("mwss", None), ("gl", (L, 2 * L))):
            analysis = s2w.SphericalHarmonicTransform(L, sampling=name, shape=shape, reality=True)
            pairs[name] = [analysis, analysis.inverse()]
        runs = {
            name: with_gradient(
                torch.nn.Sequential(*pair),
                torch.randn(count, L + (name == "mwss"), 2 * L, requires_grad=True),
            )
            for name, pair in pairs.items()
        }
        times = best_times(runs, seconds=0.7)
        ratios = (f"{times[name] / times['theirs']:.2f}" for name in ("mwss", "gl"))
        print_row([L, count, f"{1e3 * times['mwss']:.3g}", *ratios])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["large", "small"])
    parser.add_argument("--L", type=int, nargs="+", default=[512, 2048], help="of the large maps")
    options = parser.parse_args()
    print(machine())
    if options.only != "small":
        large(options.L)
    if options.only != "large":
        small()


if __name__ == "__main__":
    main()
