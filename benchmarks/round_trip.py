"""The wavelet round trip (s = 2, N = 5, λ = 2, float64) beside the ducc0 floor and pys2let.

The floor is the `synthesis_2d` and `analysis_2d` calls of a multiresolution round trip built on
ducc0; its filtering, sums over orientations and output arrays are free. At L = 2048 our
contraction's arithmetic alone, at the peak rate, takes 0.3 of it. "mwss" sets both `sampling` and
`coefficient_sampling`. It and pys2let are timed after the others, not in turn with them, so they
share less of the machine's drift.
"""

import argparse
import subprocess
from pathlib import Path

import torch_s2wav as s2w
from benchmarks._measure import best_times, machine, print_header, print_row, round_trip
from benchmarks._peers import ducc_floor, s2let


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--L", type=int, nargs="+", default=[128, 192, 256, 300, 512, 720, 1024, 2048]
    )
    parser.add_argument("--pys2let-up-to", type=int, default=512, metavar="L")
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--s2wav-python", help="an interpreter that has s2wav, to time it at L = 128"
    )
    options = parser.parse_args()

    print(machine(options.device))
    print_header("L", "ours, s", "ducc0 floor, s", "ours / floor", "pys2let / ours", "mwss / mw")
    for L in options.L:
        analysis = s2w.WaveletTransform(L, 5, spin=2, device=options.device)
        even = analysis.replace(sampling="mwss", coefficient_sampling="mwss")
        times = best_times({"mw": round_trip(analysis), "floor": ducc_floor(L)})
        ours, floor, speedup = times["mw"], times["floor"], ""
        mwss = best_times({"mwss": round_trip(even)}, seconds=1.5)["mwss"]
        if options.pys2let_up_to >= L:
            speedup = f"{best_times({'s2let': s2let(L)}, seconds=0, rounds=2)['s2let'] / ours:.0f}"
        print_row(
            [L, f"{ours:.3g}", f"{floor:.3g}", f"{ours / floor:.2f}", speedup, f"{mwss / ours:.2f}"]
        )
    if options.s2wav_python:
        script = Path(__file__).with_name("round_trip_s2wav.py")
        output = subprocess.check_output([options.s2wav_python, script, "128"], text=True)
        first, later = map(float, output.split()[-2:])
        ours = best_times({"ours": round_trip(analysis.replace(L=128))})["ours"]
        print(f"s2wav, L = 128: {later:.3g} s, {later / ours:.0f}× ours; first run {first:.0f} s")


if __name__ == "__main__":
    main()
