"""One step of a tracer carried by a wind: a `WaveletUNet`, and torch-harmonics' SFNO beside it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

import torch_s2wav as s2w
from torch_s2wav.lightning._schedule import warm_cosine

CHECKPOINT_FORMAT = 1

Batch = dict[str, Tensor]


def transforms(L: int) -> tuple[s2w.WaveletTransform, s2w.WaveletTransform]:
    """Those of the tracer and of the wind, on a Gaussian grid that holds their products."""
    grid: dict[str, Any] = {"sampling": "gl", "shape": (3 * L // 2, 3 * L)}
    scalar = s2w.WaveletTransform(L, N=2, J_min=2, reality=True, **grid)
    return scalar, scalar.replace(spin=1, reality=False)


class Flows(Dataset[Batch]):
    """Random tracers and winds, (1, *grid.shape), with an rms near 1, and the tracer a step later.

    Args:
        L: the band-limit.
        step: the time, which is the rms distance travelled, in radians.
        count: how many examples there are.
        seed: selects them.
    """

    def __init__(self, L: int, step: float, count: int, seed: int) -> None:
        self.step, self.count, self.seed = step, count, seed
        self.analysis, vector = (transform.harmonic for transform in transforms(L))
        self.scalars, self.vectors = self.analysis.inverse(), vector.inverse()

    def __len__(self) -> int:
        return self.count

    def _draw(self, slope: float, count: int, generator: torch.Generator) -> Tensor:
        l = torch.arange(self.analysis.L)
        spectrum = (l > 0) * (1 + (l / 3) ** 2) ** (-slope / 2)
        spectrum = spectrum * 4 * math.pi / ((2 * l + 1) * spectrum).sum()
        return s2w.gaussian_harmonics(spectrum, reality=True, batch=(count, 1), seed=generator)

    def advect(self, flm: Tensor, wind: Tensor) -> Tensor:
        """The tracer with these harmonics after ∂q/∂t = −u·∇q, by Runge-Kutta steps."""

        def rate(q: Tensor) -> Tensor:  # ð is minus the gradient
            return self.analysis((wind.conj() * self.vectors(s2w.raise_spin(q, 0))).real)

        steps = math.ceil(self.step * self.analysis.L)
        h = self.step / steps
        for _ in range(steps):
            flm = flm + h * rate(flm + h / 2 * rate(flm + h / 3 * rate(flm + h / 4 * rate(flm))))
        return self.scalars(flm)

    def __getitems__(self, indices: Sequence[int]) -> Batch:
        generator = torch.Generator().manual_seed(hash((self.seed, *indices)) % 2**32)
        flm, divergent, rotational = (self._draw(k, len(indices), generator) for k in (3, 5, 5))
        wind = self.vectors(math.sqrt(0.1) * divergent + 1j * math.sqrt(0.9) * rotational)
        return {"tracer": self.scalars(flm), "wind": wind, "later": self.advect(flm, wind)}


def _as_it_is(batch: Any) -> Batch:
    return batch


class AdvectionData(LightningDataModule):
    """`Flows`, made a batch at a time.

    Args:
        L: the band-limit.
        step: see `Flows`.
        size: examples in an epoch.
        held_out: examples to validate on, and as many others to test on.
        batch_size: examples in a step.
        num_workers: data-loading processes.
    """

    def __init__(
        self,
        L: int = 16,
        step: float = 0.1,
        size: int = 8000,
        held_out: int = 128,
        batch_size: int = 8,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)

    def _loader(self, size: str, seed: int) -> DataLoader[Batch]:
        h = self.hparams
        flows = Flows(h["L"], h["step"], h[size], seed)
        return DataLoader(
            flows, h["batch_size"], collate_fn=_as_it_is, num_workers=h["num_workers"]
        )

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader("size", 0)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader("held_out", 1)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader("held_out", 2)


class Advection(LightningModule):
    """The tracer a step later. Subclasses predict its `change`."""

    def __init__(self, L: int) -> None:
        super().__init__()
        self.scalar, self.vector = transforms(L)
        self.loss = s2w.nn.WaveletLoss(self.scalar)

    def change(self, tracer: Tensor, wind: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, tracer: Tensor, wind: Tensor) -> Tensor:
        return tracer + self.change(tracer, wind)

    def error(self, batch: Batch) -> Tensor:
        return self.loss(self(batch["tracer"], batch["wind"]), batch["later"])

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.error(batch)
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch) -> None:
        loss = self.error(batch)
        self.log("val_loss", loss, prog_bar=True, sync_dist=True, batch_size=len(batch["wind"]))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.hparams["lr"], betas=(0.9, 0.98))
        return warm_cosine(optimizer, self.trainer.estimated_stepping_batches)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["advection_format"] = CHECKPOINT_FORMAT


class UNetAdvection(Advection):
    """The wind becomes two scalars, which enter a `WaveletUNet` beside the tracer.

    Args:
        L: the band-limit, the same as the data's.
        widths: see `WaveletUNet`.
        lr: the largest learning rate.
    """

    def __init__(self, L: int = 16, widths: Sequence[int] = (16, 24), lr: float = 0.01) -> None:
        super().__init__(L)
        self.save_hyperparameters()
        self.from_wind = s2w.nn.SpectralConv(self.vector, 1, 2, out_spin=0)
        self.unet = s2w.nn.WaveletUNet(self.scalar, 3, 1, widths=widths)

    def change(self, tracer: Tensor, wind: Tensor) -> Tensor:
        return self.unet(torch.cat([tracer, self.from_wind(wind)], -3))


class SFNOAdvection(Advection):
    """The spherical Fourier neural operator of torch-harmonics, which must be installed.

    Args:
        L: the band-limit, the same as the data's.
        width: its `embed_dim`.
        layers: its `num_layers`.
        components: give it u and v, rather than the two scalars that the U-Net gets.
        lr: the largest learning rate.
    """

    def __init__(
        self,
        L: int = 16,
        width: int = 11,
        layers: int = 4,
        components: bool = True,
        lr: float = 0.01,
    ) -> None:
        from torch_harmonics.examples.models import SphericalFourierNeuralOperator

        super().__init__(L)
        self.save_hyperparameters()
        self.from_wind = None if components else s2w.nn.SpectralConv(self.vector, 1, 2, out_spin=0)
        self.sfno: nn.Module = SphericalFourierNeuralOperator(
            self.scalar.grid.shape,
            grid="legendre-gauss",
            scale_factor=1,
            in_chans=3,
            out_chans=1,
            embed_dim=width,
            num_layers=layers,
            hard_thresholding_fraction=(L + 0.5) / self.scalar.grid.shape[0],
        )

    def change(self, tracer: Tensor, wind: Tensor) -> Tensor:
        winds = s2w.spin_to_wind(wind) if self.from_wind is None else [self.from_wind(wind)]
        change = self.sfno(torch.cat([tracer, *winds], -3))
        return s2w.resample(change, self.scalar, self.scalar)  # the target is band-limited
