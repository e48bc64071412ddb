"""The paper's experiment. The clean map is only ever used to score a result."""

import pytest
import torch

import torch_s2wav as s2w
from torch_s2wav.io import read_map


@pytest.fixture(scope="module")
def wmap(data):
    paths = [data / f"wmap_mcmc_base_k_synch_stk_{stokes}_9yr_v5.fits" for stokes in "qu"]
    sky = read_map(*paths)
    analysis = s2w.SphericalHarmonicTransform(192, spin=2, **sky.grid.arguments)
    return analysis(sky.fields()[0].values).to(torch.complex64)


def observe(wmap, L, seed=0):
    clean = s2w.resize_harmonics(wmap, L)
    sigma = clean.norm().item() / (L**2 - 4) ** 0.5 / 10 ** (11 / 20)
    l, m = torch.arange(L)[:, None], torch.arange(1 - L, L)
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
    return clean, clean + sigma * noise * ((m.abs() <= l) & (l >= 2)), sigma


def decibels(clean, estimate):
    return 20 * (clean.norm() / (estimate - clean).norm()).log10().item()


def test_hard_threshold_reproduces_the_paper(wmap):
    clean, noisy, sigma = observe(wmap, 512)
    denoisers = [s2w.ThresholdDenoiser(s2w.WaveletTransform(512, N, spin=2)) for N in (4, 1)]
    directional, axisymmetric = (
        decibels(clean, denoiser.denoise_harmonics(noisy, sigma)) for denoiser in denoisers
    )
    assert decibels(clean, noisy) == pytest.approx(11, abs=0.05)
    assert directional >= 17.6
    assert axisymmetric < directional - 0.2


@torch.no_grad()
def test_pretrained_weights_beat_the_hard_threshold(wmap):
    clean, noisy, sigma = observe(wmap, 128)
    transform = s2w.WaveletTransform(128, 4, spin=2)
    learned, hard = (
        decibels(clean, build(transform).denoise_harmonics(noisy, sigma))
        for build in (s2w.LearnedDenoiser.pretrained, s2w.ThresholdDenoiser)
    )
    assert learned > hard + 0.5


@pytest.mark.parametrize(("L", "target"), [(128, 16.2), (512, 20.9)])
@torch.no_grad()
def test_two_pretrained_passes(wmap, L, target):
    clean, noisy, sigma = observe(wmap, L)
    denoiser = s2w.LearnedDenoiser.pretrained(s2w.WaveletTransform(L, 4, spin=2))
    assert decibels(clean, denoiser.denoise_harmonics(noisy, sigma)) >= target


@pytest.mark.slow
@pytest.mark.parametrize(("L", "target"), [(128, 15.8), (512, 20.2)])
@torch.no_grad()
def test_fit_sure(wmap, L, target):
    clean, noisy, sigma = observe(wmap, L)
    denoiser = s2w.LearnedDenoiser(s2w.WaveletTransform(L, 4, spin=2))
    s2w.fit_sure(denoiser, denoiser.synthesis.harmonic(noisy), sigma)
    assert decibels(clean, denoiser.denoise_harmonics(noisy, sigma)) >= target
