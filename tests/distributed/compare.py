"""A sharded call against the same call in one process."""

import pytest
import torch
from torch.distributed.tensor import DTensor, Shard, distribute_tensor
from torch.utils._pytree import tree_leaves, tree_map

TOLERANCE = {torch.float64: 1e-12, torch.float32: 2e-5}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def randn(*shape, real=False, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype if real else dtype.to_complex())


def spread(x, mesh, axis=-2):
    """Every tensor of `x`, which all ranks have, as a DTensor."""
    return tree_map(
        lambda y: distribute_tensor(y.detach(), mesh, [Shard(axis)], src_data_rank=None), x
    )


def whole(x):
    return x.full_tensor() if isinstance(x, DTensor) else x


def assert_close(found, expected, factor=1):
    """Each tensor, to a tolerance on the scale of the largest."""
    found, expected = [whole(x) for x in tree_leaves(found)], tree_leaves(expected)
    scale = max(x.abs().max().item() if x.numel() else 0 for x in expected)
    for x, y in zip(found, expected, strict=True):
        tolerance = factor * TOLERANCE[y.dtype.to_real()] * scale
        torch.testing.assert_close(x, y, rtol=0, atol=tolerance)


def assert_agrees(sharded, plain, mesh, *inputs, axis=-2, weights=((), ()), gradient_factor=1):
    """The results, and the gradients by the inputs and by both sets of `weights`."""
    inputs = tree_map(lambda x: x.detach().requires_grad_(), inputs)
    parts = tree_map(lambda x: x.requires_grad_(), spread(inputs, mesh, axis))
    found, expected = sharded(*parts), plain(*inputs)
    assert all(isinstance(x, DTensor) for x in tree_leaves(found))
    assert_close(found, expected)
    directions = [torch.randn_like(x) for x in tree_leaves(expected)]
    spread_directions = [
        distribute_tensor(x, mesh, like.placements, src_data_rank=None)
        for x, like in zip(directions, tree_leaves(found), strict=True)
    ]
    sharded_weights, plain_weights = map(list, weights)
    gradients = [
        torch.autograd.grad(tree_leaves(y), [*tree_leaves(x), *own], seeds, materialize_grads=True)
        for y, x, own, seeds in (
            (found, parts, sharded_weights, spread_directions),
            (expected, inputs, plain_weights, directions),
        )
    ]
    count = len(tree_leaves(inputs))
    assert_close(gradients[0][:count], gradients[1][:count], gradient_factor)
    if plain_weights:
        assert_close(gradients[0][count:], gradients[1][count:])
    return found
