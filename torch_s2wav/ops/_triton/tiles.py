"""The shape of a warp's tile, and how sums over m' are dealt out among warps."""

import torch

from torch_s2wav.ops._share import Share

# Values of m' and of m for one warp: the largest tiles that spill no register. They are tall, so
# that a sum over m' has few terms to add to memory.
ROWS = {torch.float32: 32, torch.float64: 16}
LANES = 8
PADDING = 32  # a multiple of every side of a tile

# Left to itself, NVIDIA's assembler spills a register or two so that more warps fit.
ONE_WARP = {"num_warps": 1} if torch.version.hip else {"num_warps": 1, "maxnreg": 255}

_WARPS = 2048  # about what a large GPU holds at once


def packed_height(L: int) -> int:
    return -(-L // LANES) * LANES


def own_tiles(L: int, share: Share) -> int:
    """How many tiles of m a share has."""
    return max(0, -(-(share.columns(L) - share.gap) // LANES))


def splits(planes: int, L: int, most: int) -> int:
    """Into how many parts to split the work on each of `planes` results, to fill a GPU."""
    return min(most, -(-_WARPS * LANES // (planes * packed_height(L))))
