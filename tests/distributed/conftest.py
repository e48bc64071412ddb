import pytest
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh

from tests.distributed.ranks import join


@pytest.fixture(scope="session")
def mesh():
    """All ranks, for the files that `test_ranks.py` runs on each."""
    join()
    yield init_device_mesh("cpu", (dist.get_world_size(),))
    dist.destroy_process_group()
