"""Filtering and contraction together: harmonics to each scale's Fourier coefficients, and back.

A *part* is a wavelet scale or, last of all, the scaling function. Filters ride inside the
contraction, all parts in one sweep. Fixed ones that are one real profile for ±n, as the paper's
are, do so as a table. Any others do so as an input, which the CPU kernel alone can take; elsewhere
they multiply the harmonics first, and each order is contracted by itself.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_s2wav.filters import FilterBank, LearnableTiling
from torch_s2wav.grids import WHOLE, Shards
from torch_s2wav.ops import (
    Band,
    Constants,
    ContractionPlan,
    WeightedPlan,
    contract,
    contract_transpose,
    uses_numba,
    weighted_contract,
    weighted_contract_transpose,
    wigner_tables,
)

Filters = tuple[Tensor, Tensor]  # ψ at [scale, l, order] and Φ at [l]
Learned = tuple[Tensor, Tensor, Tensor] | None  # κ, the scaling profile and ζ, unless fixed

# Complex weights are sums of real profiles times i^phase, and times sign(n) if odd.
_COMPONENTS = ((0, False), (1, True), (1, False), (0, True))


def add_harmonics(total: Tensor | None, term: Tensor, shards: Shards = WHOLE) -> Tensor:
    """The sum of coefficients with different band-limits, at the larger."""
    if total is None:
        return term
    L = max(total.shape[-2], term.shape[-2])
    return shards.resize(total, L) + shards.resize(term, L)


def _projections(N: int, phase: int) -> np.ndarray:
    """The matrix from (Re ζ_n, Im ζ_n) to each component of conj(i^phase ζ) at each |n|."""
    basis = (np.eye(2 * N).view(complex) * 1j**phase).conj().T
    count = (N + 1) // 2
    parts = [(basis + (-1) ** odd * basis[::-1]) / 2 * 1j**-turn for turn, odd in _COMPONENTS]
    return np.stack(parts)[:, -count:].real


class Filtering(nn.Module):
    """The contractions of one filter bank. Where `learned` is None, the bank's own filters act."""

    def __init__(
        self, bank: FilterBank, spin: int, tiling: object, real: bool, backend: str, shards: Shards
    ) -> None:
        super().__init__()
        self._shards = shards
        L, N = bank.directionality.shape
        orders, count = tuple(range(1 - N, N, 2)), (N + 1) // 2  # of |n|
        magnitudes = tuple(sorted({0, *map(abs, orders)}))
        degree = np.arange(L)
        wavelet_norm = np.sqrt((2 * degree + 1) / (8 * np.pi**2)) * (degree >= abs(spin))
        scaling_norm = wavelet_norm * np.sqrt(2 * np.pi)

        phase = 0 if N % 2 else -1  # conj(η) = i^phase
        projections = _projections(N, phase)
        profiles = projections @ np.ascontiguousarray(bank.directionality).view(float).T
        used = np.array([profile.any() for profile in profiles])
        if isinstance(tiling, LearnableTiling):
            # Its ζ keeps real signals real, which leaves two components; a subclass's may not.
            used = np.array([projection.any() for projection in projections])
            used[2:] &= type(tiling).forward is not LearnableTiling.forward
        used[0] = True  # the scaling function's
        self._in_table = not (isinstance(tiling, LearnableTiling) or used[1:].any())
        self._has_kernel = (
            uses_numba(backend, torch.device("cpu")) and weighted_contract.differentiable
        )
        self._profiles = Constants(
            wavelet_norm=wavelet_norm,
            scaling_norm=scaling_norm,
            kernels=bank.kernels,
            scaling=bank.scaling,
            directionality=np.stack([bank.directionality.real, bank.directionality.imag]),
            projections=projections[used],
        )
        weights = np.ones((count, L))
        if self._in_table:
            wavelets = wavelet_norm * bank.kernels[:, None] * profiles[0]
            weights = np.vstack([*wavelets, scaling_norm * bank.scaling])
        self._tables = Constants(**wigner_tables(L, magnitudes), weights=weights)

        self.bands = []
        for index, (start, stop) in enumerate([*bank.supports, bank.scaling_support]):
            start, stop = (start, stop) if start < stop else (1, 1)
            own = (orders, phase) if index < len(bank.supports) else ((0,), 0)
            self.bands.append(Band(own[0], start, stop, index * count, own[1]))
        whole = ContractionPlan(
            L, tuple(self.bands), magnitudes, real=real, backend=backend, share=shards.share
        )
        self._separate = [
            dataclasses.replace(
                whole, L=stop, bands=(Band(own, start, stop),), separate=True
            ).encode()
            for own, start, stop, *_ in self.bands
        ]
        if not self._in_table:
            components = tuple(itertools.compress(_COMPONENTS, used))
            whole = WeightedPlan(**vars(whole), components=components, rows=self.bands[-1].row + 1)
        self._L, self._whole = L, whole.encode()
        self._stops = [band.stop for band in self.bands]
        self._parts = [
            dataclasses.replace(whole, L=band.stop, bands=(band,)).encode() for band in self.bands
        ]

    def _scaled(self, learned: Learned) -> tuple[Tensor, Tensor, Tensor]:
        """κ and the scaling profile with their norms, and ζ."""
        get = self._profiles.get
        if learned is None:
            learned = get("kernels"), get("scaling"), torch.complex(*get("directionality").unbind())
        kernels, scaling, directionality = learned
        return get("wavelet_norm") * kernels, get("scaling_norm") * scaling, directionality

    def filters(self, learned: Learned) -> Filters:
        kernels, scaling, directionality = self._scaled(learned)
        return kernels[..., None] * directionality, scaling

    def _weights(self, learned: Learned, L: int) -> Tensor:
        """The w of a `WeightedPlan`."""
        kernels, scaling, directionality = self._scaled(learned)
        projections = self._profiles.get("projections")
        profiles = projections @ torch.view_as_real(directionality).flatten(1).T
        wavelets = (kernels[:, None] * profiles[:, None]).flatten(1, 2)
        # The scaling function is even in n, so only the first component has it.
        last = pad(scaling.view(1, 1, -1), (0, 0, 0, 0, 0, projections.shape[0] - 1))
        weights = torch.cat([wavelets, last], 1)
        return weights if weights.shape[-1] == L else weights[..., :L]

    def _is_fused(self, x: Tensor) -> bool:
        """A program that is stored may run on any device, so it cannot rely on the CPU kernel."""
        stored = torch.compiler.is_exporting() or torch.jit.is_tracing()
        return self._in_table or (self._has_kernel and x.device.type == "cpu" and not stored)

    def _apply_fused(self, c: Tensor, plan: str, learned: Learned) -> list[Tensor]:
        tables = self._tables.bits()
        if self._in_table:
            return contract([c], tables, plan)
        return weighted_contract([c, self._weights(learned, c.shape[-2])], tables[:-1], plan)

    def _transpose_fused(self, F: Sequence[Tensor], plan: str, learned: Learned, L: int) -> Tensor:
        tables = self._tables.bits()
        if self._in_table:
            return contract_transpose(F, tables, plan)[0]
        return weighted_contract_transpose([self._weights(learned, L), *F], tables[:-1], plan)[0]

    def _factors(self, filters: Filters, part: int, dtype: torch.dtype) -> Tensor:
        wavelets, scaling = filters
        chosen = wavelets[part].T if part < len(wavelets) else scaling[None]
        return chosen[:, : self._stops[part], None].to(dtype)

    def _apply_separately(self, flm: Tensor, part: int, filters: Filters) -> Tensor:
        c = self._shards.resize(flm, self._stops[part]).unsqueeze(-3)
        c = c * self._factors(filters, part, c.dtype).conj()
        return contract([c], self._tables.bits(), self._separate[part])[0]

    def _transpose_separately(self, F: Tensor, part: int, filters: Filters) -> Tensor:
        (c,) = contract_transpose([F], self._tables.bits(), self._separate[part])
        return (c * self._factors(filters, part, c.dtype)).sum(-3)

    def apply_part(self, flm: Tensor, part: int, learned: Learned) -> Tensor:
        if not self._is_fused(flm):
            return self._apply_separately(flm, part, self.filters(learned))
        c = self._shards.resize(flm, self._stops[part])
        return self._apply_fused(c, self._parts[part], learned)[0]

    def transpose_part(self, F: Tensor, part: int, learned: Learned) -> Tensor:
        """One part's share of the harmonics, at the band-limit where its filter ends."""
        if not self._is_fused(F):
            return self._transpose_separately(F, part, self.filters(learned))
        return self._transpose_fused([F], self._parts[part], learned, self._stops[part])

    def apply_all(self, flm: Tensor, learned: Learned) -> list[Tensor]:
        if self._is_fused(flm):
            return self._apply_fused(flm, self._whole, learned)
        filters = self.filters(learned)
        return [self._apply_separately(flm, part, filters) for part in range(len(self._parts))]

    def transpose_all(self, parts: Sequence[Tensor], learned: Learned) -> Tensor:
        if self._is_fused(parts[0]):
            return self._transpose_fused(parts, self._whole, learned, self._L)
        filters = self.filters(learned)
        flm = self._transpose_separately(parts[-1], len(parts) - 1, filters)
        for part, F in enumerate(parts[:-1]):
            flm = add_harmonics(flm, self._transpose_separately(F, part, filters), self._shards)
        return self._shards.resize(flm, self._L)
