"""The layers that are equivariant to rounding."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_s2wav as s2w
from tests.nn.signals import GRIDS, randomized, rotated, rotation_error, wavelets, white
from torch_s2wav.nn import InvariantPool, Resample, SpectralConv, WaveletMix, WaveletNorm

KINDS = pytest.mark.parametrize(
    ("N", "spin", "reality"),
    [(1, 0, True), (2, 0, False), (3, 0, True), (4, 2, False), (5, -1, False)],
)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("spin", "out_spin"), [(0, 0), (0, 1), (1, 0), (2, -1)])
def test_spectral_conv_is_equivariant(grid, spin, out_spin):
    source, target = (wavelets(7, 1, s, **GRIDS[grid]) for s in (spin, out_spin))
    layer = randomized(SpectralConv(source, 2, 3, out_spin, bias=out_spin == 0))
    assert rotation_error(layer, white(source, 2), source, target) < 1e-11


def test_spectral_conv_can_be_a_gradient_and_a_vorticity():
    scalar, vector = wavelets(4, 1), wavelets(4, 1, 1)
    theta, _ = scalar.grid.coordinates()
    l = torch.arange(4.0, dtype=torch.float64)
    gradient = SpectralConv(scalar, 1, 1, out_spin=1, knots=range(4))
    vorticity = SpectralConv(vector, 1, 1, out_spin=0, knots=range(4))
    with torch.no_grad():
        gradient.weight.zero_()[:, 0, 0] = -(l * (l + 1)).sqrt()
        vorticity.weight.zero_()[:, 0, 1] = (l * (l + 1)).sqrt()
    zero = torch.zeros_like(theta)
    assert_close(gradient(theta.cos()[None])[0], s2w.wind_to_spin(zero, theta.sin()))
    assert_close(vorticity(s2w.wind_to_spin(theta.sin(), zero)[None])[0], 2 * theta.cos())


def test_spectral_conv_stretches_its_filter_for_each_map():
    scalar = wavelets(7, 1)
    layer, f = randomized(SpectralConv(scalar, 2, 3, knots=(0, 2, 4))), white(scalar, 2)
    wider = layer.replace(knots=(0, 4, 8))
    degrees = torch.arange(7.0, dtype=torch.float64) / torch.tensor([[1.0], [2.0]])
    found = layer.on_harmonics(scalar.harmonic(f), degrees)
    assert_close(found, scalar.harmonic(torch.stack([layer(f), wider(f)])))


def test_spectral_conv_is_linear_between_its_knots_and_flat_beyond():
    t = wavelets(8, 1, reality=False)
    layer, f = randomized(SpectralConv(t, 1, 1, knots=(1, 5))), white(t, 1)
    gains = np.interp(np.arange(8), (1, 5), layer.weight.detach().flatten())
    assert_close(t.harmonic(layer(f)), t.harmonic(f) * torch.from_numpy(gains)[:, None])
    assert_close(layer(f.real), layer(f).real)


@KINDS
@pytest.mark.parametrize("kind", [WaveletMix, WaveletNorm])
def test_coefficient_layers_are_equivariant(kind, N, spin, reality):
    t = wavelets(9, N, spin, reality=reality, coefficient_sampling=["mw", "mwss", "dh"][N % 3])
    layers = [randomized(kind(t, 2, 2) if kind is WaveletMix else kind(t, 2)) for _ in range(2)]
    assert rotation_error(nn.Sequential(t, *layers, t.inverse()), white(t, 2), t) < 1e-12


@pytest.mark.parametrize("N", [3, 4])
def test_mix_can_turn_the_orientations(N):
    t = wavelets(8, N)
    layer, coeffs = WaveletMix(t, 1, 1), t(white(t, 1))
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.zero_()
        turns = 0.4 * torch.tensor(layer.weights.orders[1:], dtype=torch.float64)
        layer.weights.own[0] = 1
        layer.weights.own[1:, 0] = 2**0.5 * torch.stack([turns.cos(), turns.sin()], 1).flatten()
    gamma = torch.arange(N, dtype=torch.float64) * torch.pi / N - 0.4
    assert_close(layer(coeffs), s2w.steer(coeffs, gamma))


def test_mix_reaches_both_neighbours_and_no_further():
    t = wavelets(32, 3)
    coeffs = t(white(t, 1))
    alone = s2w.WaveletCoefficients(
        [x * (j == 3) for j, x in enumerate(coeffs.wavelet)], 0 * coeffs.scaling
    )
    sizes = [x.abs().max().item() for x in WaveletMix(t, 1, 1)(alone).wavelet]
    assert [j for j, size in enumerate(sizes) if size > 1e-12] == [2, 3, 4]


@KINDS
def test_norm_and_pool_agree_with_the_integral(N, spin, reality):
    t = wavelets(9, N, spin, reality=reality)
    f = white(t, 3, 4) * torch.tensor([1, 10, 100, 1000])[:, None, None]
    rms = (s2w.inner_product(f, f, t).real / (4 * torch.pi)).sqrt()
    assert_close(InvariantPool(t)(f), rms)
    assert_close(WaveletNorm(t, 4, groups=4)(t(f)), t(f) / rms)
    assert_close(WaveletNorm(t, 4)(t(f)), t(f) / rms.square().mean(-1, keepdim=True).sqrt())

    pool = InvariantPool(t, edges=(3, 5, 20), mean=spin == 0)
    features = pool(f).unflatten(-1, (4, -1))
    spectrum = s2w.power_spectrum(t.harmonic(f)) * (2 * torch.arange(9) + 1) / (4 * torch.pi)
    assert_close(features[..., -3], spectrum[..., 3:5].sum(-1).sqrt())
    assert not features[..., -1].any()
    if spin == 0:
        assert_close(features[..., 0], s2w.integrate(f, t).real / (4 * torch.pi))
    assert_close(pool(rotated(f, t)), pool(f))
    assert_close(pool(t(f)), pool(f))


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("spin", [0, 2])
def test_resample_keeps_the_shared_degrees(grid, spin):
    source, target = wavelets(7, 2, spin, **GRIDS[grid]), wavelets(12, 1, spin, sampling="dh")
    f = white(source, 2)
    flm = source.harmonic(f)
    assert_close(target.harmonic(Resample(source, target)(f)), s2w.resize_harmonics(flm, 12))
    lower = source.replace(L=4)
    assert_close(lower.harmonic(Resample(source, 4)(f)), s2w.resize_harmonics(flm, 4))
