import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

GOOD = abs(hp.pix2vec(16, np.arange(3072))[2]) > 0.2


def write_channels(channels, **options):
    for i, maps in enumerate(channels):
        hp.write_map(f"{i}.fits", maps, dtype=np.float64, **options)


def read(name):
    return hp.read_map(name, field=None)


def test_a_foreground_goes_and_every_pixels_detail_stays(run, noisy):
    dust = 5 * np.random.default_rng(2).normal(size=noisy.shape)
    write_channels([noisy + dust])
    hp.write_map("1.fits", hp.reorder(noisy + 3 * dust, r2n=True), nest=True)
    run("ilc 0.fits 1.fits -o free.fits --figure free.png")
    assert (read("free.fits") - noisy).std() < 0.12 * noisy.std()
    run("ilc 0.fits 1.fits -o nulled.fits --null 1,3")
    assert_allclose(read("nulled.fits"), noisy, atol=1e-8)
    run("ilc 0.fits 1.fits -o dust.fits --response 1 3 --null 1 1")
    assert_allclose(read("dust.fits"), dust, atol=1e-8)


def test_beams_and_a_mask(run, noisy):
    cmb, dust = noisy[0], 3 * noisy[1]
    seen = [hp.smoothing(cmb + a * dust, np.radians(b / 60)) for a, b in ((1, 300), (3, 200))]
    write_channels(np.where(GOOD, seen, 1e6))
    hp.write_map("mask.fits", 1.0 * GOOD)
    run("ilc 0.fits 1.fits -o out.fits --beams 300 200 --output-beam 300 --mask mask.fits")
    found, expected = read("out.fits"), hp.smoothing(cmb, np.radians(5))
    assert (found[~GOOD] == hp.UNSEEN).all()
    assert (found - expected)[GOOD].std() < 0.15 * expected.std()


def test_holes_do_not_let_unequal_beams_cancel_the_signal(run, noisy):
    np.random.seed(0)
    cmb = hp.synalm(1 / (1 + np.arange(48.0)) ** 2)
    seen = [hp.alm2map(cmb, 16, fwhm=np.radians(b / 60)) for b in (400, 300, 240)]
    good = GOOD & (np.random.default_rng(0).random(3072) > 0.1)
    write_channels(np.where(good, [seen[0], 2 * seen[1], seen[2]], hp.UNSEEN))
    run("ilc 0.fits 1.fits 2.fits -o out.fits --beams 400 300 240 --response 1 2 1")
    assert (read("out.fits") - seen[2])[good].std() < 0.04 * seen[2].std()


@pytest.mark.parametrize(
    "line, message",
    [
        ("0.fits", "at least two maps"),
        ("0.fits 1.fits --beams 30", "--beams needs one value for each of the 2 maps"),
        ("0.fits 1.fits --null 2 2", "cannot keep the signal"),
        ("0.fits 1.fits --response 0 0", "not zero"),
        ("0.fits 1.fits --output-beam 5", "give --beams too"),
        ("0.fits 1.fits --beams 3000 3000 --output-beam 0", "wider --output-beam"),
        ("0.fits iqu.fits", "differ in units (mK, uK)"),
        ("0.fits coarse.fits", "torch-s2wav resample"),
    ],
)
def test_errors(run, noisy, line, message):
    write_channels([noisy, noisy], column_units="mK")
    hp.write_map("coarse.fits", hp.ud_grade(noisy, 8))
    assert message in run(f"ilc {line} -o out.fits", 1).err
