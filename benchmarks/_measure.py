"""Timing, test signals and tables, for every benchmark."""

import math
import platform
import re
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import torch
from torch import Tensor

import torch_s2wav as s2w


def best_times(
    runs: Mapping[str, Callable[[], object]], seconds: float = 3.0, rounds: int = 3
) -> dict[str, float]:
    """The shortest time of each run. They take turns, so that all meet the same machine.

    There are at least `rounds` turns, the first of which warms up, and more until `seconds` pass.
    """
    best = dict.fromkeys(runs, math.inf)
    deadline, turn = time.perf_counter() + seconds, 0
    while turn < rounds or time.perf_counter() < deadline:
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            best[name] = min(best[name], time.perf_counter() - start)
        turn += 1
    return best


def gibibytes(field: str) -> float:
    """This process's "VmRSS", or its peak "VmHWM" (Linux)."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def uniform_harmonics(L: int, spin: int = 2, seed: int = 0) -> Tensor:
    """The paper's test signal: real and imaginary parts uniform in [−1, 1]."""
    generator = torch.Generator().manual_seed(seed)
    parts = torch.rand(L, 2 * L - 1, 2, dtype=torch.float64, generator=generator).mul_(2).sub_(1)
    l, m = torch.arange(L)[:, None], torch.arange(1 - L, L)
    return torch.view_as_complex(parts).mul_((m.abs() <= l) & (l >= abs(spin)))


def round_trip(
    analysis: s2w.WaveletTransform | s2w.SphericalHarmonicTransform | s2w.WignerTransform,
    dtype: torch.dtype = torch.float64,
    batch: int = 1,
    backward: bool = False,
) -> Callable[[], object]:
    """Analysis and synthesis of random maps in the precision `dtype`, and perhaps all gradients."""
    synthesis = analysis.inverse()
    dtype = dtype if analysis.reality else dtype.to_complex()
    planes = [2 * analysis.N - 1] if isinstance(analysis, s2w.WignerTransform) else []
    f = torch.randn(batch, *planes, *analysis.grid.shape, dtype=dtype, device=analysis.device)
    if not backward:
        return lambda: synthesis(analysis(f))
    leaves = [f.requires_grad_(), *analysis.parameters()]
    return lambda: torch.autograd.grad(synthesis(analysis(f)), leaves, f.detach())


def machine(device: str = "cpu") -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    text = (
        f"{names[0] if names else platform.processor()} "
        f"({torch.backends.cpu.get_cpu_capability()}), {torch.get_num_threads()} threads, "
        f"torch {torch.__version__}"
    )
    return text if device == "cpu" else f"{torch.cuda.get_device_name(device)}; peers on {text}"


def print_header(*columns: str) -> None:
    print_row(columns)
    print_row(["---"] * len(columns))


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
