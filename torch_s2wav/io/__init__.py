"""Maps and wavelet coefficients in files: FITS, NetCDF, GRIB, NumPy and images."""

from torch_s2wav.io._atomic import atomic_write as atomic_write
from torch_s2wav.io._atomic import check_destination as check_destination
from torch_s2wav.io._axes import Axis as Axis
from torch_s2wav.io._axes import batch_axes as batch_axes
from torch_s2wav.io._axes import earth_radius as earth_radius
from torch_s2wav.io._axes import fixed_axes as fixed_axes
from torch_s2wav.io._coefficients import SavedCoefficients, load_coefficients, save_coefficients
from torch_s2wav.io._coefficients import check_coefficient_name as check_coefficient_name
from torch_s2wav.io._coefficients import holds_coefficients as holds_coefficients
from torch_s2wav.io._columns import shear_pair as shear_pair
from torch_s2wav.io._damage import reading as reading
from torch_s2wav.io._derived import on_new_grid as on_new_grid
from torch_s2wav.io._derived import with_columns as with_columns
from torch_s2wav.io._joining import check_same_frame as check_same_frame
from torch_s2wav.io._joining import paired_with as paired_with
from torch_s2wav.io._limits import check_claim as check_claim
from torch_s2wav.io._map import COLORS as COLORS
from torch_s2wav.io._map import Field, SphereMap
from torch_s2wav.io._map import LostValues as LostValues
from torch_s2wav.io._map import describe_grid as describe_grid
from torch_s2wav.io._options import Options as Options
from torch_s2wav.io._reading import read_like as read_like
from torch_s2wav.io._reading import read_map, read_mask
from torch_s2wav.io._wind import same_unit as same_unit
from torch_s2wav.io._wind import speed as speed
from torch_s2wav.io._writing import check_writable as check_writable
from torch_s2wav.io._writing import write_map

__all__ = [
    "Field",
    "SavedCoefficients",
    "SphereMap",
    "load_coefficients",
    "read_map",
    "read_mask",
    "save_coefficients",
    "write_map",
]
