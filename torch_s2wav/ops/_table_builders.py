"""Builds the Wigner buffers that `_tables` describes, in scalar Numba loops."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torch_s2wav._checks import check_memory
from torch_s2wav.ops._constants import Table, shared_table
from torch_s2wav.ops._native.threads import run_together, workers_for
from torch_s2wav.ops._tables import BLOCK

# Δ below 2^-60 is dropped. The smallest lane of a block is then still a normal float32.
_SIGNIFICANT = -60
_RESCALE = 200  # mantissas are brought back by this power of two


def check_table_memory(L: int, magnitudes: int) -> None:
    check_memory(f"building the Wigner buffers for L={L}", 8 * L**2 * (6 + magnitudes))


def wigner_tables(L: int, magnitudes: Sequence[int]) -> dict[str, Table]:
    """All of `WignerTables` but the weights, shared with every other user of the same L."""
    size = -(-L // BLOCK) * BLOCK
    check_table_memory(L, len(magnitudes))

    factors = shared_table(("factors", size), lambda: _build_factors(size))
    found: list[np.ndarray] = []

    def search(index: int) -> np.ndarray:
        if not found:
            found.extend(_build_seeds(factors.array))
        return found[index]

    seeds = shared_table(("seeds", size), lambda: search(0))
    starts = shared_table(("starts", size), lambda: search(1))
    columns = shared_table(
        ("columns", size, tuple(magnitudes)),
        lambda: _build_columns(factors.array, seeds.array, starts.array, magnitudes),
    )
    return {"factors": factors, "seeds": seeds, "starts": starts, "columns": columns}


def _compiled(function: Callable[..., None], signature: str) -> Callable[..., Any]:
    from torch_s2wav.ops._native.jit import compile_cached  # loads Numba

    return compile_cached(function, signature)


def _build_factors(size: int) -> np.ndarray:
    result = np.zeros((2, size, size))
    _compiled(_fill_factors, "void(f8[:, :, ::1])")(result)
    return result


def _build_seeds(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = factors.shape[1]
    mantissas, exponents = np.zeros((size, size)), np.zeros((size, size), np.int32)
    _compiled(_fill_edge, "void(f8[:, ::1], i4[:, ::1])")(mantissas, exponents)
    values, starts = np.zeros((2, size, size)), np.zeros((size, size // BLOCK))
    fill = _compiled(
        _fill_seeds,
        "void(f8[:, :, ::1], f8[:, ::1], i4[:, ::1], i8, f8[:, ::1], f8[:, :, ::1], f8[:, ::1])",
    )
    blocks = iter(range(size // BLOCK))

    def work() -> None:
        scratch = np.empty((size + 2, BLOCK))
        for block in blocks:
            fill(factors, mantissas, exponents, block, scratch, values, starts)

    run_together(work, workers_for(size // BLOCK, size**3 / 8))
    return values, starts


def _build_columns(
    factors: np.ndarray, seeds: np.ndarray, starts: np.ndarray, magnitudes: Sequence[int]
) -> np.ndarray:
    result = np.zeros((len(magnitudes), *factors.shape[1:]))
    fill = _compiled(_fill_column, "void(f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1], i8, f8[:, ::1])")
    for n, column in zip(magnitudes, result, strict=True):
        fill(factors, seeds, starts, n, column)
    return result


def _fill_factors(factors: np.ndarray) -> None:
    size = factors.shape[1]
    for m in range(size):
        before, s = 0.0, 1.0
        for l in range(m, size):
            above = float((l + 1) ** 2 - m**2)
            after = 1.0
            if l > m:
                after = before * math.sqrt((l + 1) * float(l**2 - m**2) / (l * above))
            if m > 0:
                factors[0, m, l] = m * math.sqrt((2 * l + 1) / (l * above)) * s / after
            factors[1, m, l] = s
            before, s = s, after


def _fill_edge(mantissas: np.ndarray, exponents: np.ndarray) -> None:
    """Δˡ_ml = 2^-l √C(2l, l+m) at [l, m], by running products: `lgamma` would lose digits."""
    central = 1.0
    for l in range(len(mantissas)):
        square, exponent = central, 0
        for m in range(l + 1):
            mantissas[l, m], exponents[l, m] = math.sqrt(square), exponent
            square = square * (l - m) / (l + m + 1)
            if square < 2.0**-20:
                square, exponent = square * 2.0**20, exponent - 10
        central = central * (2 * l + 1) / (2 * l + 2)


def _fill_seeds(
    factors: np.ndarray,
    mantissas: np.ndarray,
    exponents: np.ndarray,
    block: int,
    scratch: np.ndarray,
    seeds: np.ndarray,
    starts: np.ndarray,
) -> None:
    size, first = factors.shape[1], block * BLOCK
    alpha, now, before = scratch, scratch[size], scratch[size + 1]
    for lane in range(BLOCK):
        for l in range(size):
            alpha[l, lane] = factors[0, first + lane, l]
    for row in range(size):
        l = max(row, first)
        exponent = exponents[l, min(row, first)]  # one for all lanes
        for lane in range(BLOCK):
            m = first + lane
            high, low = max(row, m), min(row, m)
            value = mantissas[high, low] * 2.0 ** (exponents[high, low] - exponent)
            value /= factors[1, low, high]
            if row > m and (row - m) % 2:
                value = -value
            wait = high - l  # steps for which the lane only carries its value
            if wait % 4 in (1, 2):
                value = -value
            now[lane], before[lane] = (0.0, value) if wait % 2 else (value, 0.0)
        limit = 2.0 ** min(_SIGNIFICANT - exponent, _RESCALE)
        while l < size:
            large = False
            for lane in range(BLOCK):
                large |= abs(now[lane]) >= limit
            if large:
                if _SIGNIFICANT - exponent <= _RESCALE:
                    break
                for lane in range(BLOCK):
                    now[lane] *= 2.0**-_RESCALE
                    before[lane] *= 2.0**-_RESCALE
                exponent += _RESCALE
                limit = 2.0 ** min(_SIGNIFICANT - exponent, _RESCALE)
                continue
            factor = -factors[0, row, l]
            for lane in range(BLOCK):
                now[lane], before[lane] = (
                    factor * alpha[l, lane] * now[lane] - before[lane],
                    now[lane],
                )
            l += 1
        starts[row, block] = l
        scale = 2.0**exponent if l < size else 0.0
        for lane in range(BLOCK):
            seeds[0, row, first + lane] = now[lane] * scale
            seeds[1, row, first + lane] = before[lane] * scale


def _fill_column(
    factors: np.ndarray, seeds: np.ndarray, starts: np.ndarray, n: int, column: np.ndarray
) -> None:
    size = factors.shape[1]
    for row in range(size):
        now, before = seeds[0, row, n], seeds[1, row, n]
        for l in range(int(starts[row, n // BLOCK]), size):
            column[row, l] = factors[1, row, l] ** 2 * factors[1, n, l] * now
            now, before = -factors[0, row, l] * factors[0, n, l] * now - before, now
