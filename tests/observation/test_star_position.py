"""A star anywhere, with positions in the caller's pixels."""

import math

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import vip_rsm

from ..helpers import best, peak, relative_error
from ..nights import THETA, R, assert_source, search, shifted, significant, simulated

# The shift of the frames, and then the part of them that is kept.
PLACES = {
    "between pixels": ((-0.5, -0.5), np.s_[:, :70, :70]),
    "off centre": ((0.3, -0.2), np.s_[:, 9:, :66]),
    "near a corner": ((0.4, 0.5), np.s_[:, 25:, 28:]),
    "on another pixel": ((0, 0), np.s_[:, 4:, 7:]),
}


@pytest.fixture(scope="module", params=PLACES)
def moved(request, sky):
    (x, y), part = PLACES[request.param]
    offset = np.array([x - (part[2].start or 0), y - (part[1].start or 0)])
    cube = shifted(sky.cube + sky.source(300), x, y)[part]
    return sky.observed(cube, star_xy=35 + offset, pixel_scale=0.02), sky.xy() + offset


def test_characterize(moved):
    night, place = moved
    found = vip_rsm.characterize(night, xy=np.round(place))
    assert_source(found, 300)
    assert math.dist((found.x, found.y), place) < 0.25 and abs(found.theta - THETA) < 0.3
    residuals = found.plot().axes[0].images[0].get_array()
    x, y = np.round(place).astype(int)
    assert residuals[y, x] > 0.8 * residuals[y - 5 : y + 6, x - 5 : x + 6].max()


def test_maps_have_the_frames_shape_and_survive_saving(moved, tmp_path):
    night, place = moved
    options = {"techniques": "klip-fm", "min_r": 15, "max_r": 25, "verbose": False}
    result = vip_rsm.rsm(night, full_output=True, **options)
    first = result.candidates()[0]
    assert result.map.shape == night.cube.shape[1:] and math.dist(best(result), place) < 1
    assert abs(first["r"] - R) < 1 and abs(first["theta"] - THETA) < 3
    assert first["flux"] == pytest.approx(300, rel=0.15)
    np.testing.assert_array_equal(result.map > 0, result.searched)

    result.save(tmp_path / "map.fits")
    assert vip_rsm.load(tmp_path / "map.fits").candidates()[0] == first
    wcs = WCS(fits.getheader(tmp_path / "map.fits"))
    np.testing.assert_allclose(wcs.pixel_to_world_values(*night.star_xy), 0, atol=1e-12)

    vip_rsm.likelihoods(night, **options)[0].save(tmp_path / "cube.fits")
    cube = vip_rsm.load(tmp_path / "cube.fits")
    np.testing.assert_array_equal(vip_rsm.probability_map(cube), result.map)
    np.testing.assert_array_equal(cube.searched, result.searched)


def test_auto_and_snr(moved):
    night, place = moved
    result = search(night, min_r=15, max_r=25)
    assert len(significant(result)) == 1 and math.dist(best(result), place) < 1.2
    snr = vip_rsm.snr_map(night, technique="klip", min_r=15, max_r=25, verbose=False)
    assert math.dist(peak(snr), place) < 2


def test_campaigns_mask_in_the_callers_pixels(moved):
    night, place = moved
    plan = {"radii": [R], "azimuths": [THETA, THETA + 45], "fluxes": [50], "min_r": 19, "max_r": 21}
    image = np.hypot(*(np.indices(night.cube.shape[1:]).T - place[::-1]).T) < 4
    for mask in ([place], image):
        roc = vip_rsm.roc_curve(night, detector="fmmf", mask=mask, nproc=1, verbose=False, **plan)
        assert roc.trials["theta"].tolist() == [THETA + 45]


def test_a_star_that_moves_from_frame_to_frame(night, rng):
    cube, steps = night.cube + night.source(300), rng.normal(0, 1.2, (2, len(night.cube)))
    found = night.measure(shifted(cube, *steps), star_xy=steps.T + cube.shape[1] // 2)
    still = night.measure(cube)
    assert (found.r, found.theta, found.flux) == pytest.approx(still.source, rel=0.01)
    assert (found.x, found.y) == pytest.approx(
        np.add((still.x, still.y), steps.mean(axis=1)), abs=0.03
    )


def test_read_sequence_recentres_on_a_fraction_of_a_pixel(sky, tmp_path):
    np.save(tmp_path / "cube.npy", shifted(sky.cube, -0.5, 0.25))
    np.save(tmp_path / "angles.npy", sky.angles)
    cube = vip_rsm.read_sequence(
        tmp_path / "cube.npy", tmp_path / "angles.npy", star_xy=(34.5, 35.25)
    ).cube
    assert relative_error(cube, sky.cube[:, 1:-1, 1:-1]) < 0.005


@pytest.mark.parametrize(("x", "y"), [(1, 0), (0, -1), (-1.5, 1), (-2.1, -2.1)])
def test_a_star_that_is_not_central_is_found_and_used(night, x, y):
    cube = night.cube + night.source(600)
    centred = search(night.observed(cube))
    with pytest.warns(vip_rsm.RSMWarning, match="put the star at.*unless you give") as caught:
        moved = search(night.observed(shifted(cube, x, y)))
    assert caught[0].filename.endswith("nights.py")
    assert math.dist(moved.star_xy, np.add(centred.star_xy, (x, y))) < 0.4
    (one,), (other,) = centred.companions(), moved.companions()
    places = [each.r * np.exp(1j * np.radians(each.theta)) for each in (one, other)]
    assert abs(places[0] - places[1]) < 0.4 and abs(one.flux - other.flux) < one.flux_err


def test_the_half_pixel_of_even_frames_is_found():
    night = simulated("sphere")
    with pytest.warns(vip_rsm.RSMWarning, match="put the star at"):
        result = search(night.observed(shifted(night.cube, -0.5, -0.5)[:, :60, :60]))
    assert result.star_xy == pytest.approx((29.5, 29.5), abs=0.1)


def test_a_star_that_is_given_stays_where_it_is_said_to_be(sky):
    assert search(sky.observed(shifted(sky.cube, 2, 0), star_xy=(35, 35))).star_xy == (35, 35)
