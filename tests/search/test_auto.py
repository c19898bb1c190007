import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import ndimage

import vip_rsm
from vip_rsm import auto_rsm
from vip_rsm.core.geometry import radius_image, ring_mask, ring_pixels
from vip_rsm.search.calibration import Calibration
from vip_rsm.search.recipe import Zone
from vip_rsm.search.tuning import best_mix

from ..helpers import PLANET_XY, best, peak

FAINT, BRIGHT = (18, 180, 250), (17, 90, 5e4)


@pytest.fixture(scope="module")
def pair():
    return vip_rsm.datasets.simulate(size=55, n_frames=24, companions=[FAINT, BRIGHT])


@pytest.fixture(scope="module")
def tuned(pair):
    return auto_rsm(*pair.inputs, False, budget=12, nproc=1)


def test_faint_companion_is_found_beside_a_bright_one_and_nothing_else(tuned):
    found = tuned.candidates()
    found = found[found["false_alarm_probability"] < 0.01]
    assert (
        len(found) == 2 and best(tuned) == (27, 44) and math.dist(found["x", "y"][1], (9, 27)) < 1.5
    )
    assert math.dist(peak(tuned.probability), (27, 44)) < 2
    assert not tuned.map[~tuned.searched].any()


def test_run_is_seeded_whatever_the_executor(pair, tuned):
    with ThreadPoolExecutor(2) as executor:
        again = auto_rsm(*pair.inputs, False, budget=12, executor=executor)
    assert again.settings == tuned.settings
    np.testing.assert_array_equal(again.map, tuned.map)


def test_saved_settings_repeat_the_run_and_suit_another_sequence(pair, tuned, tmp_path):
    tuned.save(tmp_path / "auto.fits")
    loaded = vip_rsm.load(tmp_path / "auto.fits")
    np.testing.assert_array_equal(loaded.false_alarm_probability, tuned.false_alarm_probability)
    np.testing.assert_array_equal(
        auto_rsm(*pair.inputs[:3], verbose=False, **loaded.settings).map, tuned.map
    )

    other = vip_rsm.datasets.simulate(
        "sphere", size=41, n_frames=8, fwhm=3.3, companions=[(12, 0, 2e4)]
    )
    recipe = [*loaded.settings["recipe"], {"start": 2, "technique": "klip-fm:ncomp=12"}]
    reused = auto_rsm(*other.inputs, False, recipe=recipe, n_nulls=3)
    assert best(reused) == (32, 20) and any(
        "ncomp=7" in text for text in reused.recipe["technique"]
    )


def test_plain_probability_is_the_papers_map(small):
    recipe = [{"technique": "klip-fm", "crop": 1}]
    found = auto_rsm(*small.inputs, False, recipe=recipe, n_nulls=3)
    np.testing.assert_array_equal(
        found.probability, vip_rsm.rsm(*small.inputs, False, techniques="klip-fm")
    )


def test_beta_pic_b_alone_is_significant(beta_pic):
    found = auto_rsm(*beta_pic.inputs, False, budget=0, n_nulls=4, max_r=30, nproc=1)
    chances = found.candidates(0)["false_alarm_probability"]
    assert math.dist(peak(found.map), PLANET_XY) < 1 and chances[0] < 1e-6 < 0.01 < chances[1]


def test_deeper_than_the_snr_map_on_a_simulation(empty):
    detectors = [vip_rsm.Detector("auto", budget=0), "snr"]
    plan = {"radii": [10], "fluxes": [300], "azimuths": 8, "verbose": False, "nproc": 1}
    recovered = dict(
        vip_rsm.compare(*empty.inputs, detectors=detectors, **plan)
        .summary["detector", "recovered"]
        .iterrows()
    )
    assert recovered["auto"] > recovered["snr"] + 0.3


def test_false_alarms_of_a_gaussian_field_are_as_stated(rng):
    shape, rings = (61, 61), range(5, 29)
    radius = radius_image(shape)

    def realisation():
        field = ndimage.gaussian_filter(rng.normal(size=shape), 1.4) * 50 / (radius + 5)
        return [[[field[ring_pixels(ring).index(shape)] for ring in rings]]]

    chances, places = [], []
    for _ in range(30):
        fit = Calibration.measured([realisation() for _ in range(8)], [Zone(rings, ())], shape, 4.8)
        for _ in range(20):
            expected = fit.false_peaks(fit.score(realisation()))[ring_mask(shape, rings)]
            chances.append(-np.expm1(-expected.min()))
            places.append(radius[ring_mask(shape, rings)][expected.argmin()])
    for level in (0.05, 0.2, 0.5):
        shares = np.less(chances, level).reshape(30, -1).mean(axis=1)  # one per calibration
        assert shares.mean() == pytest.approx(level, abs=3 * shares.std(ddof=1) / np.sqrt(30))
    inside = np.array([r for r in places if 6 <= r < 28])  # the edge rings collect their own
    assert np.mean(inside < np.sqrt(6 * 28)) == pytest.approx(0.5, abs=0.1)  # octaves alike


def test_mix_takes_independent_good_channels_only(rng):
    noise = rng.normal(size=(4, 5000))
    noise[1] = noise[0]
    assert sorted(best_mix(noise, np.array([[3.0], [3.0], [0.2], [3.0]]))) == [0, 3]


@pytest.mark.parametrize(
    "options", [{"budget": -1}, {"n_nulls": 1}, {"recipe": "deep"}, {"seed": 0.5}]
)
def test_bad_arguments(small, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        auto_rsm(*small.inputs, **options)
