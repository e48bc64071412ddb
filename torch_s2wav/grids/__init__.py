"""Sample positions and their weights."""

from torch_s2wav.grids._catalogue import ROTATION_SAMPLINGS as ROTATION_SAMPLINGS
from torch_s2wav.grids._catalogue import SAMPLINGS as SAMPLINGS
from torch_s2wav.grids._catalogue import check_map as check_map
from torch_s2wav.grids._catalogue import make_grid
from torch_s2wav.grids._grid import IF_SET as IF_SET
from torch_s2wav.grids._grid import Grid
from torch_s2wav.grids._grid import describe as describe
from torch_s2wav.grids._shards import HARMONICS as HARMONICS
from torch_s2wav.grids._shards import WHOLE as WHOLE
from torch_s2wav.grids._shards import Shards as Shards
from torch_s2wav.grids._sums import RingSum as RingSum
from torch_s2wav.grids._sums import Sampler as Sampler

__all__ = ["Grid", "make_grid"]
