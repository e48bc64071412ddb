"""A `WaveletUNet` and torch-harmonics' SFNO on one step of advection, at equal weights and steps.

    python -m benchmarks.advection

The grid is Gaussian, 24 × 48. Each model takes 1,000 steps of 8 examples on one thread, with the
same optimizer and learning rate, and is scored on 128 others. A complex weight counts as two.
"""

import argparse
import functools
import importlib.util
import logging
import time
import warnings
from collections.abc import Callable

import lightning
import torch
from torch import Tensor

import torch_s2wav as s2w
from benchmarks._measure import print_header, print_row
from training.advection import Advection, AdvectionData, Batch, SFNOAdvection, UNetAdvection

MODELS: dict[str, Callable[..., Advection]] = {
    "unet": UNetAdvection,
    "sfno": SFNOAdvection,
    "sfno-scalars": functools.partial(SFNOAdvection, components=False),
}


def rotated(f: Tensor, transform: s2w.WaveletTransform) -> Tensor:
    return transform.harmonic.inverse()(s2w.rotate(transform.harmonic(f), 1, 2, 3))


@torch.no_grad()
def errors(model: Advection, batch: Batch) -> tuple[float, float]:
    """The error of the predicted change, and its change under a rotation, each over its size."""
    tracer, wind = batch["tracer"], batch["wind"]
    change = model.change(tracer, wind)
    turned = model.change(rotated(tracer, model.scalar), rotated(wind, model.vector))
    pairs = (change, batch["later"] - tracer), (turned, rotated(change, model.scalar))
    first, second = (float(model.loss(x, y) / model.loss(0 * y, y)) ** 0.5 for x, y in pairs)
    return first, second


@torch.no_grad()
def error_at_twice_L(model: Advection, batch: Batch) -> float:
    """The same weights and fields on a finer grid, scored on the degrees that they share."""
    other = UNetAdvection(L=2 * model.scalar.L)
    other.load_state_dict(model.state_dict())
    tracer = s2w.resample(batch["tracer"], model.scalar, other.scalar)
    wind = s2w.resample(batch["wind"], model.vector, other.vector)
    later = s2w.resample(other(tracer, wind), other.scalar, model.scalar)
    return (
        float(model.loss(later, batch["later"]) / model.loss(batch["tracer"], batch["later"]))
        ** 0.5
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--lr", type=float, help="by default, each model's own")
    options = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    test = next(iter(AdvectionData(batch_size=128).test_dataloader()))

    print_header("Model", "Weights", "CPU time", "Error", "Change under rotation", "Error at 2L")
    for name in options.models:
        if name != "unet" and importlib.util.find_spec("torch_harmonics") is None:
            print("torch-harmonics is not installed: skipped")
            continue
        lightning.seed_everything(0, verbose=False)
        model = MODELS[name](**({} if options.lr is None else {"lr": options.lr}))
        start = time.process_time()
        trainer = lightning.Trainer(
            max_epochs=1, devices=1, barebones=True, limit_val_batches=0, gradient_clip_val=1.0
        )
        trainer.fit(model, AdvectionData(size=8 * options.steps))
        minutes = (time.process_time() - start) / 60
        finer = f"{error_at_twice_L(model, test):.1%}" if name == "unet" else "–"
        weights = sum(p.numel() * (1 + p.is_complex()) for p in model.parameters())
        figures = (f"{error:.1%}" for error in errors(model.eval(), test))
        print_row([name, f"{weights:,}", f"{minutes:.1f} min", *figures, finer])


if __name__ == "__main__":
    main()
