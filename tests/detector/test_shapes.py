"""A PSF that is not quite the given one, and sources that are resolved."""

import numpy as np
import pytest
from scipy import ndimage

from vip_rsm import RSMWarning
from vip_rsm.data.optics.psf import SIGMA_PER_FWHM
from vip_rsm.datasets import simulate

from ..nights import THETA, R, assert_source, heard, search, significant, simulated


def stretched(psf, factor):
    middle = len(psf) // 2
    return ndimage.map_coordinates(psf, (np.indices(psf.shape) - middle) / factor + middle, order=5)


@pytest.mark.parametrize(("factor", "flux"), [(0.85, 600), (0.89, 3000), (1.15, 3000)])
def test_a_bright_source_corrects_the_width_for_a_faint_one(night, factor, flux):
    cube = night.cube + night.source(flux) + night.source(150, 22, 220)
    wrong = night.observed(cube, psf=stretched(night.psf, factor), fwhm=night.fwhm * factor)
    with pytest.warns(
        RSMWarning, match=r"psf does not match.* (1.[12]|0.8)\d ± 0.0\d times as wide"
    ):
        bright, faint = search(wrong).companions()
    assert bright.flux == pytest.approx(flux, rel=0.05) and not bright.flags
    assert_source(bright, flux)
    right = search(night.observed(cube)).companions()[1]
    assert faint.flux == pytest.approx(right.flux, rel=0.06)


def test_what_a_wrong_psf_leaves_has_no_ghost_across_the_star():
    night = simulated("sphere", n_frames=60, size=91, seed=2021)
    night = night._replace(angles=-night.angles)
    cube = night.cube + night.source(23910, 17, 75)
    wrong = night.observed(cube, psf=stretched(night.psf, 1.15), fwhm=night.fwhm * 1.15)
    with heard():
        (found,) = search(wrong).companions()
    assert found.flux == pytest.approx(23910, rel=0.01)


@pytest.mark.parametrize("flux", [1000, 20000])
def test_the_rings_that_a_gaussian_lacks_are_no_candidates(flux):
    night = simulated()
    with heard():
        result = search(night.observed(night.cube + night.source(flux), psf=None))
    assert significant(result) == [pytest.approx((R, THETA), abs=0.3)]
    assert result.candidates()["flux"][0] == pytest.approx(flux, rel=0.08)


@pytest.mark.parametrize("sigmas", [(2.2, 2.2), (3.5, 2.0)])
def test_a_resolved_source_is_one_and_flagged(sigmas):
    night = simulated()
    blurred = night._replace(psf=ndimage.gaussian_filter(np.pad(night.psf, 8), sigmas))
    result = search(night.observed(night.cube + blurred.source(4000) + night.source(300, 22, 220)))
    found = {round(each.theta, -1): each for each in result.companions()}
    assert sorted(found) == [40, 220] and "extended" in found[40].flags and not found[220].flags
    assert_source(found[220], 300, r=22, theta=220)
    spread = np.sqrt(np.prod(1 + (np.array(sigmas) / (SIGMA_PER_FWHM * night.fwhm)) ** 2))
    within_fwhm = 4000 * 2 * (1 - 0.5 ** (1 / spread))
    assert abs(found[40].flux - within_fwhm) < 2 * found[40].flux_err < 0.5 * within_fwhm


def test_a_field_like_nircams():
    """Stray light, opaque squares, a galaxy and cosmic rays, around a star that is off centre."""
    data = simulate("jwst", companions=[(18, 20, 2000)], seed=7)
    with pytest.warns(RSMWarning, match="rejected"):
        result = search(data.observation)
    planet, galaxy = sorted(result.companions(), key=lambda each: each.r)
    assert_source(planet, 2000, r=18, theta=20)
    assert "extended" in galaxy.flags and galaxy.r == pytest.approx(data.galaxies[0].r, abs=0.7)
    assert not result.searched[34, 3] and result.searched[70, 8]
