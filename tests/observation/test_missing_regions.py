"""Saturated, constant and missing regions of any shape."""

import math

import numpy as np
import pytest

import vip_rsm
from vip_rsm import RSMWarning
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.data.optics.psf_preparation import prepare_psf

from ..helpers import best, gaussian, relative_error
from ..nights import assert_source, flicker, heard, search, shifted, significant

PLAN = {"detector": "fmmf", "azimuths": 4, "max_r": 16, "verbose": False, "nproc": 1}
SHAPES = {
    "bar": np.s_[:, 33:38, 48:],
    "bar across the source": np.s_[:, 38:43, 40:],
    "half": np.s_[:, :, :35],
    "island": np.s_[:, 12:24, 30:44],
}


@pytest.fixture(scope="module")
def short(sky):
    return sky._replace(cube=sky.cube[::2], angles=sky.angles[::2])


def saturated(sky, kind, rng):
    clipped = sky.cube.clip(max=np.median(sky.cube[:, np.abs(sky.radius - 9) < 0.5]))
    if kind == "reduced":
        flat = 1 + 0.01 * rng.normal(size=(71, 71))
        return shifted(clipped * flat, 0.3, 0.2) + rng.normal(0, 3, clipped.shape)
    return {
        "raw": clipped,
        "whole counts": clipped.astype("i4"),
        "normalised": clipped * flicker(len(clipped), 0.02),
    }[kind]


@pytest.mark.parametrize("kind", ["raw", "whole counts", "normalised", "reduced"])
def test_no_limit_is_claimed_where_the_frames_saturate(sky, rng, kind):
    with heard() as said:
        curve = vip_rsm.contrast_curve(sky.observed(saturated(sky, kind, rng)), radii=[6], **PLAN)
    assert np.isnan(curve["flux"][0]) and not curve["converged"][0]
    assert "there is no limit at radii [6.0]: cube is saturated there" in said


def test_saturation_spares_the_other_radii_and_is_named_by_each_refusal(short, rng):
    night = short.observed(saturated(short, "raw", rng))
    clean = vip_rsm.contrast_curve(short.observed(short.cube), radii=[15], min_r=12, **PLAN)
    with pytest.warns(RSMWarning, match="saturated"):
        curve = vip_rsm.contrast_curve(night, radii=[15], min_r=12, **PLAN)
        for refused in (
            lambda: vip_rsm.characterize(night, xy=(40, 35)),
            lambda: vip_rsm.rsm(night, min_r=4, max_r=6),
            lambda: vip_rsm.roc_curve(night, radii=[6], **PLAN),
        ):
            with pytest.raises(ValueError, match="saturated"):
                refused()
    assert curve["flux"][0] == pytest.approx(clean["flux"][0], rel=0.3)


@pytest.mark.parametrize("where", ["core", "patch"])
@pytest.mark.parametrize("value", [3e4, 100])
def test_a_constant_region_is_not_searched_and_raises_no_candidates(sky, where, value):
    region = sky.radius < 9 if where == "core" else np.roll(sky.radius < 9, (-14, 9), (0, 1))
    night = sky.observed(np.where(region, value, sky.cube) * flicker(61, 0.03 * (value == 100)))
    with pytest.warns(RSMWarning, match=f"{region.sum()} (saturated|constant) pixel"):
        result = vip_rsm.rsm(night, verbose=False, full_output=True)
        assert not significant(search(night))
    assert not len(result.candidates()) and result.searched[sky.radius == 25].mean() > 0.7
    assert where != "core" or not result.searched[region].any()


@pytest.mark.parametrize("fill", [np.nan, 0])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_pixel_that_enough_frames_see_is_searched(sky, shape, fill):
    cube = sky.cube + sky.source(300)
    cube[SHAPES[shape]] = fill
    result = vip_rsm.rsm(sky.observed(cube), techniques="klip-fm", verbose=False, full_output=True)

    place = (np.arange(71) - 35 + 1j * (np.arange(71)[:, None] - 35)).ravel()
    track = np.rint(place * np.exp(-1j * np.radians(sky.angles))[:, None] + 35 + 35j)
    lost = np.zeros(cube.shape, bool)
    lost[SHAPES[shape]] = True
    rows, columns = (axis.astype(int).clip(0, 70) for axis in (track.imag, track.real))
    share = 1 - lost[0][rows, columns].mean(axis=0).reshape(71, 71)
    assert result.searched[(share > 0.4) & (sky.radius >= 5) & (sky.radius < 33)].all()
    assert not result.searched[share < 0.2].any() and not result.map[~result.searched].any()
    assert math.dist(best(result), sky.xy()) < 1
    assert result.candidates()["flux"][0] == pytest.approx(300, rel=0.15)
    assert_source(sky.measure(cube), 300)


def test_every_technique_and_detector_searches_round_a_hole(short):
    cube = short.cube + short.source(1000)
    cube[SHAPES["half"]] = cube[:, np.abs(short.radius - 11) < 3.5] = np.nan
    night, techniques = short.observed(cube), list(vip_rsm.available_techniques())
    result = vip_rsm.rsm(night, techniques=techniques, max_r=24, verbose=False, full_output=True)
    assert not result.searched[np.abs(short.radius - 11) < 2.5].any()
    snr = vip_rsm.snr_map(night, max_r=24, verbose=False)
    for image in (*result.snr.values(), snr):
        assert np.isfinite(image).all() and image[46:51, 48:53].max() == image.max()
        assert not image[~result.searched].any()
    assert significant(search(night)) == [pytest.approx((20, 40), abs=3)]


def test_template_equals_injection_into_the_pixels_that_are_left(sky):
    """The matched filter's flux rises by that of a faint source, however much of it is hidden."""
    night = sky._replace(psf=prepare_psf(gaussian(39, sky.fwhm), sky.fwhm, 35).image)
    options = {
        "technique": "klip-fm:ncomp=4,expansion=full",
        "min_r": 20,
        "max_r": 20,
        "verbose": False,
    }

    def flux(injected):
        cube = night.cube + night.source(injected, theta=90)
        cube[:, 45:, 30:38] = cube[:, 50:56, 42:] = np.nan
        return vip_rsm.fmmf(night.observed(cube), **options)[0][55, 35]

    assert flux(5) - flux(-5) == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("flux", [300, 3e4])
@pytest.mark.parametrize("kind", ["quadrant", "following the source"])
def test_regions_missing_from_some_frames_get_no_weight_there(sky, kind, flux):
    source = sky.source(flux)
    cube = sky.cube + source
    if kind == "quadrant":
        cube[10:35, 35:, 35:] = np.nan
    else:
        cube[::3][source[::3] > 0.4 * source.max()] = np.nan
    with pytest.warns(RSMWarning, match="regions without data in 2[15] frame"):
        assert_source(sky.measure(cube), flux)
        linear = vip_rsm.fmmf(sky.observed(cube), min_r=19, max_r=20, verbose=False)[0]
    assert linear[48, 50] == pytest.approx(flux, rel=0.2)


def test_gaps_are_guessed_better_than_by_the_mean_frame(sky):
    cube, gap = sky.cube.copy(), np.s_[20:24, 40:50, 40:50]
    cube[gap] = np.nan
    with pytest.warns(RSMWarning, match="regions without data"):
        guess = sequence_of(sky.observed(cube)).as_given()[0][gap]
    mean = np.nanmean(cube, axis=0)[gap[1:]]
    assert relative_error(guess, sky.cube[gap]) < 0.5 * relative_error(mean, sky.cube[gap])


def test_campaigns_inject_only_where_the_sky_was_seen(sky):
    cube = sky.cube.copy()
    cube[SHAPES["half"]] = np.nan
    roc = vip_rsm.roc_curve(sky.observed(cube), radii=[15], fluxes=[2000], **PLAN)
    assert roc.trials["theta"].tolist() == [0, 90, 180] and roc.summary["recovered"][0] == 1
    with pytest.raises(ValueError, match="seen by too few frames"):
        vip_rsm.characterize(sky.observed(cube), xy=(25, 18))


def test_few_photons_are_neither_saturated_nor_constant(empty, rng):
    cube = rng.poisson(empty.cube.clip(0) / 300 + 0.3)
    assert sequence_of(cube, *empty.inputs[1:]).coverage.complete
