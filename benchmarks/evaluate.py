"""A field at scattered points, and the adjoint, beside ducc0 at an accuracy of 1e-10 (float64).

ducc0's is `synthesis_general`, and at spin 0 it is always given a real field.
"""

import argparse
import math

import ducc0
import torch

import torch_s2wav as s2w
from benchmarks._measure import best_times, machine, print_header, print_row


def compare(L: int, count: int, spin: int, reality: bool) -> list[object]:
    """ducc0 has no complex scalars, so at spin 0 it always gets a real field."""
    height, turn = torch.rand(2, count, dtype=torch.float64)
    theta, phi = (2 * height - 1).acos(), 2 * math.pi * turn
    flm = s2w.gaussian_harmonics(torch.ones(L).double(), spin=spin, reality=spin == 0)
    alm = s2w.to_healpy(flm, spin=spin).reshape(1 + bool(spin), -1).numpy()
    peer = {"lmax": L - 1, "spin": spin, "loc": torch.stack([theta, phi], 1).numpy()}
    peer["nthreads"] = torch.get_num_threads()
    parts = ducc0.sht.synthesis_general(alm=alm, epsilon=3e-13, **peer)
    exact = torch.from_numpy(parts[0] + 1j * parts[1] if spin else parts[0])
    values = s2w.evaluate(flm, theta, phi, spin, reality=reality)
    single = s2w.evaluate(flm.to(torch.complex64), theta, phi, spin, reality=reality)
    times = best_times(
        {
            "ours": lambda: s2w.evaluate(flm, theta, phi, spin, reality=reality),
            "ducc0": lambda: ducc0.sht.synthesis_general(alm=alm, epsilon=1e-10, **peer),
            "adjoint": lambda: s2w.evaluate_adjoint(values, theta, phi, L, spin),
            "theirs": lambda: ducc0.sht.adjoint_synthesis_general(map=parts, epsilon=1e-10, **peer),
        },
        seconds=2,
    )
    return [
        f"{'real' if reality else 'complex'}, spin {spin}",
        *(f"{(x - exact).abs().max() / exact.abs().max():.0e}" for x in (values, single)),
        f"{times['ours']:.3f}",
        f"{times['ours'] / times['ducc0']:.2f}",
        f"{times['adjoint']:.3f}",
        f"{times['adjoint'] / times['theirs']:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--L", type=int, default=512)
    parser.add_argument("--points", type=int, default=1_000_000)
    options = parser.parse_args()

    torch.manual_seed(0)
    print(machine())
    print_header(
        "Field", "Error", "In float32", "Time, s", "Over ducc0", "Adjoint, s", "Over ducc0"
    )
    for spin, reality in ((0, True), (0, False), (2, False)):
        print_row(compare(options.L, options.points, spin, reality))


if __name__ == "__main__":
    main()
