"""The layout of HEALPix (Górski et al. 2005).

Ring r = 1 … 4·nside − 1 has 4·min(r, nside, 4·nside − r) pixels.
"""

import math

import torch
from torch import Tensor


def _quarter_lengths(ring: Tensor, nside: int) -> Tensor:
    return torch.minimum(ring, 4 * nside - ring).clamp(max=nside)


def _is_shifted(ring: Tensor, nside: int) -> Tensor:
    """1 where a ring's first pixel lies half a step east of φ = 0."""
    return ((_quarter_lengths(ring, nside) < nside) | ((ring - nside) % 2 == 0)).long()


def healpix_longitudes(nside: int, like: Tensor) -> Tensor:
    """The first longitude and the length of each northern ring, in the type of `like`."""
    ring = torch.arange(1, 2 * nside + 1, device=like.device)
    lengths = 4 * _quarter_lengths(ring, nside).to(like.dtype)
    return torch.stack([math.pi * _is_shifted(ring, nside).to(like.dtype) / lengths, lengths])


def ring_indices(nside: int, device: torch.device, faces: range = range(12)) -> Tensor:
    """The RING index of each NESTED pixel of these base pixels."""
    lengths = 4 * _quarter_lengths(torch.arange(1, 4 * nside, device=device), nside)
    starts = lengths.cumsum(0) - lengths
    # Within a base pixel the bits of the index alternate between two diagonal coordinates.
    within = torch.arange(nside**2, device=device)
    x, y = torch.zeros_like(within), torch.zeros_like(within)
    for bit in range(nside.bit_length() - 1):
        x, y = x | (within >> bit) & (1 << bit), y | (within >> bit + 1) & (1 << bit)
    indices = within.new_empty(len(faces), nside**2)
    for row, face in enumerate(faces):
        ring = (face // 4 + 2) * nside - x - y - 1
        quarter = _quarter_lengths(ring, nside)
        centre = 2 * (face % 4) + 1 - face // 4 % 2  # the base pixel's longitude, in units of π/4
        step = (centre * quarter + x - y - _is_shifted(ring, nside)) // 2 % (4 * quarter)
        indices[row] = starts[ring - 1] + step
    return indices.flatten()
