"""What is done for speed gives what the plain way gives."""

import numba
import numpy as np
import pytest
from photutils.aperture import CircularAperture
from scipy import signal

import vip_rsm
from vip_rsm.api import auto
from vip_rsm.core.parallel import progress
from vip_rsm.core.resampling import convolved
from vip_rsm.data.optics.psf import aperture
from vip_rsm.inference import probes, time_overlaps
from vip_rsm.noise import in_space, realisations


def search(night, nproc=1):
    return vip_rsm.auto_rsm(night, verbose=False, nproc=nproc)


@pytest.fixture(scope="module")
def wide():
    options = {"size": 101, "fwhm": 3, "n_frames": 10, "n_channels": 4}
    night = vip_rsm.datasets.simulate("ifs", companions=[(14, 40, 600)], **options).observation
    return night, search(night)


def test_aperture_has_its_area_whatever_the_rounding(rng):
    for fwhm in [3.0000000000000067, *rng.uniform(2, 8, 500).tolist()]:
        assert aperture(6, fwhm).sum() == pytest.approx(np.pi * fwhm**2 / 4)


def test_aperture_is_photutils(rng):
    for fwhm, x, y in rng.uniform([0.5, -1, -1], [12, 1, 1], (20, 3)):
        mask = CircularAperture((6 + x, 6 + y), fwhm / 2).to_mask(method="exact")
        np.testing.assert_allclose(aperture(6, fwhm, x, y), mask.to_image((13, 13)), atol=1e-7)


def test_convolution_is_scipys(rng):
    for shapes in rng.integers(2, 12, (20, 2, 2)):
        one, other = map(rng.standard_normal, shapes)
        for mode in ("full", "same"):
            expected = signal.fftconvolve(one, other, mode)
            np.testing.assert_allclose(convolved(one, other, mode == "full"), expected, atol=1e-12)


def test_threads_change_nothing(wide, monkeypatch):
    monkeypatch.setattr(auto, "WORTH_THREADS", 0)
    np.testing.assert_array_equal(search(wide[0], nproc=2).score, wide[1].score)


@pytest.mark.parametrize(
    "changes",
    [
        [(probes, "LARGE", 0), (in_space, "CHUNK", 1 << 16)],
        [(time_overlaps, "FEW_CHANNELS", 99)],
    ],
    ids=["probed thinly and in chunks", "every harmonic"],
)
def test_shortcuts_for_large_cubes_keep_fluxes_and_limits(wide, monkeypatch, changes):
    for change in changes:
        monkeypatch.setattr(*change)
    assert_alike(search(wide[0]), wide[1])


def test_settling_a_wide_field_near_the_star_changes_nothing(wide, monkeypatch):
    monkeypatch.setattr(realisations, "LARGE", 0)
    monkeypatch.setattr(realisations, "INNER_FIELD", 8)
    found = search(wide[0])
    monkeypatch.setattr("vip_rsm.inference.fit._from_the_inner_part", lambda *_: None)
    assert_alike(found, plain := search(wide[0]))
    assert not np.array_equal(found.score, plain.score)  # or the shortcut was not taken


def assert_alike(found, plain):
    new, old = found.companions()[0], plain.companions()[0]
    assert abs(new.flux - old.flux) < 0.5 * old.flux_err and abs(new.r - old.r) < 0.5 * old.r_err
    limits = (each.limits(radii=[6, 9, 20, 30])["flux"] for each in (found, plain))
    np.testing.assert_allclose(*limits, rtol=0.05)


def test_a_bar_says_compiling_and_leaves_that_out_of_its_forecast(capsys):
    with progress("search", 9, True) as bar:
        started = bar.start_t
        numba.njit(lambda: 1)()
        assert bar.start_t > started
    assert "search: compiling, once" in capsys.readouterr().err
