"""The products as batched matrix products, with the degree as the batch."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_s2wav.ops._precision import exact_matmul


def _columns(fields: Sequence[Tensor], parts: Sequence[int]) -> Tensor:
    """The harmonics of the fields' real and imaginary parts, as (L, rows, the rest)."""
    rows = []
    for flm, count in zip(fields, parts, strict=True):
        K = (flm.shape[-1] + 1) // 2
        signs = 1 - 2 * (torch.arange(1 - K, K, device=flm.device) % 2)
        x = flm.movedim((-2, -3), (0, 1))
        mirrored = x.flip(-1).conj() * signs
        rows += [x + mirrored] if count == 1 else [x + mirrored, (x - mirrored) * -1j]
    x = torch.view_as_real(torch.cat(rows, 1))
    return x.reshape(*x.shape[:2], math.prod(x.shape[2:]))  # twice the parts


def mix(
    matrices: Tensor, fields: Sequence[Tensor], parts: Sequence[int], out_parts: Sequence[int]
) -> list[Tensor]:
    y, like = exact_matmul(matrices / 2, _columns(fields, parts)), fields[0]
    y = torch.view_as_complex(y.view(*y.shape[:2], *like.shape[:-3], like.shape[-1], 2))
    rows = iter(y.movedim((0, 1), (-2, -3)).split(y.shape[1] // sum(out_parts), -3))
    return [next(rows) if count == 1 else next(rows) + 1j * next(rows) for count in out_parts]


def correlate(
    grads: Sequence[Tensor],
    out_parts: Sequence[int],
    fields: Sequence[Tensor],
    parts: Sequence[int],
) -> Tensor:
    return exact_matmul(_columns(grads, out_parts), _columns(fields, parts).mT) / 4
