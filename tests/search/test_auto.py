import math

import numpy as np
import pytest

import vip_rsm
from vip_rsm import Observation, auto_rsm
from vip_rsm.core.geometry import paint

from ..helpers import PLANET_XY, best, peak
from ..nights import THETA, R, significant

FAINT, BRIGHT = (18, 180, 250), (17, 90, 5e4)


@pytest.fixture(scope="module")
def pair():
    return vip_rsm.datasets.simulate(size=55, n_frames=24, companions=[FAINT, BRIGHT])


@pytest.fixture(scope="module")
def found(pair):
    return auto_rsm(*pair.inputs, False, n_nulls=4, nproc=1)


def test_faint_companion_is_found_beside_a_bright_one_and_nothing_else(found):
    listed = found.candidates()
    listed = listed[listed["false_alarm_probability"] < 0.01]
    assert len(listed) == 2 and best(found) == (27, 44)
    assert math.dist(listed["x", "y"][1], (9, 27)) < 1.5
    assert listed["flux"][0] == pytest.approx(BRIGHT[2], rel=0.05)
    assert (listed["probability"] > 0.9).all()
    assert not found.map[~found.searched].any()


def test_saved_settings_repeat_the_run(pair, found, tmp_path):
    found.save(tmp_path / "auto.fits")
    loaded = vip_rsm.load(tmp_path / "auto.fits")
    np.testing.assert_array_equal(loaded.false_alarm_probability, found.false_alarm_probability)
    np.testing.assert_array_equal(loaded.limits()["flux"], found.limits()["flux"])
    again = auto_rsm(*pair.inputs[:3], verbose=False, **loaded.settings)
    np.testing.assert_array_equal(again.map, found.map)


def test_the_log_ratios_of_the_whitened_frames_sum_to_half_the_squared_score(small):
    score = auto_rsm(*small.inputs, False).score
    (cube,) = vip_rsm.likelihoods(*small.inputs, False, techniques="space-time")
    sums = [each.sum(axis=0) for each in cube._by_ring(cube.log_ratio).values()]
    found = paint(score.shape, cube.rings, sums)
    np.testing.assert_allclose(found, score.clip(0) ** 2 / 2, rtol=0.02, atol=0.05)


@pytest.mark.parametrize("step", [1, 4, 12])
def test_a_source_over_seven_sigma_is_probable_and_noise_is_not(sky, step):
    night = Observation(sky.cube[::step], sky.angles[::step], sky.psf)
    empty = auto_rsm(night, verbose=False)
    assert empty.probability.max() < 0.9
    for theta in (0, 90, 180):
        x, y = np.rint(sky.xy(R, theta)).astype(int)
        flux = (8 - empty.score[y, x]) * empty.noise[y, x]
        cube = night.cube + sky.source(flux, theta=theta)[::step]
        first = auto_rsm(cube, night.angle_list, sky.psf, verbose=False).candidates()[0]
        assert 6.5 < first["score"] < 10 and first["probability"] > 0.9


def test_beta_pic_b_alone_is_significant(beta_pic):
    found = auto_rsm(*beta_pic.inputs, False)
    first, second = found.candidates(0)[:2]
    assert math.dist(peak(found.map), PLANET_XY) < 1
    rows, columns = np.nonzero(found.probability > 0.9)
    assert first["probability"] > 0.99
    assert np.hypot(columns - PLANET_XY[0], rows - PLANET_XY[1]).max() < beta_pic.fwhm
    assert first["false_alarm_probability"] < 1e-6 < 0.01 < second["false_alarm_probability"]
    assert first["flux"] == pytest.approx(731, rel=0.1)


def test_score_has_unit_scatter_and_rises_with_the_flux_at_the_stated_rate(night):
    empty = auto_rsm(night.observed(night.cube), verbose=False)
    assert empty.score[empty.searched].std() == pytest.approx(1, abs=0.03)
    rises = {3: [], 12: [], 300: []}
    for theta in (0, 90, 180, 270):
        x, y = np.rint(night.xy(R, theta)).astype(int)
        for score, found in rises.items():
            cube = night.cube + night.source(score * empty.noise[y, x], theta=theta)
            risen = auto_rsm(night.observed(cube), verbose=False, n_nulls=4).score
            found.append((risen - empty.score)[y, x] / score)
    assert np.mean(list(rises.values()), axis=1) == pytest.approx(1, abs=0.15)


def test_deeper_than_the_snr_map_on_a_simulation(empty):
    plan = {"radii": [10], "fluxes": [300], "azimuths": 8, "verbose": False, "nproc": 1}
    summary = vip_rsm.compare(*empty.inputs, detectors=["auto", "snr"], **plan).summary
    recovered = dict(summary["detector", "recovered"].iterrows())
    assert recovered["auto"] > recovered["snr"] + 0.3


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_search_does_not_depend_on_the_flux_unit(small, unit):
    plain, scaled = (
        auto_rsm(small.cube.astype(float) * factor, *small.inputs[1:], False)
        for factor in (1, unit)
    )
    np.testing.assert_allclose(scaled.score, plain.score, atol=0.02)
    np.testing.assert_allclose(scaled.noise / unit, plain.noise, rtol=0.01)


def test_a_very_bright_source_leaves_no_false_ones(sky):
    found = auto_rsm(sky.observed(sky.cube + sky.source(1e6)), verbose=False)
    assert significant(found) == [pytest.approx((R, THETA), abs=1.5)]


@pytest.mark.parametrize("options", [{"n_nulls": 1}, {"fit_psf": "no"}])
def test_bad_arguments(small, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        auto_rsm(Observation(*small.inputs), **options)


@pytest.mark.parametrize("seed", [6952, 7825])
def test_a_bright_pair_of_speckles_is_no_discovery(seed):
    rng = np.random.default_rng(seed)  # two of the benchmark's sequences that have such a pair
    options = {"n_frames": round(8 * 25 ** rng.random()), "rotation": rng.uniform(10, 120)}
    data = vip_rsm.datasets.simulate("sphere", size=rng.integers(45, 72), seed=seed, **options)
    assert vip_rsm.auto_rsm(*data.inputs, False).false_alarm_probability.min() > 0.05
