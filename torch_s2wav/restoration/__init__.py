"""Maps from blurred, sheared or otherwise transformed data, with a denoiser as the prior."""

from torch_s2wav.restoration._isotropic import IsotropicData as IsotropicData
from torch_s2wav.restoration._isotropic import Probe as Probe
from torch_s2wav.restoration._isotropic import e_and_b as e_and_b
from torch_s2wav.restoration._operators import Beam, Shear
from torch_s2wav.restoration._restorer import Restorer
from torch_s2wav.restoration._shape_noise import b_mode_excess as b_mode_excess
from torch_s2wav.restoration._shape_noise import shape_noise as shape_noise

__all__ = ["Beam", "Restorer", "Shear"]
