"""DDP and FSDP2 along a second dimension of the mesh, which is longer than 1 on four ranks."""

import pytest
import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_s2wav as s2w
from tests.distributed.compare import assert_close, randn, spread
from torch_s2wav.distributed import shard

PLAIN = s2w.WaveletTransform(34, 2, J_min=3, reality=True, dtype=torch.float64)


@pytest.fixture(scope="module")
def square(mesh):
    halves = 1 + (mesh.size() == 4)
    shape = halves, mesh.size() // halves
    return init_device_mesh("cpu", shape, mesh_dim_names=("data", "sphere"))


def network(transform):
    return nn.Sequential(*(s2w.nn.WaveletBlock(transform, 2, 2) for _ in range(2)))


@pytest.mark.parametrize("wrapper", ["DDP", "FSDP2"])
def test_steps_are_those_of_one_process(square, wrapper):
    data, sphere = square["data"], square["sphere"]
    sharded = shard(PLAIN, sphere)
    model, plain = network(sharded), network(PLAIN)
    model.load_state_dict(plain.state_dict())
    if wrapper == "DDP":
        model = nn.parallel.DistributedDataParallel(model, process_group=data.get_group())
    else:
        for module in (*model, model):
            fully_shard(module, mesh=data)
    x, y = randn(2, 4, 2, 34, 67, real=True)
    own = [spread(z.chunk(data.size())[data.get_local_rank()], sphere) for z in (x, y)]
    for module, transform, (given, wanted) in ((model, sharded, own), (plain, PLAIN, (x, y))):
        optimizer = torch.optim.SGD(module.parameters(), 0.1)
        for _ in range(2):
            optimizer.zero_grad()
            s2w.nn.WaveletLoss(transform)(module(given), wanted).backward()
            optimizer.step()
    assert_close([x.grad for x in model.parameters()], [x.grad for x in plain.parameters()])
    assert_close(list(model.parameters()), list(plain.parameters()))


def test_mistakes(square):
    with pytest.raises(ValueError, match=r'one dimension.*mesh\["sphere"\]'):
        shard(PLAIN, square)
    sharded = shard(PLAIN, square["sphere"])
    f = randn(2, 34, 67, real=True)
    with pytest.raises(ValueError, match="is spread over"):
        sharded(torch.distributed.tensor.distribute_tensor(f, square))
    block = s2w.nn.WaveletBlock(sharded, 2, 2)
    fully_shard(block.layers, mesh=square["data"])
    with pytest.raises(ValueError, match="the whole layer"):
        block(spread(f, square["sphere"]))
