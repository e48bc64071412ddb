"""Checks on maps, noise levels and masks that never make a compiler or a device wait.

Bad values raise on the CPU in eager mode. Anywhere else they turn that map's result to NaN.
"""

import math
import numbers
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_s2wav._checks import check_number, check_tensor, refuse
from torch_s2wav._pixels import is_unseen
from torch_s2wav._units import unit_of
from torch_s2wav.grids import WHOLE, Grid, Shards

Level = float | Sequence[float] | Tensor


def _refuse_on_host(bad: Tensor, values: Tensor, message: Callable[[float], str]) -> None:
    if bad.device.type == "cpu":
        refuse(bad, values, message)


def as_level(name: str, value: Level, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A finite, non-negative `value` on the device of `like`, by default in its real precision."""
    dtype = dtype or like.real.dtype
    if isinstance(value, numbers.Real):
        return torch.ones((), dtype=dtype, device=like.device) * check_number(name, value, 0)
    if isinstance(value, list | tuple):
        value = torch.tensor([check_number(name, entry, 0) for entry in value], dtype=dtype)
    level = check_tensor(name, value)
    if level.is_complex() or level.dtype == torch.bool:
        raise ValueError(f"{name} must be real, got {level.dtype}")
    bad = ~(level.isfinite() & (level >= 0))
    _refuse_on_host(
        bad, level, lambda x: f"{name} must be finite and not negative, but it holds {x}"
    )
    return level.to(dtype).masked_fill(bad, math.nan).to(like.device)


def magnitude(x: Tensor, rank: int, shards: Shards = WHOLE) -> Tensor:
    """The largest real or imaginary part in the last `rank` dimensions, as a constant."""
    x = x.detach().resolve_conj()
    x = torch.view_as_real(x).flatten(-rank - 1) if x.is_complex() else x.flatten(-rank)
    return torch.maximum(shards.amax(x), -shards.amin(x))


def check_batch(name: str, shape: Sequence[int], batch: Sequence[int]) -> None:
    """Refuse leading dimensions that do not broadcast to the maps' own."""
    pairs = zip(reversed(shape), reversed(batch), strict=False)
    if len(shape) > len(batch) or any(size != full and size != 1 for size, full in pairs):
        raise ValueError(
            f"{name} has batch shape {tuple(shape)} but the maps have {tuple(batch)}; give one "
            "for all maps or one for each"
        )


def check_on_grid(name: str, value: Tensor, grid: Grid, batch: Sequence[int]) -> Tensor:
    rank = len(grid.shape)
    if check_tensor(name, value).shape[-rank:] != grid.shape:
        raise ValueError(
            f"{name} is on another grid: expected shape (..., {', '.join(map(str, grid.shape))}) "
            f'for sampling="{grid.sampling}", as the map has, got {tuple(value.shape)}; '
            "resample it to the map's grid"
        )
    if value.is_complex():
        raise ValueError(f"{name} must be real, got {value.dtype}")
    check_batch(name, value.shape[:-rank], batch)
    return value


def observed(
    maps: Tensor, mask: Tensor | None, grid: Grid, shards: Shards = WHOLE
) -> tuple[Tensor, Tensor | None, Tensor]:
    """`maps` with zeros in any holes, the mask as booleans, and a unit near each map's peak."""
    rank, spoiled = len(grid.shape), None
    if mask is not None:
        check_on_grid("the mask", mask, shards.own(grid), maps.shape[:-rank])
        mask, spoiled = (x.to(maps.device) for x in as_booleans(mask, rank, shards))
        maps = maps.masked_fill(~mask, 0)
    peak = magnitude(maps, rank, shards)
    unseen = is_unseen(peak)
    _refuse_on_host(
        unseen,
        unseen,
        lambda _: "the map has UNSEEN pixels (−1.6375e30); pass a mask that is false on each",
    )
    spoiled = unseen if spoiled is None else unseen | spoiled
    return maps, mask, unit_of(peak, ()).masked_fill(spoiled, math.nan)


def as_booleans(mask: Tensor, rank: int, shards: Shards = WHOLE) -> tuple[Tensor, Tensor]:
    """Where `mask` says observed, and for each map whether it is no valid mask."""
    wrong = None
    if mask.dtype != torch.bool:
        wrong = ~((mask >= 0) & (mask <= 1))
        expected = "the mask must lie between 0 (missing) and 1 (observed)"
        with shards.together():
            _refuse_on_host(wrong, mask, lambda x: f"{expected}, but it holds {x}")
        mask = mask > 0
    empty = ~shards.any(mask.flatten(-rank))
    _refuse_on_host(
        empty, empty, lambda _: "the mask hides every pixel; it must be true where observed"
    )
    return mask, empty if wrong is None else empty | shards.any(wrong.flatten(-rank))
