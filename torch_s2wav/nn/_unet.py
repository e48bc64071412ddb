"""A whole network from maps to maps."""

import itertools
from collections.abc import Sequence

from torch import Tensor, nn

from torch_s2wav._checks import check_flag, check_integer, check_number
from torch_s2wav.nn._block import ScalarBlock
from torch_s2wav.nn._layer import Layer, in_dtype_of, orthogonal, parameter
from torch_s2wav.nn._scalars import FromScalars, ToScalars, mix_channels, scalar_count
from torch_s2wav.transforms import WaveletTransform, check_transform, precision

# What joins the main path is scaled by this, so that the variance stays near that of the input.
_BRANCH = 0.5


class _Pointwise(nn.Module):
    """One matrix over scalars for all degrees."""

    def __init__(self, transform: WaveletTransform, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight, self.backend = parameter(transform, outputs, inputs), transform.backend
        self.reset_parameters()

    def reset_parameters(self) -> None:
        orthogonal(self.weight)

    def forward(self, scalars: Tensor) -> Tensor:
        return mix_channels(self.weight.to(precision(scalars)), scalars, self.backend)


class WaveletUNet(Layer):
    """A U-Net of residual `WaveletBlock`s, with more channels at lower band-limits.

    Each level has a block on the way down and one on the way up, and the coarsest has one. All
    between the blocks stays in harmonics, so the grid is met once at each end. Takes
    (..., in_channels, *grid.shape) and returns (..., out_channels, *grid.shape), band-limited and
    of the transform's spin. For fields of several spins, put `SpectralConv`s around it.

    Args:
        transform: a wavelet analysis, for the grid, L, spin, scales and N.
        in_channels: maps in.
        out_channels: maps out.
        widths: the real channels of each level, from the finest.
        band_limits: those of the levels below the finest, falling; none exceeds L in effect. By
            default they are …, 32, 16, 8. They do not follow L, so that the weights mean the same
            at any L. The finest level already has every scale.
        norm: see `WaveletBlock`.
        oversampling: see `WaveletBlock`. Less serves here, as each block only adds to its input.

    Examples:
        >>> unet = WaveletUNet(s2w.WaveletTransform(L=12, N=2, spin=1), 1, 2, widths=(4, 8))
        >>> unet(torch.randn(3, 1, 12, 23, dtype=torch.complex64)).shape
        torch.Size([3, 2, 12, 23])
    """

    _ARGUMENTS = (
        *("transform", "in_channels", "out_channels"),
        *("widths", "band_limits", "norm", "oversampling"),
    )
    _SHARDED = True

    def __init__(
        self,
        transform: WaveletTransform,
        in_channels: int,
        out_channels: int,
        *,
        widths: Sequence[int] = (16, 32, 64),
        band_limits: Sequence[int] | None = None,
        norm: bool = True,
        oversampling: float = 1.5,
    ) -> None:
        super().__init__(check_transform(transform, self._SHARDED))
        self.in_channels = check_integer("in_channels", in_channels, 1)
        self.out_channels = check_integer("out_channels", out_channels, 1)
        self.norm = check_flag("norm", norm)
        self.oversampling = check_number("oversampling", oversampling, 1, 16)
        if not isinstance(widths, Sequence) or not widths:
            raise ValueError(f"widths needs a number for each level, as (16, 32), got {widths!r}")
        self.widths = widths = tuple(check_integer("each of widths", width, 2) for width in widths)
        if band_limits is None:
            band_limits = [
                max(4 << level, abs(transform.spin) + 1) for level in range(len(widths) - 1, 0, -1)
            ]
        if not isinstance(band_limits, Sequence) or len(band_limits) != len(widths) - 1:
            raise ValueError(
                f"widths={widths} has {len(widths) - 1} level(s) below the finest, each of which "
                f"needs a band-limit, got band_limits={band_limits!r}"
            )
        self.band_limits = tuple(
            check_integer("each of band_limits", L, abs(transform.spin) + 1) for L in band_limits
        )
        if any(finer < coarser for finer, coarser in itertools.pairwise(self.band_limits)):
            raise ValueError(f"band_limits must fall, got {self.band_limits}")

        def blocks(count: int) -> nn.ModuleList:
            levels = zip((self.L, *self.band_limits), widths[:count], strict=False)
            return nn.ModuleList(
                ScalarBlock(
                    transform, min(L, self.L), (width,) * 3, 1 if norm else None, self.oversampling
                )
                for L, width in levels
            )

        steps = list(itertools.pairwise(widths))
        self.first = _Pointwise(transform, scalar_count(in_channels, transform.spin), widths[0])
        self.encoder, self.decoder = blocks(len(widths)), blocks(len(steps))
        self.down = nn.ModuleList(_Pointwise(transform, fine, coarse) for fine, coarse in steps)
        self.up = nn.ModuleList(_Pointwise(transform, coarse, fine) for fine, coarse in steps)
        self.last = _Pointwise(transform, widths[0], scalar_count(out_channels, transform.spin))
        self._finish(None)
        self._shards.synchronize(self)

    def _build(self) -> None:
        self._analysis = ToScalars(self.transform)
        self._synthesis = FromScalars(self.transform, self.transform.spin)

    def _level(self, x: Tensor, level: int) -> Tensor:
        x = _residual(self.encoder[level], x)
        if level == len(self.decoder):
            return x
        coarse = self._shards.resize(x, min(self.band_limits[level], self.L))
        coarse = self.up[level](self._level(self.down[level](coarse), level + 1))
        return _residual(
            self.decoder[level], x + _BRANCH * self._shards.resize(coarse, x.shape[-2])
        )

    def forward(self, f: Tensor) -> Tensor:
        if self._shards.outside:
            return self._on_shards(f)
        x = self.first(self._analysis(self._checked_map(f, self.in_channels)))
        return in_dtype_of(self._synthesis(self.last(self._level(x, 0))), f)


def _residual(block: nn.Module, x: Tensor) -> Tensor:
    return x + _BRANCH * block(x)
