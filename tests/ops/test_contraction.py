"""The contraction against its definition, with Δ from pyssht, and back end against back end."""

import dataclasses
import functools

import numpy as np
import pyssht
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh_tridiagonal

from torch_s2wav.ops import (
    Band,
    Constants,
    ContractionPlan,
    Share,
    contract,
    contract_transpose,
    wigner_tables,
)
from torch_s2wav.ops._native import jit
from torch_s2wav.ops.contraction import _matrices


def buffers(plan, seed=0):
    rows = max(band.row + len(band.orders) for band in plan.bands)
    weights = np.random.default_rng(seed).normal(size=(rows, plan.L))
    return Constants(**wigner_tables(plan.L, plan.magnitudes), weights=weights)


def random(space, batch, dtype=torch.complex128):
    return [torch.randn(batch, *shape, dtype=dtype) for shape in space.shapes]


def assert_close(actual, expected, tolerance):
    for a, b in zip(actual, expected, strict=True):
        assert a.shape == b.shape
        assert (a - b).abs().max() <= tolerance * max(1, b.abs().max())


@st.composite
def plans(draw, largest=70):
    L, real, separate = draw(st.integers(1, largest)), draw(st.booleans()), draw(st.booleans())
    bands, row = [], 0
    for _ in range(1 if separate else draw(st.integers(1, 4))):
        N, stop = draw(st.integers(1, min(L, 9))), draw(st.integers(1, L))
        orders = tuple(range(1 - N, N, draw(st.sampled_from([1, 2]))))
        if not real and draw(st.booleans()):
            orders = (draw(st.integers(1 - L, L - 1)),)
        bands.append(Band(orders, draw(st.integers(0, stop)), stop, row, draw(st.integers(0, 3))))
        row += len(orders)
    magnitudes = tuple(sorted({abs(n) for band in bands for n in band.orders}))
    return ContractionPlan(L, tuple(bands), magnitudes, separate, real)


def run(op, inputs, tables, plan, backend):
    return op(inputs, tables.bits(), dataclasses.replace(plan, backend=backend).encode())


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_matches_the_definition(backend):
    L = 37
    bands = (Band((-3, -1, 1, 3), 5, L, 0, 3), Band((0,), 0, 20, 2), Band((-18,), 2, 33, 3, 2))
    plan = ContractionPlan(L, bands, (0, 1, 3, 18))
    tables, (c,) = buffers(plan), random(plan.domain(), 1)
    delta, weights = pyssht.generate_dl(np.pi / 2, L), tables.get("weights").numpy()
    expected = []
    for band in bands:
        l, m = slice(band.start, band.stop), np.arange(1 - band.stop, band.stop)
        rows = delta[l, L - 1 : L - 1 + band.stop]
        planes = [
            1j ** ((band.phase + n - m) % 4)
            * np.einsum(
                "lpm,lp,l,lm->pm",
                rows[:, :, L - 1 + m],
                rows[:, :, L - 1 + n],
                weights[band.weight_row(n), l],
                c[0, l].numpy()[:, L - 1 + m],
            )
            for n in band.orders
        ]
        expected.append(torch.tensor(np.array([planes])))
    assert_close(run(contract, [c], tables, plan, backend), expected, 1e-14)


@given(plans(), st.integers(1, 5), st.sampled_from([torch.complex64, torch.complex128]))
def test_numba_matches_torch(plan, batch, dtype):
    tables, tolerance = buffers(plan), 100 * torch.finfo(dtype).eps
    for op, space in ((contract, plan.domain()), (contract_transpose, plan.range())):
        inputs = random(space, batch, dtype)
        expected = run(op, inputs, tables, plan, "torch")
        assert_close(run(op, inputs, tables, plan, "numba"), expected, tolerance)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("orders", [(0,), (-1, 1), (-2, 0, 2)])
@pytest.mark.parametrize("separate", [False, True])
def test_long_recursions_on_stale_scratch_memory(real, orders, separate, monkeypatch):
    """Several pieces, panels and strips; rows that start late; and each kind of tile."""
    L, take = 277, jit._take_scratch

    def poisoned(size):
        scratch = take(size)
        scratch.memory[:] = 0xFF  # NaN in either precision
        return scratch

    monkeypatch.setattr(jit, "_take_scratch", poisoned)
    magnitudes = tuple(sorted(set(map(abs, orders))))
    plan = ContractionPlan(L, (Band(orders, 41, L - 2),), magnitudes, separate, real)
    tables = buffers(plan)
    (c,), (F,) = random(plan.domain(), 3), random(plan.range(), 3)
    (series,), (harmonics,) = results = [
        run(op, [x], tables, plan, "numba") for op, x in ((contract, c), (contract_transpose, F))
    ]
    assert (series.conj() * F).sum().real == pytest.approx((c.conj() * harmonics).sum().real)
    for op, x, (y,) in zip((contract, contract_transpose), (c, F), results, strict=True):
        for count in (1, 2):
            assert torch.equal(run(op, [x[:count]], tables, plan, "numba")[0], y[:count])
    # One entry of each row, against the definition.
    l, rows, n, m = np.arange(41, L - 2), np.arange(L - 2), orders[-1], 150
    source = c[0].numpy()[:, l] if separate else c[:1].numpy()[:, l]
    values = (
        source[-1, :, L - 1 + m]
        + real * (-1) ** (m + n * separate) * source[0, :, L - 1 - m].conj()
    )
    values *= tables.get("weights").numpy()[plan.bands[0].weight_row(n), l]
    expected = 1j ** ((n - m) % 4) * values @ (delta_column(L, m) * delta_column(L, n))[l][:, rows]
    assert_close([series[0, -1, :, m - (L - 2)]], [torch.tensor(expected)], 1e-13)


@functools.cache
def delta_column(L, m):
    """Δˡ_m'm at [l, m'], from the eigenvectors of a tridiagonal J_x, whose eigenvalues are m."""
    table = np.zeros((L, L))
    for l in range(abs(m), L):
        k = np.arange(-l, l)
        ladder = np.sqrt((l - k) * (l + k + 1)) / 2
        _, vectors = eigh_tridiagonal(0 * np.r_[k, 0], ladder, False, "i", (l + m, l + m))
        column = vectors[:, 0]
        # The sign alternates from node to node; beyond the outermost it is that of Δˡ_lm.
        outermost = np.flatnonzero(abs(column) > 1e-6)[-1]
        table[l, : l + 1] = column[l:] * np.sign(column[outermost]) * (-1) ** (l - m)
    return table


@given(plans(40), st.sampled_from(["torch", "numba"]))
def test_transpose_is_the_adjoint(plan, backend):
    tables, x, y = buffers(plan), random(plan.domain(), 2), random(plan.range(), 2)

    def dot(a, b):
        return sum((p.conj() * q).real.sum().item() for p, q in zip(a, b, strict=True))

    left = dot(run(contract, x, tables, plan, backend), y)
    assert left == pytest.approx(
        dot(x, run(contract_transpose, y, tables, plan, backend)), abs=1e-11
    )


@pytest.mark.parametrize("budget", [300_000, 2_100_000])
def test_torch_in_blocks_matches_the_whole_table(budget, monkeypatch):
    plan = ContractionPlan(50, (Band((-2, 0, 2), 9, 50), Band((-2, 0, 2), 0, 33, 2)), (0, 2))
    tables = buffers(plan)
    for op, space in ((contract, plan.domain()), (contract_transpose, plan.range())):
        inputs = random(space, 2)
        expected = run(op, inputs, tables, plan, "torch")
        with monkeypatch.context() as patch:
            patch.setattr(_matrices, "TABLE_BUDGET", budget)
            assert_close(run(op, inputs, tables, plan, "torch"), expected, 1e-15)


@pytest.mark.parametrize("op", [contract, contract_transpose])
def test_opcheck(op):
    plan = ContractionPlan(6, (Band((-1, 1), 1, 6), Band((0,), 0, 3, 1)), (0, 1))
    inputs = random(plan.domain() if op is contract else plan.range(), 2)
    arguments = [x.requires_grad_() for x in inputs], buffers(plan).bits(), plan.encode()
    assert set(torch.library.opcheck(op.overload, arguments).values()) == {"SUCCESS"}


def test_the_op_checks_shapes_before_a_kernel_runs():
    plan, small = (ContractionPlan(L, (Band((0,), 0, L),), (0,)) for L in (40, 8))
    with pytest.raises(ValueError, match="expected shape"):
        run(contract, random(small.domain(), 1), buffers(plan), plan, "numba")
    with pytest.raises(ValueError, match="do not belong"):
        run(contract, random(plan.domain(), 1), buffers(small), plan, "numba")


def own(arrays, places):
    return [x[..., i] * torch.from_numpy(i >= 0) for x, i in zip(arrays, places, strict=True)]


def check_shares(plan, ranks, stripe, backend):
    """Each rank's share gives its columns of the whole result, and zeros in its gap."""
    tables = buffers(plan)
    c, F = random(plan.domain(), 2), random(plan.range(), 2)
    whole_F = run(contract, c, tables, plan, "torch")
    whole_c = run(contract_transpose, F, tables, plan, "torch")
    for share in Share(0, ranks, stripe).of_each_rank():
        places = [share.places(band.stop, plan.real) for band in plan.bands]
        columns = [share.places(plan.L, False)]
        part = dataclasses.replace(plan, share=share)
        found = run(contract, own(c, columns), tables, part, backend)
        assert_close(found, own(whole_F, places), 1e-13)
        found = run(contract_transpose, own(F, places), tables, part, backend)
        assert_close(found, own(whole_c, columns), 1e-13)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@given(plans(largest=100), st.integers(2, 3), st.sampled_from([16, 32]))
def test_a_share_of_the_orders(backend, plan, ranks, stripe):
    check_shares(plan, ranks, stripe, backend)


@pytest.mark.parametrize("budget", [300_000, 1_200_000])
def test_a_share_in_blocks(budget, monkeypatch):
    monkeypatch.setattr(_matrices, "TABLE_BUDGET", budget)
    plan = ContractionPlan(60, (Band((-2, 0, 2), 0, 60), Band((-2, 0, 2), 0, 33, 2)), (0, 2))
    check_shares(plan, 2, 16, "torch")


@pytest.mark.parametrize(("L", "ranks"), [(721, 4), (2048, 2), (2048, 3), (24576, 8), (24576, 64)])
def test_shares_cover_the_orders_with_even_work(L, ranks):
    shares = Share.even(L, 0, ranks).of_each_rank()
    orders = [share.orders(L)[share.gap :] for share in shares]
    assert sorted(np.concatenate(orders)) == list(range(L))
    # Δ is significant where m'² + m² < l², so an order costs the area of that region in (m', l).
    x = (np.arange(L) + 0.5) / L
    cost = np.sqrt(1 - x**2) - x**2 * np.arccosh(1 / x)
    assert max(cost[m].sum() for m in orders) < 1.02 * cost.sum() / ranks
