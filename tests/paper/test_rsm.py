import itertools
import math

import numpy as np
import pytest
from astropy import units
from vip_hci.fm import cube_inject_companions
from vip_hci.metrics import snrmap

import vip_rsm
from vip_rsm import rsm
from vip_rsm.core import memory
from vip_rsm.core.geometry import radius_image, to_pixel
from vip_rsm.paper.snr import frame_snr

from ..helpers import COMPANION, COMPANION_XY, best, gaussian, peak, quick


def test_every_option_finds_the_companion_and_changes_the_map(small):
    variants = [
        {"noise": "gaussian"} | options
        for options in [
            {},
            *({"noise": name} for name in ("laplacian", "huber", "mixed")),
            *({"noise_scope": name} for name in ("sequence", "sector", "frame-masked", "temporal")),
            {"flux": "annulus"},
            {"n_switches": 3},
            *({"crop": crop} for crop in (1, 3, 7, 11)),
            *({"estimator": name} for name in ("forward", "backward", "smoother")),
            *({"collapse": name} for name in ("median", "max")),
        ]
    ]
    results = [quick(*small.inputs, **options) for options in variants]
    for found, options in zip(results, variants, strict=True):
        assert math.dist(best(found), COMPANION_XY) < 2, options
    for first, second in itertools.combinations(results, 2):
        assert not np.array_equal(first.map, second.map)


def test_searched_rings_are_inclusive_and_the_rest_is_zero(small):
    found, radius = quick(*small.inputs), radius_image((51, 51))
    np.testing.assert_array_equal(found.searched, (radius >= 12) & (radius < 19))
    np.testing.assert_array_equal(found.map > 0, found.searched)


def test_companion_does_as_well_at_every_azimuth(empty):
    """Turning the map under a fixed cube keeps the source, and its noise, the same."""
    cube = cube_inject_companions(empty.cube, empty.psf, empty.angle_list, 300, [15], theta=0)
    peaks = []
    for turn in (0, 2, 45, 90, 135, 180, 225, 300, 358):
        found = quick(cube, empty.angle_list + turn, empty.psf)
        place = to_pixel(15, turn, found.map.shape)
        assert math.dist(peak(found.map), place) < empty.fwhm / 2  # the paper's true positive
        peaks.append(found.map.max())
    assert min(peaks) > 0.3 and max(peaks) < 0.99  # bright enough to count, and not saturated
    assert min(peaks) > 0.8 * max(peaks)
    assert peaks[0] == pytest.approx(peaks[5], rel=1e-3)  # the chain's start, and opposite


@pytest.mark.parametrize("technique", ["pca", "llsg", "annular-pca", "klip-fm"])
@pytest.mark.parametrize("angle", [45.0, -135.0])
def test_angles_of_exactly_45_degrees_are_like_any_other(small, technique, angle):
    angles = small.angle_list - small.angle_list[9] + angle
    angles[9] = angle
    exact, near = (
        quick(small.cube, angles + d, small.psf, techniques=technique) for d in (0, 1e-4)
    )
    np.testing.assert_allclose(exact.snr[technique], near.snr[technique], atol=0.01)


@pytest.mark.parametrize(
    "options", [{"techniques": None}, {"noise": "laplacian"}, {"flux": "annulus"}]
)
def test_companion_far_above_the_noise_gives_no_nan(empty, options):
    flux = 1e4 * empty.cube[:, 25, 40].std() / empty.psf.max()
    cube = cube_inject_companions(empty.cube, empty.psf, empty.angle_list, flux, [15], theta=90)
    found = quick(cube, *empty.inputs[1:], **options)
    assert np.isfinite([found.map, *found.flux.values(), *found.snr.values()]).all()
    assert math.dist(best(found), COMPANION_XY) < 2


def test_map_does_not_depend_on_nproc(small):
    one, three = (rsm(*small.inputs, False, nproc=nproc) for nproc in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_map_does_not_depend_on_the_flux_unit(small):
    techniques, units = list(vip_rsm.available_techniques()), (1e-12, 3.7, 1e12)
    plain, *others = (
        quick(small.cube.astype(float) * factor, *small.inputs[1:], techniques=techniques)
        for factor in (1, *units)
    )
    for unit, scaled in zip(units, others, strict=True):
        np.testing.assert_allclose(scaled.map, plain.map, atol=1e-4)
        for name in techniques:
            expected = unit * plain.flux[name][40, 25]
            assert scaled.flux[name][40, 25] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("n_frames", [5, 9])
def test_defaults_adapt_to_a_few_frames(n_frames):
    data = vip_rsm.datasets.simulate(size=51, n_frames=n_frames, companions=[(15, 90, 2e4)])
    assert math.dist(peak(rsm(*data.inputs, False, min_r=10)), COMPANION_XY) < 2
    assert np.isfinite(
        rsm(*data.inputs, False, techniques=list(vip_rsm.available_techniques()))
    ).all()
    with pytest.raises(ValueError, match=f"ncomp=20.*1 to {n_frames - 1}.*{n_frames} frames"):
        rsm(*data.inputs, False, techniques=vip_rsm.KLIPFM(20))


def test_two_steps_equal_one(small):
    cubes = vip_rsm.likelihoods(*small.inputs, False, techniques=["pca", "klip", "loci-fm"])
    expected = rsm(*small.inputs, False, techniques=["pca", "loci-fm"], estimator="smoother")
    np.testing.assert_array_equal(
        vip_rsm.probability_map(cubes[::2], estimator="smoother"), expected
    )


def test_sequences_stack_on_their_common_rings():
    def night(seed, **options):
        data = vip_rsm.datasets.simulate(
            size=51, n_frames=20 + seed, companions=[(15, 90, 150)], seed=seed
        )
        return vip_rsm.likelihoods(*data.inputs, False, techniques="klip-fm", **options)

    cubes = night(1, min_r=10) + night(2, max_r=20) + night(3)
    stacked = vip_rsm.probability_map(cubes)
    assert math.dist(peak(stacked), COMPANION_XY) < 2
    assert stacked.max() > max(vip_rsm.probability_map(cube)[39:42, 24:27].max() for cube in cubes)
    np.testing.assert_array_equal(stacked > 0, cubes[0].searched & cubes[1].searched)
    with pytest.raises(ValueError, match="likelihoods holds ndarray"):
        vip_rsm.probability_map([stacked])


def test_candidates_in_pixels_and_on_the_sky(result):
    best = result.candidates(threshold=0.5)[0]
    assert (best["x"], best["y"], best["r"], best["theta"]) == (*COMPANION_XY, 15, 90)
    assert best["flux"] == result.flux["klip-fm"][40, 25] == pytest.approx(COMPANION[2], rel=0.25)
    assert best["separation"] == 15 * 0.027 * units.arcsec and best["position_angle"] == 0
    assert best["delta_mag"].value == pytest.approx(-2.5 * np.log10(best["flux"] / 1e6))
    other = result.candidates(pixel_scale=10 * units.mas / units.pix)
    assert other["separation"][0].to_value(units.mas) == pytest.approx(150)
    none = result.candidates(threshold=1)
    assert not len(none) and none.colnames == other.colnames


def test_a_technique_used_twice_keeps_both_maps(small):
    found = quick(*small.inputs, techniques=["klip:ncomp=2", "klip:ncomp=5"])
    assert list(found.flux) == ["klip", "klip#2"]


def test_algo_params_supply_what_is_left_at_its_default(small):
    params = vip_rsm.RSM_Params(*small.inputs, False, techniques="klip-fm", min_r=12, max_r=20)
    np.testing.assert_array_equal(rsm(algo_params=params, max_r=18), quick(*small.inputs).map)


def test_progress_goes_to_stderr(small, capfd):
    rsm(*small.inputs, techniques="klip")
    out, err = capfd.readouterr()
    assert not out and "klip" in err


def test_fast_snr_map_equals_vips(rng):
    frame = rng.normal(size=(41, 41)) + 4 * gaussian(41, 4.3, 7, -5)
    ours = frame_snr(frame, 4.3, range(5, 18))
    theirs = snrmap(frame, 4.3, nproc=1, verbose=False)
    np.testing.assert_allclose(ours[ours != 0], theirs[ours != 0], atol=0.01, rtol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_r": 0}, "min_r=0 .* 1 to 24"),
        ({"max_r": 40}, "max_r=40 .* 1 to 24"),
        ({"min_r": 15, "max_r": 10}, "min_r=15 is beyond max_r=10"),
        ({"crop": 4}, "crop=4 must be odd"),
        ({"crop": 13}, "crop=13 .* 1 to 11"),
        ({"noise": "poisson"}, "noise='poisson'.*'gaussian'"),
        ({"flux": 3}, "flux=3.*'annulus'"),
        ({"estimator": "viterbi"}, "estimator='viterbi'.*'smoother'"),
        ({"collapse": "sum"}, "collapse='sum'.*'median'"),
        ({"n_switches": 0}, "n_switches=0"),
        ({"n_switches": 1e6}, "n_switches=1000000"),
        ({"techniques": ["klipfm"]}, "techniques='klipfm'.*'klip-fm'"),
        ({"techniques": ["klip:rank=2"]}, "option='rank'.*'ncomp'"),
        ({"techniques": []}, r"techniques=\[\]"),
        ({"nproc": 0}, "nproc=0"),
        ({"pixel_scale": -1}, "pixel_scale=-1"),
    ],
)
def test_bad_option_names_itself_and_what_is_allowed(small, options, message):
    with pytest.raises(ValueError, match=message):
        rsm(*small.inputs, False, **options)


def test_job_that_cannot_fit_is_refused(small, monkeypatch):
    huge = np.broadcast_to(np.float32(1), (100_000, 4096, 4096))
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*crop the frames"):
        rsm(huge, np.linspace(0, 90, len(huge)), small.psf)
    monkeypatch.setattr(memory, "available_bytes", lambda: 12 * small.cube.size)
    with pytest.raises(MemoryError, match="lower max_r"):
        rsm(*small.inputs)
