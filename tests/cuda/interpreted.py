"""Tests that need TRITON_INTERPRET=1 from the start. `test_triton.py` runs them in a process."""

import dataclasses

import pytest
import torch
from triton.runtime.interpreter import InterpretedFunction

import torch_s2wav as s2w
from tests.cuda.agreement import (
    FOURIER_PLANS,
    PLANS,
    check_agreement,
    check_fourier_agreement,
    check_rotation_agreement,
    runner,
)
from tests.ops.test_contraction import check_shares
from torch_s2wav.ops import Band, ContractionPlan, FourierPlan, Share, contract, contract_transpose
from torch_s2wav.ops._triton import recursion, runtime
from torch_s2wav.ops.contraction import _choice, _triton_kernels
from torch_s2wav.ops.fourier import _choice as _fourier_choice
from torch_s2wav.ops.fourier import _torch_backend as _fourier
from torch_s2wav.ops.rotation import _op as _rotation
from torch_s2wav.ops.rotation import _triton_backend as _rotation_kernels

pytestmark = pytest.mark.filterwarnings("error:.*Triton kernels")


@pytest.fixture(autouse=True)
def _plain_helpers(monkeypatch):
    """The interpreter sets itself up anew for each nested call, which is most of its time."""
    for module in (recursion, _triton_kernels, _rotation_kernels):
        for name, value in list(vars(module).items()):
            if isinstance(value, InterpretedFunction) and not value.kwargs["do_not_specialize"]:
                monkeypatch.setattr(module, name, value.rewrite())


@pytest.fixture
def unchecked(monkeypatch):
    """The kernels run whatever the self-check would say, so no fallback can hide a fault."""
    monkeypatch.setattr(runtime, "trusted", lambda *_: True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "dtype", "options"),
    [
        (_choice, torch.float32, [False]),
        (_choice, torch.float64, [True]),
        (_fourier_choice, torch.float32, []),
        (_rotation, torch.float32, []),
    ],
)
def test_the_self_check_passes(module, dtype, options, monkeypatch):
    monkeypatch.setattr(runtime, "_verdicts", {})
    assert runtime.trusted("op", module._compare, torch.device("cpu"), dtype, *options)


@pytest.mark.parametrize("name", FOURIER_PLANS)
def test_fourier_stages(name, unchecked):
    check_fourier_agreement(FOURIER_PLANS[name], 2, "cpu")


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    "grid",
    [{"sampling": "healpix", "nside": 2}, {"sampling": "gl", "first_longitude": 1.0}],
    ids=str,
)
def test_rings(grid, real, unchecked):
    fused, plain = (
        s2w.SphericalHarmonicTransform(6, reality=real, iterations=0, backend=name, **grid)
        for name in ("triton", "torch")
    )
    f = torch.randn(plain.grid.shape)
    torch.testing.assert_close(fused(f), plain(f))
    torch.testing.assert_close(fused.adjoint(plain(f)), plain.adjoint(plain(f)))


@pytest.mark.parametrize(
    ("L", "batch", "dtype"),
    [
        (1, 1, torch.complex64),
        (9, 2, torch.complex128),
        pytest.param(19, 1, torch.complex128, marks=pytest.mark.slow),
        pytest.param(70, 1, torch.complex64, marks=pytest.mark.slow),
    ],
)
def test_quarter_turn(L, batch, dtype):
    check_rotation_agreement(L, batch, dtype, "cpu")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("many" in name)) for name in PLANS]
)
def test_double_precision(name, unchecked):
    check_agreement(PLANS[name], 1 + ("separate" in name), torch.complex128, "cpu")


@pytest.mark.parametrize("name", [pytest.param("scales", marks=pytest.mark.slow), "real"])
def test_single_precision(name, unchecked):
    check_agreement(PLANS[name], 1, torch.complex64, "cpu")


def test_a_nan_stays_in_its_map_and_unread_entries_are_not_read(unchecked):
    run, c = runner(PLANS["real-separate"], "cpu"), torch.randn(2, 2, 5, 9, dtype=torch.complex64)
    c[0], c[1, :, 2, 0] = torch.nan, torch.nan
    (F,) = run(contract, [c], "triton")
    (back,) = run(contract_transpose, [F], "triton")
    assert back[0].isnan().any() and F[1].isfinite().all() and back[1].isfinite().all()


@pytest.mark.slow
def test_a_wavelet_round_trip(unchecked):
    analysis = s2w.WaveletTransform(5, 2, spin=1, J_min=1, backend="triton")
    f = s2w.InverseSphericalHarmonicTransform(5, spin=1)(torch.randn(5, 9, dtype=torch.complex128))
    torch.testing.assert_close(analysis.inverse()(analysis(f)), f, rtol=0, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_rows_that_start_late(dtype, unchecked):
    """From L ≈ 64 on, Δ is negligible at first in the corner of large m' and m."""
    check_agreement(ContractionPlan(100, (Band((-1, 1), 61, 100),), (1,)), 1, dtype, "cpu")


@pytest.mark.parametrize(
    ("plan", "ranks"),
    [
        (ContractionPlan(18, (Band((1,), 16, 18), Band((0,), 0, 1, 1)), (0, 1)), 2),
        pytest.param(
            ContractionPlan(50, (Band((-1, 1), 44, 50), Band((0,), 14, 17, 1)), (0, 1), real=True),
            3,
            marks=pytest.mark.slow,
        ),
        pytest.param(ContractionPlan(52, (Band((2,), 49, 52),), (2,)), 2, marks=pytest.mark.slow),
    ],
)
def test_a_share_of_the_orders(plan, ranks, unchecked):
    check_shares(plan, ranks, 16, "triton")


@pytest.mark.parametrize("real", [False, True])
def test_the_latitude_stage_on_a_share(real, unchecked):
    """Columns that keep their places, against those of the whole sum before its FFT."""
    plan = FourierPlan(19, (1,), 19, 37, 37, True, real=real, quadrature=True, backend="triton")
    places = torch.from_numpy(Share(1, 2, 16).places(19, real))
    for adjoint in (False, True):
        x = torch.randn(2, 19, plan.width, dtype=torch.complex64)
        own, expected = x[..., places] * (places >= 0), torch.empty_like(x)
        found = torch.empty_like(own)
        _fourier.latitude(own, found, plan, adjoint)
        _fourier.latitude(x, expected, dataclasses.replace(plan, backend="torch"), adjoint)
        torch.testing.assert_close(found, expected[..., places] * (places >= 0))
