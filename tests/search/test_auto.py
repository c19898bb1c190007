import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import vip_rsm
from vip_rsm import Observation, auto_rsm

from ..helpers import PLANET_XY, best, peak
from ..nights import THETA, R, significant

FAINT, BRIGHT = (18, 180, 250), (17, 90, 5e4)
# As release 0.1.0 saved it.
OLD_RECIPE = [
    {
        "start": 1.0,
        "technique": "whitening:shrinkage=0.6",
        "crop": 1.458,
        "noise": "auto",
        "noise_scope": "frame",
    },
    {
        "start": 3.0,
        "technique": "whitening",
        "crop": 1.875,
        "noise": "auto",
        "noise_scope": "sequence",
    },
    {"start": 3.0, "technique": "klip-fm:ncomp=4,highpass=0.5,pixel_noise=True", "crop": 1.042},
]


@pytest.fixture(scope="module")
def pair():
    return vip_rsm.datasets.simulate(size=55, n_frames=24, companions=[FAINT, BRIGHT])


@pytest.fixture(scope="module", params=[None, OLD_RECIPE], ids=["default", "recipe"])
def found(request, pair):
    return auto_rsm(*pair.inputs, False, recipe=request.param, n_nulls=4, nproc=1)


def test_faint_companion_is_found_beside_a_bright_one_and_nothing_else(found):
    listed = found.candidates()
    listed = listed[listed["false_alarm_probability"] < 0.01]
    assert len(listed) == 2 and best(found) == (27, 44)
    assert math.dist(listed["x", "y"][1], (9, 27)) < 1.5
    assert listed["flux"][0] == pytest.approx(BRIGHT[2], rel=0.05)
    assert math.dist(peak(found.probability), (27, 44)) < 2
    assert not found.map[~found.searched].any()


def test_saved_settings_repeat_the_run_whatever_the_executor(pair, found, tmp_path):
    found.save(tmp_path / "auto.fits")
    loaded = vip_rsm.load(tmp_path / "auto.fits")
    np.testing.assert_array_equal(loaded.false_alarm_probability, found.false_alarm_probability)
    np.testing.assert_array_equal(loaded.limits()["flux"], found.limits()["flux"])
    with ThreadPoolExecutor(2) as executor:
        again = auto_rsm(*pair.inputs[:3], verbose=False, executor=executor, **loaded.settings)
    np.testing.assert_array_equal(again.map, found.map)


def test_a_recipe_suits_another_sequence(found):
    other = vip_rsm.datasets.simulate(
        "sphere", size=41, n_frames=8, fwhm=3.3, companions=[(12, 0, 2e4)]
    )
    recipe = [*found.settings["recipe"], {"start": 2, "technique": "klip-fm:ncomp=12"}]
    reused = auto_rsm(*other.inputs, False, recipe=recipe, n_nulls=3)
    assert math.dist(best(reused), (32, 20)) <= 1
    assert any("ncomp=7" in text for text in reused.recipe["technique"])


def test_budget_and_seed_are_accepted_and_change_nothing(small):
    plain, other = (
        auto_rsm(*small.inputs, False, **given) for given in ({}, {"budget": 3, "seed": 7})
    )
    np.testing.assert_array_equal(plain.map, other.map)


@pytest.mark.parametrize("technique", ["klip-fm", "space-time"])
def test_plain_probability_is_the_papers_map(small, technique):
    found = auto_rsm(*small.inputs, False, recipe=[{"technique": technique, "crop": 1}], n_nulls=3)
    expected = vip_rsm.rsm(*small.inputs, False, techniques=technique)
    np.testing.assert_allclose(found.probability, expected, rtol=1e-3, atol=1e-9)


def test_beta_pic_b_alone_is_significant(beta_pic):
    found = auto_rsm(*beta_pic.inputs, False)
    first, second = found.candidates(0)[:2]
    assert math.dist(peak(found.map), PLANET_XY) < 1
    assert math.dist(peak(found.probability), PLANET_XY) < 2 and found.probability.max() > 0.5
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


@pytest.mark.parametrize(
    "options", [{"budget": -1}, {"n_nulls": 1}, {"recipe": "deep"}, {"seed": 0.5}]
)
def test_bad_arguments(small, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        auto_rsm(Observation(*small.inputs), **options)


@pytest.mark.parametrize("seed", [6952, 7825])
def test_a_bright_pair_of_speckles_is_no_discovery(seed):
    rng = np.random.default_rng(seed)  # two of the benchmark's sequences that have such a pair
    options = {"n_frames": round(8 * 25 ** rng.random()), "rotation": rng.uniform(10, 120)}
    data = vip_rsm.datasets.simulate("sphere", size=rng.integers(45, 72), seed=seed, **options)
    assert vip_rsm.auto_rsm(*data.inputs, False).false_alarm_probability.min() > 0.05
