import math
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

Z = hp.pix2vec(16, np.arange(3072))[2]
KEYS = ("TT", "EE", "BB", "TE", "EB", "TB")  # in healpy's order


def table(name):
    return np.genfromtxt(name, delimiter=",", names=True, dtype=None, encoding="utf-8")


def binned(spectrum, rows):
    return [spectrum[row["l_min"] : row["l_max"] + 1].mean() for row in rows]


def test_the_whole_sky_is_anafasts_over_the_beams(run, noisy, clean):
    hp.write_map("other.fits", hp.reorder(clean, r2n=True), nest=True)
    l = np.arange(32)
    np.savetxt("beam.txt", np.column_stack([l, 1 / (1 + l)]), header="l, b_l")
    run("spectrum iqu.fits --cross other.fits --beam 0 --cross-beam beam.txt -L 32 -o cl.csv")
    rows = table("cl.csv")
    assert rows.dtype.names[:3] == ("ell", "l_min", "l_max")
    assert {*rows.dtype.names[3:]} == {*KEYS, "ET", "BT", "BE"}
    assert rows["ell"].tolist() == [5.5, 13.5, 21.5]
    for key, spectrum in zip(KEYS, hp.anafast(noisy, clean, lmax=31), strict=True):
        assert_allclose(rows[key], binned(spectrum * (1 + l), rows), atol=1e-7)

    run("spectrum iqu.fits --beam 120 --bin 2,5,30 -L 32 -o beam.csv --figure cl.png")
    rows, beam = table("beam.csv"), hp.gauss_beam(math.radians(2), 31, pol=True)[:, 1]
    assert_allclose(rows["EE"], binned(hp.anafast(noisy, lmax=31)[1] / beam**2, rows), 1e-9)
    assert Path("cl.png").stat().st_size


def test_missing_pixels_act_as_the_mask(run, noisy):
    hp.write_map("holes.fits", np.where(abs(Z) > 0.2, noisy, hp.UNSEEN))
    hp.write_map("mask.fits", 1.0 * (abs(Z) > 0.2))
    run("spectrum holes.fits -o a.csv")
    run("spectrum iqu.fits --mask mask.fits -o b.csv")
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    assert_allclose(table("a.csv")["BB"][2:].mean(), 0.09 * 4 * np.pi / 3072, 0.1)


def test_a_steep_spectrum_is_told_to_taper(run, noisy):
    hp.write_map("t.fits", np.where(Z > -0.3, noisy[0] + 30 * Z**2, hp.UNSEEN))
    said = run("spectrum t.fits -o a.csv").err
    assert "give a wider --taper" in said
    assert "between l = 10 and 41" in said
    assert not run("spectrum t.fits --taper 40 -o b.csv").err
    errors = [table(name)["TT"][2:] / (0.09 * 4 * np.pi / 3072) - 1 for name in ("a.csv", "b.csv")]
    assert (abs(errors[1]) < abs(errors[0]) / 5).all()


def test_each_variable_and_level_has_its_spectrum_and_its_holes(run):
    values = (
        np.random.default_rng(0).normal(size=(19, 36)) * np.array([1, 2, np.nan])[:, None, None]
    )
    ocean = np.where(np.arange(36) > 5, values, np.nan)
    dims = ("level", "lat", "lon")
    axes = {"level": [850, 500, 1], "lat": np.linspace(90, -90, 19), "lon": np.arange(0, 360, 10.0)}
    xr.Dataset({"a": (dims, values + 280), "b": (dims, ocean)}, axes).to_netcdf("x.nc")
    out = run("spectrum x.nc --columns a,b -o cl.csv --figure cl.png").out
    assert "sky fraction 1\n" in out and "sky fraction 0.833" in out
    rows = table("cl.csv")
    assert rows["level"].tolist() == [850, 850, 500, 500, 1, 1]
    for name in "ab":
        assert_allclose(rows[name][2:4], 4 * rows[name][:2])
        assert np.isnan(rows[name][4:]).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ("--mask cap.fits --bin 1", "too narrow for this mask"),
        ("--bin 100", "give a smaller --bin"),
        ("--bin 2,100", "change --bin or -L"),
        ("--beam 3000", "give a smaller -L"),
        ("--beam=-1", "0 to 3438 arcminutes"),
        ("--beam none.txt", "cannot read none.txt"),
        ("--beam short.txt", "give -L 3 or less"),
        ("--cross-beam 5", "give both"),
        ("--cross cap.fits", "choose the same from both"),
        ("-o cl.fits", "must end in .csv"),
    ],
)
def test_errors_name_options(run, noisy, options, message):
    hp.write_map("cap.fits", 1.0 * (Z > 0.9))
    Path("short.txt").write_text("1\n1\n1\n")
    error = run(f"spectrum iqu.fits -o cl.csv {options}", 1).err
    assert message in error and "bins=" not in error
    assert not Path("cl.csv").exists()


def test_wmap_has_the_sachs_wolfe_plateau_and_no_noise_between_bands(run, data):
    v, w = (data / f"wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits" for band in "VW")
    mask = data / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    run(f"spectrum {w} --mask {mask} --pixel-window -L 66 -o auto.csv")
    run(f"spectrum {w} --cross {v} --mask {mask} --pixel-window -L 66 -o cross.csv")
    auto, cross = table("auto.csv"), table("cross.csv")
    plateau = (1e6 * cross["TT"] * cross["ell"] * (cross["ell"] + 1) / (2 * np.pi))[1:4]  # μK²
    assert ((plateau > 600) & (plateau < 1300)).all()
    assert (abs(cross["BB"][1:]) < auto["BB"][1:] / 4).all()
