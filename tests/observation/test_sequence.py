"""Ordinary input gives the clean result."""

import numpy as np
import pytest
from astropy import units
from astropy.table import Column
from astropy.utils.masked import Masked
from scipy import ndimage
from vip_hci.fm import cube_inject_companions, normalize_psf

from vip_rsm import RSMWarning
from vip_rsm.core.geometry import radius_image
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.data.optics.psf_preparation import prepare_psf
from vip_rsm.model.source import Source

from ..helpers import COMPANION_XY, best, gaussian, injected, peak, quick, relative_error
from ..nights import heard


@pytest.fixture(scope="module")
def clean(small):
    return quick(*small.inputs)


def assert_same(found, clean, tolerance=1e-4):
    np.testing.assert_allclose(found.map, clean.map, atol=tolerance)
    assert relative_error(found.flux["klip-fm"], clean.flux["klip-fm"]) < tolerance


@pytest.mark.parametrize(
    "convert",
    [
        lambda cube: cube.astype(">f4"),
        lambda cube: cube.astype(">i4"),
        lambda cube: cube.astype(float),
        np.asfortranarray,
        np.ma.masked_invalid,
        lambda cube: cube * units.adu,
        list,
    ],
)
def test_forms_of_cube(small, clean, convert):
    assert_same(quick(convert(small.cube), *small.inputs[1:]), clean, 1e-12)


def test_memory_mapped_cube(small, clean, tmp_path):
    np.save(tmp_path / "cube.npy", small.cube)
    assert_same(quick(np.load(tmp_path / "cube.npy", "r"), *small.inputs[1:]), clean, 1e-12)


@pytest.mark.parametrize(
    "rows, columns", [(slice(0, 50), slice(0, 50)), (slice(2, 49), slice(0, 50))]
)
def test_even_and_non_square_frames(small, clean, rows, columns):
    found = quick(
        small.cube[:, rows, columns], *small.inputs[1:], techniques=["klip-fm", "pca", "loci"]
    )
    np.testing.assert_allclose(found.snr["klip-fm"], clean.snr["klip-fm"][rows, columns], atol=1e-3)
    assert best(found) == (25, 40 - rows.start)


@pytest.mark.parametrize("fill", [np.nan, 0, "mask"])
def test_masked_core_and_corners_are_not_searched(small, clean, fill):
    radius = radius_image((51, 51))
    hidden = np.broadcast_to((radius < 7.5) | (radius > 22.5), small.cube.shape)
    cube = (
        np.ma.array(small.cube, mask=hidden)
        if fill == "mask"
        else np.where(hidden, fill, small.cube)
    )
    assert_same(quick(cube, *small.inputs[1:]), clean)
    found = quick(
        cube, *small.inputs[1:], min_r=2, max_r=24, techniques=["nmf", "llsg", "loci", "whitening"]
    )
    np.testing.assert_array_equal(found.searched, (radius >= 8) & (radius < 22))
    assert np.isfinite(found.map).all() and best(found) == COMPANION_XY


@pytest.mark.parametrize("hide", [lambda c, m: np.where(m, np.nan, c), np.ma.masked_array, Masked])
def test_scattered_holes_are_repaired_and_counted(small, clean, rng, hide):
    holes = rng.random(small.cube.shape) < 0.002
    holes[:, 30, 8] = True
    with pytest.warns(RSMWarning, match=f"repaired {holes.sum()} "):
        found = quick(hide(small.cube, holes), *small.inputs[1:])
    assert_same(found, clean, 0.03)


def test_dead_column_is_repaired_and_does_not_end_the_search(small):
    cube = small.cube.copy()
    cube[:, :, 8] = np.nan
    with pytest.warns(RSMWarning, match=f"repaired {24 * 51} "):
        assert best(quick(cube, *small.inputs[1:])) == COMPANION_XY


@pytest.mark.parametrize("fill", [0, np.nan, 7])
def test_blank_frame_is_dropped(small, clean, fill):
    cube, angles = np.insert(small.cube, 4, fill, axis=0), np.insert(small.angle_list, 4, 0)
    with pytest.warns(RSMWarning, match="1 blank frame.* index 4"):
        assert_same(quick(cube, angles, small.psf, small.fwhm), clean, 1e-12)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda angles: angles[:, None].astype(">f8"),
        lambda angles: np.radians(angles) * units.rad,
        lambda angles: Column(np.radians(angles), unit="rad"),
        lambda angles: angles % 360,
        lambda angles: angles - 720,
    ],
)
def test_forms_of_angles(small, clean, convert):
    assert_same(quick(small.cube, convert(small.angle_list), small.psf, small.fwhm), clean)


def test_angles_crossing_180_turn_the_map_over(small, clean):
    found = quick(small.cube, small.angle_list % 360 - 180, small.psf, small.fwhm)
    np.testing.assert_allclose(found.map[::-1, ::-1], clean.map, atol=1e-4)


def test_falling_and_shuffled_frames(small, clean, rng):
    for order in (np.arange(24)[::-1], rng.permutation(24)):
        assert_same(
            quick(small.cube[order], small.angle_list[order], small.psf, small.fwhm), clean, 1e-12
        )


def test_repeated_angles_and_frames(small):
    twice = np.arange(24).repeat(2)
    techniques = ["klip-fm:expansion=full", "loci-fm", "annular-pca", "whitening"]
    found = quick(small.cube[twice], small.angle_list[twice], small.psf, techniques=techniques)
    assert {peak(snr) for snr in found.snr.values()} == {COMPANION_XY}


def test_bare_radians_get_a_warning(small):
    with pytest.warns(RSMWarning, match="looks like radians"):
        sequence_of(small.cube, np.radians(small.angle_list), small.psf)


@pytest.mark.parametrize(
    "convert",
    [
        lambda psf: (psf * 1e6).astype(">i4"),
        lambda psf: psf * 1.05,
        lambda psf: psf[:-1, :-1],
        lambda psf: np.pad(psf, [(3, 60), (41, 8)]),
        lambda psf: ndimage.shift(psf, (0, 1.4), order=5),
        lambda psf: [ndimage.shift(psf, shift, order=5) for shift in [(0.3, -1), (-2, 0.6)]],
    ],
)
def test_forms_of_psf(small, clean, convert):
    assert_same(quick(small.cube, small.angle_list, convert(small.psf), small.fwhm), clean, 2e-3)


def test_gaussian_stands_in_for_a_missing_psf(small, clean):
    with heard() as texts:
        found = quick(small.cube, small.angle_list, None, small.fwhm)
    assert "Gaussian" in texts[0]
    assert found.flux["klip-fm"][40, 25] == pytest.approx(clean.flux["klip-fm"][40, 25], rel=0.05)


def test_psf_is_normalised_and_measured_as_in_vip():
    raw = 300 * gaussian(31, 4.3, 0.4, -0.7)
    theirs, _, fwhm = normalize_psf(raw, full_output=True, verbose=False)
    ours = prepare_psf(raw, None, 25)
    assert ours.fwhm == pytest.approx(fwhm, rel=1e-4)
    assert relative_error(ours.image, theirs) < 1e-4


def test_injection_equals_vips(empty):
    lopsided = gaussian(31, 4.8) + 0.1 * gaussian(31, 4.8, 5, -3)
    sequence = sequence_of(empty.cube, empty.angle_list, lopsided, 4.8)
    cube, angles, psf, _ = sequence.as_given()
    theirs = cube_inject_companions(np.zeros(cube.shape), psf, angles, 500, [8.3], theta=200)
    ours = injected(sequence, [Source(8.3, 200, 500)]).cube - cube
    assert np.abs(ours - theirs).max() < 1e-3 * theirs.max()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cube": np.ones((51, 51))}, r"cube has shape \(51, 51\).*3-D"),
        ({"cube": np.ones((2, 2, 24, 51, 51))}, "cube has shape .*4-D"),
        ({"cube": np.ones((4, 51, 51))}, "at least 5 frames"),
        ({"cube": np.ones((24, 51, 51))}, "24 blank frames"),
        ({"cube": np.ones((24, 51, 51), complex)}, "cube has dtype complex"),
        ({"cube": "cube.fits"}, "cube='cube.fits' must be an array"),
        ({"angle_list": np.arange(23)}, "23 angles but cube has 24"),
        ({"angle_list": np.ones((12, 2))}, r"angle_list has shape \(12, 2\)"),
        ({"angle_list": np.full(24, 30)}, "no field rotation"),
        ({"angle_list": [0, 360] * 12}, "no field rotation"),
        ({"angle_list": [np.nan, *range(23)]}, r"angle_list\[0\]=nan"),
        ({"angle_list": np.arange(24) * units.m}, "unit of angle"),
        ({"psf": np.ones(9)}, r"psf has shape \(9,\)"),
        ({"psf": np.zeros((9, 9))}, "psf has no positive peak"),
        ({"psf": None, "fwhm": None}, "psf=None and fwhm=None"),
        ({"fwhm": -2}, "fwhm=-2"),
    ],
)
def test_bad_input_names_the_argument_and_the_cause(small, change, message):
    inputs = dict(zip(["cube", "angle_list", "psf", "fwhm"], small.inputs, strict=True))
    with pytest.raises((ValueError, TypeError), match=message):
        sequence_of(**inputs | change)
