"""Scattering covariances with their gradient, beside s2scat and our torch back end.

    python -m venv s2scat-env && s2scat-env/bin/pip install -r benchmarks/requirements-s2scat.txt
    python -m benchmarks.scattering_speed --s2scat s2scat-env/bin/python --L 64 --J-min 3

Each library starts from the harmonics of a real field, in float64, and differentiates the sum of
squares of all its statistics. s2scat's set-up and compilation are not counted. For the same
wavelets it samples 2N−1 orientations, so a last row gives us as many.
"""

import argparse
import contextlib
import json
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

import torch_s2wav as s2w
from benchmarks._measure import best_times, machine, print_header, print_row


def ours(L: int, N: int, J_min: int, backend: str = "auto") -> Callable[[], object]:
    transform = s2w.WaveletTransform(L, N, J_min=J_min, reality=True, backend=backend)
    layer = s2w.ScatteringCovariance(transform)
    flm = transform.harmonic(torch.randn(transform.grid.shape, dtype=torch.float64))
    flm.requires_grad_()
    return lambda: torch.autograd.grad(layer.from_harmonics(flm).square().sum(), flm)


@contextlib.contextmanager
def s2scat(python: str, L: int, N: int, J_min: int, mode: str) -> Iterator[Callable[[], object]]:
    """One evaluation in a process that has already compiled it."""
    script = Path(__file__).with_name("scattering_s2scat.py")
    command = [python, "-I", str(script), str(L), str(N), str(J_min), mode]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        requests, replies = process.stdin, process.stdout
        assert requests
        assert replies

        def reply() -> str:
            if not (line := replies.readline()):
                raise SystemExit("s2scat stopped; its error is above")
            return line

        def run() -> str:
            print(file=requests, flush=True)
            return reply()

        ready = json.loads(reply())
        if not ready["finite"]:
            raise SystemExit("s2scat's gradient is not finite")
        print(f"s2scat ({mode}) took {ready['setup']:.0f} s to set up and compile\n")
        yield run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--s2scat", metavar="PYTHON", help="the interpreter that has s2scat")
    parser.add_argument("--mode", choices=["precompute", "recursive"], default="precompute")
    parser.add_argument("--L", type=int, default=128)
    parser.add_argument("--N", type=int, default=3)
    parser.add_argument("--J-min", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=10)
    args = parser.parse_args()
    L, N, J_min = args.L, args.N, args.J_min

    print(f"{machine()}; L = {L}, N = {N}, J_min = {J_min}, float64\n")
    runs = {
        "torch-s2wav": ours(L, N, J_min),
        'torch-s2wav, backend="torch"': ours(L, N, J_min, "torch"),
    }
    with contextlib.ExitStack() as stack:
        if args.s2scat:
            peer = s2scat(args.s2scat, L, N, J_min, args.mode)
            runs[f"s2scat, {args.mode}"] = stack.enter_context(peer)
            runs[f"torch-s2wav, N = {2 * N - 1}"] = ours(L, 2 * N - 1, J_min)
        times = best_times(runs, args.seconds)
    print_header("", "Time", "Ratio")
    for name, time in times.items():
        print_row([name, f"{time:.3g} s", f"{time / times['torch-s2wav']:.1f}"])


if __name__ == "__main__":
    main()
