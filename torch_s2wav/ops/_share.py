"""Which orders m one rank holds, and in which columns.

The values of |m| are cut into *stripes*, which are dealt to the ranks there and back again:
0, 1, …, P−1, P−1, …, 1, 0, 0, 1, … The work on an order falls as m grows, so that evens it out.

A rank keeps its orders side by side, in the layout of a smaller band-limit K: order ±m lies in
column K − 1 ± u, for some u ≤ m. The first rank has u = 0 for m = 0. Every other rank starts at
u = 2, and keeps zeros in the *gap* below. So u has the parity of m, no share is an empty array, and
whatever treats ±m alike or by their parity needs to know only K.
"""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_s2wav.ops._tables import BLOCK

WIDEST_STRIPE = 128  # as wide as any kernel's task


class Share(NamedTuple):
    """One rank's orders; by default, all. `stripe` is a power of two times BLOCK."""

    rank: int = 0
    ranks: int = 1
    stripe: int = WIDEST_STRIPE

    @classmethod
    def even(cls, L: int, rank: int, ranks: int) -> "Share":
        """With the widest stripes of which each rank gets eight below L, if there are so many."""
        stripe = WIDEST_STRIPE
        while stripe > BLOCK and 8 * stripe * ranks > L:
            stripe //= 2
        return cls(rank, ranks, stripe) if ranks > 1 else cls()

    @property
    def gap(self) -> int:
        return 2 if self.rank else 0

    def columns(self, L: int) -> int:
        """K, for the orders below L."""
        return L if self.ranks == 1 else len(self.orders(L))

    def orders(self, L: int) -> np.ndarray:
        """The m at each u. In the gap it is u."""
        return _orders(self, L)

    def places(self, L: int, real: bool) -> np.ndarray:
        """Each column's place in a whole array, which has m ≥ 0 alone if `real`; −1 in the gap."""
        m = self.orders(L)
        m = m if real else np.append(-m[:0:-1], m)
        return np.where(abs(m) < self.gap, -1, m if real else m + L - 1)

    def of_each_rank(self) -> list["Share"]:
        return [self._replace(rank=rank) for rank in range(self.ranks)]

    def runs(self, L: int, length: int) -> list[tuple[int, int]]:
        """The first m and u of each run of `length` orders, which must divide a stripe."""
        orders = self.orders(L)
        return [(int(orders[u]), u) for u in range(self.gap, len(orders), length)]

    def clear_gap(self, x: Tensor, L: int) -> Tensor:
        """Zero the gap in place, in an array that ends at m = L − 1 and may lack m < 0."""
        if self.gap:
            centre = x.shape[-1] - self.columns(L)
            x[..., max(centre + 1 - self.gap, 0) : centre + self.gap] = 0
        return x


ALL_ORDERS = Share()


@functools.lru_cache(maxsize=1024)
def _orders(share: Share, L: int) -> np.ndarray:
    m = np.arange(L)
    turn = m // share.stripe % (2 * share.ranks)
    return m[(np.minimum(turn, 2 * share.ranks - 1 - turn) == share.rank) | (m < share.gap)]
