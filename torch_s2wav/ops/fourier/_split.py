"""The Fourier stages over several ranks: latitude on a share of m, longitude on some rings."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from torch_s2wav.ops._native.memory import empty_like
from torch_s2wav.ops._share import Share
from torch_s2wav.ops._split import by_order_and_ring
from torch_s2wav.ops.fourier._op import backend_for
from torch_s2wav.ops.fourier._plan import Fourier

# Planes go through latitude and the exchange this many bytes at a time, or one by one.
_CHUNK_BYTES = 2**25

Exchange = Callable[[Tensor, Tensor, bool], None]  # from, to, and whether from rings to orders


@dataclasses.dataclass(frozen=True)
class _Plane(Fourier):
    """One order of a scale. All have one parity, so latitude takes them as so many maps."""

    weight: float = 1.0

    def __post_init__(self) -> None:
        pass

    @property
    def measure(self) -> float:
        return self.weight


class SplitFourier:
    """One rank's part of a plan. Rank r has the rings from `edges[r]` to `edges[r + 1]`.

    Attributes:
        cuts: the arrays on either side of the exchange: by order, and by ring.
    """

    def __init__(self, plan: Fourier, share: Share, edges: Sequence[int]) -> None:
        self.cuts = by_order_and_ring(share, plan.L, plan.real, edges)
        self._plan = plan
        self._plane = dataclasses.replace(
            _Plane(**vars(plan), weight=plan.measure), orders=plan.orders[:1]
        )
        self._plane_size = plan.nlat * plan.width // share.ranks + 1

    def _chunks(self, series: Tensor, spectra: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        step = max(1, _CHUNK_BYTES // (self._plane_size * series.itemsize))
        pairs = zip(*(x.flatten(0, 1).split(step) for x in (series, spectra)), strict=True)
        return ((a, b) for a, b in pairs if len(a))

    def synthesize(self, F: Tensor, exchange: Exchange) -> Tensor:
        """From (maps, planes, L, the share's columns) to (maps, planes, own rings, nlon)."""
        plan, backend = self._plan, backend_for(self._plan.backend, F.device)
        shape = *F.shape[:2], self.cuts[1].shape[0]
        f = empty_like(F.real if plan.real else F, (*shape, plan.nlon))
        spectra = empty_like(F, (*shape, plan.width)) if plan.real else f
        for series, target in self._chunks(F, spectra[..., : plan.width]):
            by_order = empty_like(F, (len(series), *self.cuts[0].shape))
            backend.latitude(series, by_order, self._plane, False)
            exchange(by_order, target, False)
            del by_order
        if f.numel():
            backend.longitude(spectra, f, plan, False)
        return f

    def analyze(self, f: Tensor, exchange: Exchange) -> Tensor:
        """The adjoint of `synthesize`."""
        plan, backend = self._plan, backend_for(self._plan.backend, f.device)
        by_ring = *f.shape[:2], *self.cuts[1].shape
        shape = *f.shape[:2], plan.L, self.cuts[0].shape[1]
        # The spectra lie at the end of one block, and the result grows over those that are sent.
        sizes = math.prod(shape), math.prod(by_ring)
        memory = empty_like(f, (max(sizes),), f.dtype.to_complex())
        F, spectra = memory[: sizes[0]].view(shape), memory[max(sizes) - sizes[1] :].view(by_ring)
        if f.numel():
            backend.longitude(f, spectra, plan, True)
        for series, source in self._chunks(F, spectra):
            by_order = empty_like(F, (len(series), *self.cuts[0].shape))
            exchange(source, by_order, True)
            backend.latitude(by_order, series, self._plane, True)
            del by_order
        return F
