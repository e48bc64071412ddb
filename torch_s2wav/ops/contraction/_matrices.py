"""The matrices Δˡ_m'm Δˡ_m'n that the torch back end multiplies by.

They are kept if they fit the budget. Otherwise each call makes them again, a block of m at a time:
from a table of Δ if that fits, or else by the recursion. Here m counts the share's orders.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_s2wav.ops._caches import derived
from torch_s2wav.ops._precision import signs
from torch_s2wav.ops._share import Share
from torch_s2wav.ops._tables import BLOCK, TABLE_BUDGET, WignerTables
from torch_s2wav.ops.contraction._folding import leading_orders
from torch_s2wav.ops.contraction._plan import Band, Contraction


class _Recursion(NamedTuple):
    factors: Tensor
    seeds: Tensor
    starts: Tensor
    share: Share


def share_orders(share: Share, L: int, device: torch.device) -> Tensor:
    """`share.orders(L)`, made on the device."""
    u = torch.arange(share.columns(L), device=device)
    if share.ranks == 1:
        return u
    turn, within = (u - share.gap) // share.stripe, (u - share.gap) % share.stripe
    place = torch.where(turn % 2 == 0, share.rank, share.ranks - 1 - share.rank)
    return torch.where(u < share.gap, u, (turn * share.ranks + place) * share.stripe + within)


def entries(plan: Contraction, band: Band) -> int:
    """The size of the band's matrix for one m."""
    return len(leading_orders(plan, band)) * band.stop * (band.stop - band.start)


def are_kept(plan: Contraction, dtype: torch.dtype) -> bool:
    size = sum(plan.share.columns(band.stop) * entries(plan, band) for band in plan.bands)
    return size * dtype.itemsize <= TABLE_BUDGET


def _blocks(start: int, stop: int, step: int) -> Iterator[slice]:
    step = max(1, step)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def _recurse(recursion: _Recursion, ms: slice, stop: int) -> Tensor:
    """Δˡ_m'm / s_l(m') at [m, m', l], for m in `ms` and m', l < `stop`."""
    alpha = recursion.factors[0]
    m = share_orders(recursion.share, stop, alpha.device)[ms]
    own_alpha, own_s = recursion.factors.index_select(1, m)
    first, second = recursion.seeds[:, None, :stop].index_select(3, m).mT
    starts = recursion.starts[:stop].index_select(1, m // BLOCK).T
    starts = starts.long().clamp(max=stop)[None]
    # The recursion is linear and D is zero before it starts, so the seeds can be laid in first.
    D = first.new_zeros(stop + 2, *first.shape[1:])
    D.scatter_(0, starts, first).scatter_(0, starts + 1, -second)
    term = first.new_empty(first.shape[1:])
    for l in range(recursion.share.orders(stop)[ms.start] // BLOCK * BLOCK, stop - 1):
        if l:
            D[l + 1].sub_(D[l - 1])
        D[l + 1].addcmul_(
            torch.mul(D[l], own_alpha[:, l, None], out=term), alpha[:stop, l], value=-1
        )
    return D[:stop].permute(1, 2, 0).mul_(own_s[:, None, :stop])


def _deltas(recursion: _Recursion, stop: int) -> Iterator[tuple[slice, Tensor]]:
    step = TABLE_BUDGET // (2 * stop**2 * recursion.seeds.itemsize)
    count = recursion.share.columns(stop)
    return ((ms, _recurse(recursion, ms, stop)) for ms in _blocks(0, count, step))


def _delta_blocks(
    tables: WignerTables, share: Share, stop: int, dtype: torch.dtype
) -> Iterator[tuple[slice, Tensor]]:
    """Blocks of m with their part of Δ: one block, which is kept, if it all fits."""
    size, recursion = tables.factors.shape[-1], _Recursion(*tables[:3], share)
    count = share.columns(size)

    def whole() -> Tensor:
        table = tables.seeds.new_empty(count, size, size, dtype=dtype)
        for ms, delta in _deltas(recursion, size):
            table[ms] = delta
        return table

    def lowered() -> _Recursion:
        factors, seeds, starts = (table.to(dtype, copy=True) for table in tables[:3])
        return _Recursion(factors, seeds, starts, share)

    if count * size**2 * dtype.itemsize <= TABLE_BUDGET:
        return iter([(slice(0, count), derived(tables.seeds, ("delta", share, dtype), whole))])
    if dtype != tables.seeds.dtype:
        recursion = derived(tables.seeds, ("recursion", share, dtype), lowered)
    return _deltas(recursion, stop)


def _columns(tables: WignerTables, plan: Contraction, band: Band, dtype: torch.dtype) -> Tensor:
    """s_l(m') Δˡ_m'n at [leading order, m', l − start]."""
    orders = leading_orders(plan, band)

    def build() -> Tensor:
        k = torch.arange(band.stop, device=tables.columns.device)
        turned = signs(k[:, None] + k[band.start :])
        planes = tables.columns[:, : band.stop, band.start : band.stop]
        return torch.stack(
            [planes[plan.magnitudes.index(abs(n))] * (turned if n < 0 else 1) for n in orders]
        ).to(dtype)

    return derived(tables.columns, ("columns", orders, band.start, band.stop, dtype), build)


def _kept(tables: WignerTables, plan: Contraction, band: Band, dtype: torch.dtype) -> Tensor:
    def build() -> Tensor:
        columns = _columns(tables, plan, band, dtype)
        matrix = columns.new_empty(plan.share.columns(band.stop), *columns.shape)
        for ms, delta in _deltas(_Recursion(*tables[:3], plan.share), band.stop):
            matrix[ms].copy_(delta[:, None, :, band.start :]).mul_(columns)
        return matrix

    key = "matrices", leading_orders(plan, band), band.start, band.stop, plan.share, dtype
    return derived(tables.columns, key, build)


def matrices(
    tables: WignerTables, plan: Contraction, dtype: torch.dtype
) -> Iterator[tuple[int, slice, Tensor]]:
    """A band's index, a block of m, and its matrices at [m, leading order, m', l − start].

    Each is valid until the next is asked for.
    """
    if are_kept(plan, dtype):
        for index, band in enumerate(plan.bands):
            yield index, slice(None), _kept(tables, plan, band, dtype)
        return
    room = max(TABLE_BUDGET // 8 // dtype.itemsize, *(entries(plan, band) for band in plan.bands))
    scratch = tables.seeds.new_empty(room, dtype=dtype)
    top = max(band.stop for band in plan.bands)
    for block, delta in _delta_blocks(tables, plan.share, top, dtype):
        for index, band in enumerate(plan.bands):
            columns = _columns(tables, plan, band, dtype)
            rows = delta[:, None, : band.stop, band.start : band.stop]
            step = room // max(1, columns.numel())
            for ms in _blocks(block.start, min(block.stop, plan.share.columns(band.stop)), step):
                count = ms.stop - ms.start
                matrix = scratch[: count * columns.numel()].view(count, *columns.shape)
                first = ms.start - block.start
                yield index, ms, torch.mul(rows[first : first + count], columns, out=matrix)
