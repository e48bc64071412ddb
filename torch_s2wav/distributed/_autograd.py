"""Derivatives of work that spans ranks.

Inside a sharded call, the loss is the sum of what each rank computes. So every collective is a
linear map like any other, and its backward pass is its adjoint. What all ranks are given alike gets
the sum of their gradients, and what all return alike counts once.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_s2wav.ops import flattened, unflattened, without_autocast

LinearMap = Callable[[Tensor, bool], Tensor]  # of its argument, and of whether to apply the adjoint


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, function: LinearMap, adjoint: bool) -> Tensor:
        ctx.opposite = function, not adjoint
        with without_autocast(x.device):
            # Detached, or autograd would take it for a view and forbid in-place work on it.
            return function(x, adjoint).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return linear(grad, *ctx.opposite), None, None


def linear(x: Tensor, function: LinearMap, adjoint: bool) -> Tensor:
    """`function(x, adjoint)`, with derivatives of every order."""
    result: Tensor = _Linear.apply(x, function, adjoint)
    return result


def batched(function: LinearMap, axes: tuple[int, int]) -> LinearMap:
    """For any batch shape, from a function of one batch axis.

    `axes` counts the others, in its argument and in its adjoint's.
    """

    def run(x: Tensor, adjoint: bool) -> Tensor:
        batch = x.shape[: x.ndim - axes[adjoint]]
        x = flattened(x.reshape(batch.numel(), *x.shape[len(batch) :]), 1)
        return unflattened(function(x, adjoint), batch)

    return run


def _total(x: Tensor, group: dist.ProcessGroup) -> Tensor:
    x = x.resolve_conj().clone(memory_format=torch.contiguous_format)
    dist.all_reduce(torch.view_as_real(x) if x.is_complex() else x, group=group)
    return x


def all_sum(x: Tensor, group: dist.ProcessGroup) -> Tensor:
    """The sum over ranks, which is its own adjoint."""
    return linear(x, lambda y, _: _total(y, group), False)


def from_alike(x: Tensor, group: dist.ProcessGroup) -> Tensor:
    """A value that all ranks are given, for each to use on its own part."""
    return linear(x, lambda y, back: _total(y, group) if back else y.clone(), False)


def to_alike(x: Tensor, group: dist.ProcessGroup) -> Tensor:
    """A value that all ranks have computed, as one result."""
    return linear(x, lambda y, back: y / group.size() if back else y.clone(), False)
