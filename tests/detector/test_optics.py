"""A throughput and a PSF that are fixed to the detector."""

import numpy as np
import pytest
from astropy import units
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel
from scipy import ndimage

import vip_rsm
from vip_rsm import Observation
from vip_rsm.data.optics.psf import aperture

from ..helpers import gaussian
from ..nights import THETA, R, assert_source, search, simulated

Y, X = np.indices((61, 61)) - 30
MASKS = {
    "bar": 1 - 0.95 * np.exp(-(((Y - 10) / 12) ** 2)),
    "quadrants": (1 - np.exp(-((X / 9) ** 2))) * (1 - np.exp(-((Y / 9) ** 2))),
}


@pytest.fixture(scope="module")
def night():
    return simulated()


def track(night, theta=THETA):
    return np.transpose([night.xy(R, theta - angle) for angle in night.angles])


@pytest.mark.parametrize("theta", [THETA, 95, 180])
@pytest.mark.parametrize("mask", MASKS)
def test_flux_through_a_mask(night, mask, theta):
    passed = ndimage.map_coordinates(MASKS[mask], track(night, theta)[::-1], order=1)
    cube = night.cube + passed[:, None, None] * night.source(4000, theta=theta)
    found = search(night.observed(cube, transmission=MASKS[mask]))
    (source,) = found.companions()
    assert_source(source, 4000, theta=theta)
    assert source.flux == pytest.approx(4000, rel=0.05)


def test_the_other_maps_and_the_limits_allow_for_it(night):
    passed = ndimage.map_coordinates(MASKS["bar"], track(night)[::-1], order=1)
    observed = night.observed(
        night.cube + passed[:, None, None] * night.source(1000), transmission=MASKS["bar"]
    )
    column, row = np.rint(night.xy()).astype(int)
    plain = vip_rsm.characterize(observed, xy=(column, row), method="rsm")
    assert plain.flux == pytest.approx(1000, rel=0.3) and passed.mean() < 0.5
    masked, clear = (
        search(night.observed(night.cube, transmission=e)) for e in (MASKS["bar"], None)
    )
    ratios = masked.noise / np.maximum(clear.noise, 1e-9)
    assert 1.5 < ratios[row, column] < 4 and ratios[10, 30] == pytest.approx(1, abs=0.2)


def grid_model(widths, oversampling=2):
    images = [gaussian(41 * oversampling - 1, each * oversampling) / each**2 for each in widths]
    meta = {"grid_xypos": [(0, 0), (60, 0), (0, 60), (60, 60)], "oversampling": oversampling}
    return GriddedPSFModel(NDData(np.array(images), meta=meta))


@pytest.mark.parametrize("theta", [THETA, 200])
def test_a_psf_that_widens_across_the_frame(night, theta):
    model, rows, columns = grid_model([3.8, 5.8, 4.0, 6.2]), *np.indices((61, 61)).astype(float)
    mean = np.mean([gaussian(41, each) / each**2 for each in (3.8, 5.8, 4.0, 6.2)], axis=0)
    flux = 4000 / np.sum(mean * aperture(20, night.fwhm))
    light = [model.evaluate(columns, rows, flux, x, y) for x, y in track(night, theta).T]
    observed = night.observed(night.cube + light, psf=model)
    assert "grid of 2 x 2" in repr(observed) and "grid" not in repr(Observation(observed, psf=mean))
    (source,) = search(observed).companions()
    assert_source(source, 4000, theta=theta)
    assert not source.flags


@pytest.mark.quick
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"transmission": np.ones((60, 61))}, r"transmission has shape \(60, 61\).*\(61, 61\)"),
        ({"transmission": np.ones((3, 61, 61))}, "transmission has shape"),
        ({"transmission": 100 * MASKS["bar"]}, "runs from 5 to 99.*per cent"),
        ({"transmission": MASKS["bar"] * units.mag}, "transmission is in mag"),
        ({"transmission": 0 * MASKS["bar"]}, "runs from 0 to 0"),
    ],
)
def test_a_wrong_image_is_refused(night, fields, message):
    with pytest.raises(ValueError, match=message):
        night.observed(night.cube, **fields)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("meta", "message"),
    [
        (
            {"grid_xypos": [(x, y) for x in (-1, 1) for y in (-1, 1)]},
            "must be in the pixels of cube",
        ),
        ({"grid_xypos": [(x, y) for x in (900, 990) for y in (0, 60)]}, "x = 900 to 990"),
        ({"oversampling": 12}, "at least 5 x 5"),
    ],
)
def test_a_wrong_grid_is_refused(night, meta, message):
    meta = {"grid_xypos": [(0, 0), (60, 0), (0, 60), (60, 60)], "oversampling": 1} | meta
    model = GriddedPSFModel(NDData(np.array([gaussian(25, 4)] * 4), meta=meta))
    with pytest.raises(ValueError, match=message):
        night.observed(night.cube, psf=model)
