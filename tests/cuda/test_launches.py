"""What the ops' bodies ask of a device. Fake tensors alone would stop at the ops' surface."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_s2wav as s2w
from tests.behaviour import fake_cuda
from tests.behaviour.case import tensors
from torch_s2wav.ops._triton import runtime

pytestmark = fake_cuda.needs_cuda_build

aten = torch.ops.aten
NO_KERNEL = {aten.empty, aten.new_empty, aten.empty_like, aten._unsafe_view}


class Recorder(TorchDispatchMode):
    """Every operation that is neither a view nor an allocation, with the tensors it touches."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        launched = not func.is_view and func.overloadpacket not in NO_KERNEL
        if launched and any(x.numel() for x in tensors(result)):
            self.calls.append((func, tensors((args, kwargs, result))))
        return result


def on_fake_cuda(analysis):
    """The host's tensors that a round trip touches, with the making of every constant."""
    synthesis = analysis.inverse()
    f = torch.zeros(
        2, *analysis.grid.shape, dtype=torch.float32 if analysis.reality else torch.cfloat
    )
    with FakeTensorMode():
        f, modules = fake_cuda.like(f), [fake_cuda.move(m) for m in (analysis, synthesis)]
        with Recorder() as recorder, torch.no_grad():
            result = modules[1](modules[0](f))
    assert (result.shape, result.dtype) == (f.shape, f.dtype)
    assert recorder.calls
    return [x for _, touched in recorder.calls for x in touched if not x.is_cuda]


@pytest.mark.parametrize(
    "analysis",
    [
        lambda: s2w.WaveletTransform(3, 2, J_min=1, sampling="mwss"),
        lambda: s2w.SphericalHarmonicTransform(3, sampling="gl", reality=True),
        lambda: s2w.SphericalHarmonicTransform(3, sampling="healpix", nside=2, iterations=0),
        lambda: s2w.SphericalHarmonicTransform(
            3, sampling="healpix", nside=2, nest=True, iterations=0, reality=True
        ),
    ],
    ids=["wavelet", "gl", "ring", "nested"],
)
def test_no_copy_from_the_host_and_no_wait(analysis, bodies):
    """Fake tensors have no values, so whatever would wait for one fails."""
    assert not on_fake_cuda(analysis().replace(backend="torch"))


def test_no_copy_from_the_host_around_the_triton_kernels(bodies, monkeypatch):
    pytest.importorskip("triton")
    launches = []
    monkeypatch.setattr(runtime, "launch", lambda *given, **_: launches.append(tensors(given)))
    monkeypatch.setattr(runtime, "trusted", lambda *_: True)
    uploads = on_fake_cuda(s2w.SphericalHarmonicTransform(3, spin=1, backend="triton"))
    from torch_s2wav.ops.contraction._triton_kernels import Item

    kept_items = torch.int32, (len(Item._fields),)
    assert {(x.dtype, x.shape[1:]) for x in uploads} == {kept_items}
    assert len(launches) == 6
    assert all(x.is_cuda and x.is_contiguous() for arguments in launches for x in arguments)
