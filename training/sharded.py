"""`UNetAdvection` on a mesh of two dimensions: FSDP2 splits the batch, and `shard` the sphere."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor

import torch_s2wav as s2w
from training.advection import Batch, UNetAdvection


class ShardedAdvection(UNetAdvection):
    """For Lightning's `ModelParallelStrategy`, whose "tensor_parallel" ranks share each map.

    That strategy gives those ranks the same batch, and each keeps its own rings of it. The
    arguments and the weights are those of `UNetAdvection`.
    """

    def __init__(self, L: int = 16, widths: Sequence[int] = (16, 24), lr: float = 0.01) -> None:
        super().__init__(L, widths, lr)
        self._sphere: DeviceMesh | None = None

    def configure_model(self) -> None:
        if self._sphere is not None or self.device_mesh is None:
            return
        self._sphere = self.device_mesh["tensor_parallel"]
        for name in ("from_wind", "unet", "loss"):
            layer = getattr(self, name)
            sharded = s2w.distributed.shard(layer.transform, self._sphere)
            setattr(self, name, layer.replace(transform=sharded))
        for layer in (self.from_wind, self.unet):
            fully_shard(layer, mesh=self.device_mesh["data_parallel"])

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Any:
        if self._sphere is None:
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        return {
            name: distribute_tensor(x, self._sphere, [Shard(-2)], src_data_rank=None)
            for name, x in batch.items()
        }

    def error(self, batch: Batch) -> Tensor:
        """A plain tensor, which Lightning can log."""
        error = super().error(batch)
        return error if self._sphere is None else error.full_tensor()  # type: ignore[attr-defined]
