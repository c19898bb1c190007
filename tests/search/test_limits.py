"""Limits without injections, and the same thresholds with them."""

import numpy as np
import pytest
from scipy import stats

import vip_rsm
from vip_rsm import RSMWarning, auto_rsm

from ..nights import heard, simulated

QUIET = {"verbose": False, "nproc": 1}


@pytest.fixture(scope="module")
def plain():
    night = simulated(size=51, n_frames=24)
    return night, auto_rsm(night.observed(night.cube, star_flux=1e6), **QUIET)


@pytest.mark.parametrize(
    ("threshold", "completeness"), [({"sigma": 4}, 0.5), ({"false_alarm_probability": 0.01}, 0.9)]
)
def test_real_injections_at_the_limit_are_recovered_as_often_as_stated(
    night, threshold, completeness
):
    result = auto_rsm(night.observed(night.cube), **QUIET)
    (limit,) = result.limits(**threshold, completeness=completeness, radii=[18])
    # That share is recovered if sources just reach the threshold at that quantile of the noise.
    ring = np.argwhere(np.abs(night.radius - 18) <= 0.5)
    noise = result.score[tuple(ring.T)]
    scores = []
    for y, x in ring[np.argsort(np.abs(noise - np.quantile(noise, 1 - completeness)))[:7]]:
        offset = complex(x, y) - complex(*night.xy(0, 0))
        cube = night.cube + night.source(limit["flux"], abs(offset), np.angle(offset, deg=True))
        scores.append(auto_rsm(night.observed(cube), **QUIET).score[y, x])
    assert np.median(scores) == pytest.approx(limit["threshold"], rel=0.1)


def test_five_sigma_has_the_small_sample_correction(plain):
    curve = plain[1].limits()
    elements = np.floor(2 * np.pi * curve["radius"] / 4.8)
    expected = stats.t.isf(stats.norm.sf(5), elements - 1) * np.sqrt(1 + 1 / elements)
    np.testing.assert_allclose(curve["threshold"], expected, rtol=1e-5)
    np.testing.assert_allclose(curve["contrast"], curve["flux"] / 1e6)
    ring = np.abs(plain[0].radius - 15.5) < 0.5
    assert np.median(curve.sensitivity[ring]) == pytest.approx(curve["flux"][10], rel=0.05)
    np.testing.assert_array_equal(np.isfinite(curve.sensitivity), plain[1].searched)
    assert [ax.get_title() for ax in curve.plot().axes[:2]] == ["", "Sensitivity"]


def test_limits_are_corrected_for_the_coronagraph_and_claim_nothing_unsearched(plain):
    night, result = plain
    dimmed = auto_rsm(night.observed(night.cube, transmission=[[0, 30], [0.5, 0.5]]), **QUIET)
    np.testing.assert_allclose(dimmed.limits()["flux"], 2 * result.limits()["flux"], rtol=1e-6)
    with pytest.warns(RSMWarning, match=r"no limit at radii \[2.0, 40.0\]"):
        assert np.isnan(result.limits(radii=[2, 15, 40])["flux"]).tolist() == [True, False, True]


@pytest.mark.parametrize("threshold", [{"sigma": 5}, {"false_alarm_probability": 0.01}])
def test_contrast_curve_agrees_at_the_same_threshold(plain, threshold):
    night, result = plain
    plan = {"radii": [16], "azimuths": 20, **threshold, **QUIET}
    injected = vip_rsm.contrast_curve(night.observed(night.cube), detector="auto", **plan)
    assert injected["flux"][0] == pytest.approx(
        result.limits(radii=[16], **threshold)["flux"][0], rel=0.15
    )


def test_contrast_curve_takes_several_completenesses_and_any_linear_detector(plain):
    plan = {"radii": [15], "azimuths": 12, "min_r": 13, "max_r": 17, "sigma": 5, **QUIET}
    night = plain[0].observed(plain[0].cube)
    curve = vip_rsm.contrast_curve(night, detector="fmmf", completeness=[0.25, 0.75], **plan)
    assert curve["target"].tolist() == [0.25, 0.75] and curve["flux"][0] < curve["flux"][1]
    assert curve["flux"][0] > 0.5 * plain[1].limits(radii=[15])["flux"][0]
    assert len(curve.plot().legends[0].texts) >= 2
    with pytest.raises(ValueError, match="a probability does not"):
        vip_rsm.contrast_curve(night, **plan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 5, "false_alarm_probability": 0.01}, "give only one"),
        ({"sigma": 0}, "sigma=0"),
        ({"false_alarm_probability": 2}, "false_alarm_probability=2"),
        ({"completeness": 50}, "completeness=50"),
    ],
)
def test_bad_arguments(plain, options, message):
    with pytest.raises(ValueError, match=message):
        plain[1].limits(**options)


@pytest.mark.parametrize("hole", [np.s_[:, 38:43, 40:], np.s_[10:35, 35:, 35:]])
def test_noise_map_allows_for_missing_regions(sky, hole):
    def search(flux):
        cube = sky.cube + sky.source(flux, theta=37)
        cube[hole] = np.nan
        with heard():
            return auto_rsm(sky.observed(cube), min_r=18, max_r=22, **QUIET)

    empty = search(1e-9)
    rise = (search(4 * empty.noise[47, 51]).score - empty.score)[47, 51]
    assert rise == pytest.approx(4, rel=0.2)
