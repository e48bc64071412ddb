"""One transform over several devices, on `torch.distributed`."""

from torch_s2wav.distributed._transforms import shard

__all__ = ["shard"]
