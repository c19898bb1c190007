"""Wide frames and long sequences: only what is searched is read, and results do not move."""

import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

import vip_rsm
from vip_rsm import Observation
from vip_rsm.core.geometry import annulus, radius_image
from vip_rsm.data.cleaning import binning
from vip_rsm.noise import in_space, pixel_grid, realisations
from vip_rsm.noise.tuning import TUNING

from ..helpers import COMPANION
from ..nights import heard, significant

QUIET = {"verbose": False, "nproc": 1}


@pytest.fixture(scope="module")
def inner():
    return vip_rsm.datasets.simulate(size=71, n_frames=12, companions=[COMPANION])


@pytest.mark.parametrize("corner", [(265, 265), (40, 380)])
def test_wide_frames_give_the_result_of_cropped_ones_in_their_own_pixels(inner, tmp_path, corner):
    (x, y), wide = corner, np.random.default_rng(0).normal(size=(12, 600, 600)).astype(">f4")
    wide[:, y : y + 71, x : x + 71] = inner.cube
    fits.writeto(tmp_path / "cube.fits", wide)
    star = None if x == y else (x + 35, y + 35)
    mapped = vip_rsm.read_observation(
        tmp_path / "cube.fits",
        angle_list=inner.angle_list,
        psf=inner.psf,
        fwhm=inner.fwhm,
        star_xy=star,
        verbose=False,
    )
    for function in (vip_rsm.auto_rsm, vip_rsm.fmmf):
        expected = function(*inner.inputs, max_r=17, **QUIET)
        tracemalloc.start()
        found = function(mapped, max_r=17, **QUIET)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        expected, found = (
            getattr(each, "score", None) if function is vip_rsm.auto_rsm else each[1]
            for each in (expected, found)
        )
        np.testing.assert_allclose(
            found[y : y + 71, x : x + 71], expected, atol=1e-3 * expected.max()
        )
        assert (
            np.count_nonzero(found) == np.count_nonzero(expected) and peak < 8e7
        )  # whole frames take 2e8 and more
    place = np.add((35, 50), corner)
    far, near = (
        vip_rsm.characterize(mapped, xy=place, known=[(200, 0, 5)]),
        vip_rsm.characterize(*inner.inputs, xy=(35, 50)),
    )
    assert (far.x, far.y) == pytest.approx(np.add((near.x, near.y), corner), abs=near.x_err)


def test_annuli_hold_the_pixels_between_their_radii():
    for inner, outer in (0, 7), (3.2, 9.01), (5, 6), (7, 7), (9, 5), (150, 161.5):
        pixels, radius = annulus(inner, outer), radius_image((331, 331))
        found = np.zeros(radius.shape, int)
        np.add.at(found, pixels.index(radius.shape), 1)
        np.testing.assert_array_equal(found, (radius >= inner) & (radius < outer))


def test_zones_of_a_wide_field_are_nearly_one_filter(monkeypatch, rng):
    values = rng.normal(size=(len(pixel_grid.pixel_grid(91, 3.0, 0, 46, 4.5).flat), 30)).astype(
        np.float32
    )
    results = []
    for widest, chunk in (1000, 1 << 24), (20, 1 << 17):
        monkeypatch.setattr(pixel_grid, "WIDEST", widest)
        monkeypatch.setattr(in_space, "CHUNK", chunk)
        grid = pixel_grid.pixel_grid.__wrapped__(91, 3.0, 0, 46, 4.5)
        precision = in_space.SpacePrecision(grid, np.ones(len(values)), TUNING, 1, False)
        precision.apply(solved := values.copy())
        results.append(solved.ravel())
    assert len(grid.zones) > 1 and np.corrcoef(results)[0, 1] > 0.98


def test_the_inner_part_of_a_wide_field_speaks_for_its_fluxes(monkeypatch):
    night = vip_rsm.datasets.simulate("dual-band", size=131, n_frames=8).observation
    whole = vip_rsm.auto_rsm(night, **QUIET).limits(radii=[15, 45, 58])["flux"]
    monkeypatch.setattr(realisations, "LARGE", 8e5)
    monkeypatch.setattr(realisations, "INNER_FIELD", 9)
    np.testing.assert_allclose(
        vip_rsm.auto_rsm(night, **QUIET).limits(radii=[15, 45, 58])["flux"], whole, rtol=0.2
    )


def test_a_long_sequence_is_binned_and_keeps_its_flux(monkeypatch, rng):
    data = vip_rsm.datasets.simulate(size=45, n_frames=240, companions=[(15, 90, 400)])
    monkeypatch.setattr(binning, "LONG", 100)
    monkeypatch.setattr(binning, "BINS", 30)
    monkeypatch.setattr(binning, "BLOCK", 1e5)
    clear = np.where(np.arange(240) // 40 == 2, 0.5, 1)
    cube = data.cube * clear[:, None, None]
    cube[7], cube[100:103] = np.nan, rng.normal(0, 10, (3, 45, 45))
    order = rng.permutation(240)
    night = Observation(
        cube[order], data.angle_list[order], data.psf, data.fwhm, weights=clear[order]
    )
    with heard() as texts:
        result, found = vip_rsm.auto_rsm(night, **QUIET), vip_rsm.characterize(night, xy=(22, 37))
    lost = ", ".join(map(str, np.flatnonzero(np.isin(order, [7, 100, 101, 102]))))
    assert any(text.endswith(f"starless frame(s) of cube at index {lost}") for text in texts)
    assert significant(result) == [pytest.approx((15, 90), abs=0.5)]
    assert tuple(result.candidates()["x", "y"][0]) == (22, 37)
    assert abs(found.flux - 400) < 3 * found.flux_err < 100


def test_what_is_too_large_is_refused_before_it_is_read():
    def night(*shape):
        return Observation(
            np.broadcast_to(np.float32(1), shape), np.linspace(0, 90, shape[0]), fwhm=4
        )

    with pytest.raises(ValueError, match="values are read; give a smaller max_r"):
        vip_rsm.auto_rsm(night(100000, 2048, 2048))
    with pytest.raises(MemoryError, match="give a max_r"):
        vip_rsm.auto_rsm(night(500, 16000, 16000))


@pytest.mark.parametrize("r", [10, 30])
def test_a_large_cube_keeps_only_its_middle_and_gives_the_same_fit(monkeypatch, r):
    data = vip_rsm.datasets.simulate(size=81, n_frames=16, companions=[(r, 0, 3e3)])
    (whole,) = vip_rsm.auto_rsm(data.observation, verbose=False).companions()
    monkeypatch.setattr("vip_rsm.inference.residuals.LARGE", 0.6 * data.cube.nbytes)
    (part,) = vip_rsm.auto_rsm(data.observation, verbose=False).companions()
    assert (part.flux, part.flux_err) == pytest.approx((whole.flux, whole.flux_err), rel=1e-4)
