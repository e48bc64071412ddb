"""The recursions in l that the CPU runs at each ring's own θ, and where each of them starts.

Write Dˡ_mn = √((2l+1)/4π) dˡ_mn(θ) and ν = |spin|. Both recursions are scaled, by a factor N_k at
step k, to the two instructions λ_(k+1) = (a_k x + b_k) λ_k − λ_(k−1).

- The *scalar* one (Ishioka 2018) has N_k λ_k = D^(m+2k+1)_m0 / cos θ, and does two degrees a step.
  x is cos²θ near the equator and −sin²θ near the pole, where each keeps its digits. It serves a
  spin too, since sinᵛθ Dˡ_mν is a sum of 2ν + 1 scalar functions: see `ladder`.
- Dividing by sinᵛθ loses digits near the pole. There the *direct* one runs, for n = ν and for
  n = −ν, with N_k λ_k = (±1)ᵛ D^(max(m, ν)+k)_mn and x = cos θ − 1. It costs over twice as much.

Rings go in blocks, which start together at the first step where one of them is significant.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_s2wav.ops._native.jit import compile_cached
from torch_s2wav.ops._native.threads import run_together, workers_for
from torch_s2wav.ops.rings._plan import BLOCK as BLOCK

STEP = 4  # numbers for each step: a, the first b, the second b, N

# By the size of a real number: the bits below which a function is dropped, and those that the
# division by sinᵛθ may cost. The sums run in double precision for both.
_SIGNIFICANT_BITS = {4: 28, 8: 56}
_SPARE_BITS = {4: 16, 8: 4}
_LARGEST_LADDER = 8
_STRIDE, _FAR = 4, 2.0**-80  # this many steps go unchecked while a function is this far too small
_RESCALE = 200  # mantissas are brought back by this power of two


class Blocks(NamedTuple):
    """The rings of each block, and the orders that reach them."""

    rings: np.ndarray  # (blocks, BLOCK); the first block is filled up with −1
    stops: np.ndarray  # m ≥ stop is negligible there
    rows: np.ndarray  # (blocks + 1,): a table by block and m has the entry at rows[block] + m


class Recursions(NamedTuple):
    direct_blocks: int  # how many, from the pole on, use the direct recursion
    lanes: np.ndarray  # (blocks, 3, BLOCK): x, cos θ, and the factor that undoes the ladder
    second: np.ndarray  # (blocks,): whether the scalar recursion takes the second b
    steps: np.ndarray  # (count, STEP)
    firsts: np.ndarray  # (2, L + 1): each m's first row in `steps`; scalar, then direct
    seeds: np.ndarray  # (rows, 2, BLOCK): λ at the start and before; rows for n = −ν follow all
    starts: np.ndarray  # (rows,): the first significant step


def divide(theta: np.ndarray, L: int, spin: int, itemsize: int) -> Blocks:
    rings = np.arange(-(-len(theta) % BLOCK), len(theta)).clip(-1).reshape(-1, BLOCK)
    # Beyond its turning point a function decays as Airy's does.
    turning, bits = (L + abs(spin)) * np.sin(theta[rings[:, -1]]), _SIGNIFICANT_BITS[itemsize]
    reach = turning + abs(spin) + 0.9 * np.cbrt(turning * bits**2) + bits / 4
    stops = np.minimum(reach.astype(np.int64), L)
    return Blocks(rings, stops, np.append(0, stops.cumsum()))


def ladder(top: int, spin: int, adjoint: bool) -> np.ndarray:
    """The factors of c_(l+1), c_l and c_(l−1) in the new c_l, at [rung, l], without those of m.

    With ε_l = √((l² − m²)/(4l² − 1)), a rung lowers n by one:

        sin θ Dˡ_mn = below ε_l Dˡ⁻¹_m,n−1 + level m Dˡ_m,n−1 + above ε_(l+1) Dˡ⁺¹_m,n−1
    """
    l, n = np.arange(-1.0, top + 1), np.arange(abs(spin), 0, -1)[:, None]
    exists, l = l >= n, np.maximum(l, n)
    below = exists * np.sqrt((l + n - 1) * (l + n)) / l
    level = exists * -np.sqrt((l - n + 1) * (l + n)) / (l * (l + 1))
    above = exists * -np.sqrt((l - n + 1) * (l - n + 2)) / (l + 1)
    if adjoint:
        return np.stack([above, level, below], -1)[::-1, 1:-1].copy()
    return np.stack([below[:, 2:], level[:, 1:-1], above[:, :-2]], -1)


def recursions(theta: np.ndarray, blocks: Blocks, L: int, spin: int, itemsize: int) -> Recursions:
    nu, count, theta = abs(spin), len(blocks.rings), theta[blocks.rings.clip(0)]
    shrink = np.sin(theta) ** min(nu, _LARGEST_LADDER)
    direct = (shrink[:, 0] < 2.0 ** -_SPARE_BITS[itemsize]) | (nu > _LARGEST_LADDER)
    direct_blocks, polar = int(direct.sum()), theta[:, -1] < np.pi / 4
    shrink[direct] = 1
    x = np.where(polar[:, None], -(np.sin(theta) ** 2), np.cos(theta) ** 2)
    x[direct] = -2 * np.sin(theta[direct] / 2) ** 2

    m, direct_stop = np.arange(L), blocks.stops[direct].max(initial=0)
    counts = [(L + nu - m + 1) // 2, (L - np.maximum(m, nu)) * (m < direct_stop)]
    ends = np.append(0, np.concatenate(counts).cumsum())
    firsts, steps = np.stack([ends[: L + 1], ends[L:]]), np.empty((ends[-1], STEP))
    compile_cached(_fill_steps, "void(i8[:, ::1], i8, f8[:, ::1])")(firsts, nu, steps)

    total = blocks.rows[-1]
    seeds = np.empty((total + blocks.rows[direct_blocks], 2, BLOCK))
    starts = np.empty(len(seeds), np.int64)
    fill = compile_cached(
        _fill_seeds,
        "void(f8[::1], f8[::1], i8, f8, f8[:, ::1], i8[::1], i8, "
        "f8[:, ::1], f8[:, :, ::1], i8[::1])",
    )
    jobs = iter([*((b, 1) for b in range(count)), *((b, -1) for b in range(direct_blocks))])

    def work() -> None:
        for b, sign in jobs:
            rows = slice(*(blocks.rows[b : b + 2] + (total if sign < 0 else 0)))
            least = 2.0 ** -_SIGNIFICANT_BITS[itemsize] * shrink[b, 0]
            n, second = (sign * nu, sign < 0) if direct[b] else (0, polar[b])
            recursion = steps, firsts[int(direct[b])], 1 + int(second)
            fill(
                theta[b],
                x[b],
                n,
                least,
                *recursion,
                np.empty((4, BLOCK)),
                seeds[rows],
                starts[rows],
            )

    run_together(work, workers_for(count, 2 * count * L**2))
    lanes = np.stack([x, np.cos(theta), 1 / shrink], 1)
    return Recursions(direct_blocks, lanes, polar.astype(np.int64), steps, firsts, seeds, starts)


def _fill_steps(firsts: np.ndarray, nu: int, steps: np.ndarray) -> None:
    """From u D_k = E_k D_(k+1) + d_k D_k + E_(k−1) D_(k−1), where u is cos²θ or cos θ."""
    for direct in range(2):
        for m in range(firsts.shape[1] - 1):
            scale, carried = 1.0, 0.0  # N_k, and N_(k−1) E_(k−1)
            for k in range(firsts[direct, m + 1] - firsts[direct, m]):
                l = float(max(m, nu) + k if direct else m + 2 * k + 1)
                upper = ((l + 1) ** 2 - m**2) / (4 * (l + 1) ** 2 - 1)
                if direct:
                    coupling = math.sqrt(upper * ((l + 1) ** 2 - nu**2)) / (l + 1)
                    centre = m * nu / max(l * (l + 1), 1)
                    first, second = 1 - centre, 1 + centre
                else:
                    coupling = math.sqrt(upper * ((l + 2) ** 2 - m**2) / (4 * (l + 2) ** 2 - 1))
                    centre = upper + (l**2 - m**2) / (4 * l**2 - 1)
                    first, second = -centre, 1 - centre
                if k == 0:
                    carried = coupling
                a, row = scale / carried, firsts[direct, m] + k
                steps[row, 0], steps[row, 1], steps[row, 2] = a, a * first, a * second
                steps[row, 3] = scale
                scale, carried = carried / coupling, scale * coupling


def _fill_seeds(
    theta: np.ndarray,
    x: np.ndarray,
    n: int,
    least: float,
    steps: np.ndarray,
    firsts: np.ndarray,
    b: int,
    scratch: np.ndarray,
    seeds: np.ndarray,
    starts: np.ndarray,
) -> None:
    """One block's seeds, for the scalar recursion if n is 0."""
    nu, up, down = abs(n), 2.0**_RESCALE, 2.0**-_RESCALE
    edge, powers, sine, slope = scratch[0], scratch[1], scratch[2], scratch[3]
    for lane in range(BLOCK):
        edge[lane], powers[lane], sine[lane] = 1.0, 0.0, math.sin(theta[lane])
        slope[lane] = 1 / math.tan(theta[lane] / 2) if n > 0 else -math.tan(theta[lane] / 2)
    # edge · 2^powers is ±dˡ_mn at the lowest l, as a running product: first up to n, then along m.
    for m in range(-nu, len(starts)):
        if m > -nu:
            if m <= 0:
                factor, along = math.sqrt(1 - 0.5 / (m + nu)), sine
            elif m <= nu:
                factor, along = math.sqrt((nu - m + 1) / (nu + m)), slope
            else:
                factor, along = -math.sqrt(m * (m - 0.5) / (m**2 - nu**2)), sine
            for lane in range(BLOCK):
                edge[lane] *= factor * along[lane]
                if abs(edge[lane]) < down:
                    edge[lane], powers[lane] = edge[lane] * up, powers[lane] - _RESCALE
                elif abs(edge[lane]) > up:
                    edge[lane], powers[lane] = edge[lane] * down, powers[lane] + _RESCALE
        if m < 0:
            continue
        now, before, power = seeds[m, 0], seeds[m, 1], -math.inf
        for lane in range(BLOCK):
            power = max(power, powers[lane])
        norm = math.sqrt((2 * max(m, nu) + 1) * (1 if n else 2 * m + 3) / (4 * math.pi))
        for lane in range(BLOCK):
            now[lane], before[lane] = edge[lane] * norm, 0.0
            if powers[lane] < power:
                now[lane] *= 2.0 ** (powers[lane] - power)
        row, unit = firsts[m], 2.0**power
        while row < firsts[m + 1]:
            largest = 0.0
            for lane in range(BLOCK):
                largest = max(largest, abs(now[lane]))
            if largest > up:
                for lane in range(BLOCK):
                    now[lane], before[lane] = now[lane] * down, before[lane] * down
                power += _RESCALE
                unit = 2.0**power
            elif largest * unit * steps[row, 3] >= least:
                break
            else:
                for _ in range(min(_STRIDE, firsts[m + 1] - row)):
                    a, offset = steps[row, 0], steps[row, b]
                    for lane in range(BLOCK):
                        after = (a * x[lane] + offset) * now[lane] - before[lane]
                        now[lane], before[lane] = after, now[lane]
                    row += 1
                    if largest * unit > _FAR * least:
                        break
        starts[m] = row - firsts[m]
        for lane in range(BLOCK):
            now[lane], before[lane] = now[lane] * unit, before[lane] * unit
