"""The contraction of a spin harmonic synthesis: ₛY_lm = (−1)^s √((2l+1)/4π) dˡ_m,−s(θ) exp(imφ)."""

import functools

import numpy as np

from torch_s2wav.ops._constants import Constants, Table
from torch_s2wav.ops._share import ALL_ORDERS, Share
from torch_s2wav.ops._table_builders import wigner_tables
from torch_s2wav.ops.contraction._op import ContractionPlan
from torch_s2wav.ops.contraction._plan import Band


@functools.lru_cache(maxsize=1024)
def harmonic_plan(
    L: int, spin: int, real: bool, backend: str, share: Share = ALL_ORDERS
) -> ContractionPlan:
    band = Band((-spin,), abs(spin), L, phase=2 * spin)
    return ContractionPlan(L, (band,), (abs(spin),), real=real, backend=backend, share=share)


def harmonic_tables(L: int, spin: int, **more: Table) -> Constants:
    """The buffers of that plan, followed by `more`."""
    weights = [np.sqrt((2 * np.arange(L) + 1) / (4 * np.pi))]
    return Constants(**wigner_tables(L, [abs(spin)]), weights=weights, **more)
