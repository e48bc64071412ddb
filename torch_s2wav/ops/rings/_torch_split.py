"""`RingStages` on any device. Rows between the stages are [northern ring, hemisphere]."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_s2wav.ops._caches import derived
from torch_s2wav.ops._share import Share
from torch_s2wav.ops._split import by_order_and_ring
from torch_s2wav.ops.contraction._harmonic import harmonic_plan
from torch_s2wav.ops.fourier import _latitude
from torch_s2wav.ops.fourier._choice import choose_steps
from torch_s2wav.ops.rings import _longitudes
from torch_s2wav.ops.rings._plan import Rings, RingTable
from torch_s2wav.ops.rings._torch_backend import hemispheres, waves


class TorchStages:
    def __init__(
        self,
        plan: Rings,
        tables: list[Tensor],
        own: Rings | None,
        own_table: Tensor,
        share: Share,
        edges: Sequence[int],
    ) -> None:
        self.cuts = by_order_and_ring(share, plan.L, plan.real, [2 * edge for edge in edges])
        self._plan, self._tables, self._own, self._own_table = plan, tables, own, own_table
        self._contraction = harmonic_plan(plan.L, plan.spin, plan.real, plan.backend, share)

    def latitude(self, x: Tensor, adjoint: bool) -> Tensor:
        plan, (*wigner, table), width = self._plan, self._tables, self.cuts[0].shape[1]

        def rows(rings: slice) -> Tensor:
            return torch.stack(hemispheres(table, plan, rings), 1).flatten(0, 1)

        def build() -> tuple[Tensor, _latitude.Route]:
            factor, dtype = x.new_full((), 1 / (1 + plan.real)), x.dtype.to_real()
            return (
                _latitude.matrices_in_blocks(rows, len(plan.lengths), plan.L, dtype, adjoint),
                _latitude.route_in_place(plan.spin, width, plan.real, factor, adjoint),
            )

        constants = derived(table, ("split", plan, width, x.dtype, adjoint), build)
        latitude_sum = choose_steps(plan.backend, x, plan.L).latitude_sum
        if adjoint:
            return self._contraction.run([latitude_sum(x[:, None], *constants)], wigner, True)[0]
        (F,) = self._contraction.run([x], wigner, False)
        return latitude_sum(F.contiguous(), *constants)[:, 0]

    def longitude(self, x: Tensor, adjoint: bool) -> Tensor:
        plan, table, dtype = self._own, self._own_table, x.dtype.to_complex()
        assert plan is not None

        def build() -> tuple[Tensor, Tensor]:
            m = torch.arange(plan.L - plan.width, plan.L, device=table.device)
            angles = RingTable(*table).first_longitude[:, None] * (-m if adjoint else m)
            return m, waves(angles).to(dtype)

        m, shifts = derived(table, ("shifts", plan.L, plan.real, dtype, adjoint), build)
        if adjoint:
            spectra = _longitudes.from_samples(x, table, plan, m)[0].mul_(shifts)
            return spectra.transpose(1, 2).flatten(1, 2)
        spectra = x.new_empty(len(x), 2, *shifts.shape)
        torch.mul(x.unflatten(1, (-1, 2)).transpose(1, 2), shifts, out=spectra)
        return _longitudes.to_samples(spectra, _longitudes.memory(x, plan, 0), table, plan, m)
