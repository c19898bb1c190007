import math

import numpy as np
import pytest
from scipy.stats import norm

from vip_rsm.assessment.contrast import find_limit
from vip_rsm.assessment.scoring import Score, operating_points, score_map, summary_figures


def drawn(**peaks):
    image = np.zeros((40, 40))
    for x, y, value in peaks.values():
        image[y, x] = value
    return image


def test_true_and_false_peaks_of_a_drawn_map():
    image = drawn(
        source=(11, 12, 0.8), wing=(14, 12, 0.5), speckle=(30, 5, 0.6), its_twin=(33, 5, 0.55),
        another=(38, 5, 0.3), negative=(5, 30, -9),
    )  # fmt: skip
    assert score_map(image, 10, 10, 5) == Score(0.8, [0.6, 0.3])


def test_peak_just_outside_the_circle_is_false():
    assert score_map(drawn(near=(13, 10, 0.9)), 10, 10, 5) == Score(0.0, [0.9])


def test_a_tie_with_a_false_positive_is_no_recovery():
    assert not Score(1.0, [1.0]).recovered and not Score(0.0, []).recovered


SCORES = [Score(0.9, [0.4]), Score(0.5, [0.6, 0.1]), Score(0.7, []), Score(0.2, [0.3])]


def test_curve_of_known_scores():
    thresholds, tpr, false = operating_points(SCORES)
    assert thresholds.tolist() == [np.inf, 0.9, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1]
    assert (4 * tpr).tolist() == [0, 1, 2, 2, 3, 3, 3, 4, 4]
    assert (4 * false).tolist() == [0, 0, 0, 1, 1, 2, 3, 3, 4]


def test_summary_figures_of_known_scores():
    assert summary_figures(SCORES, 0.005) == (0.5, 0.75, True)
    assert summary_figures(SCORES, 0.35) == (0.5, 0.5, False)


@pytest.mark.parametrize("guess", [0.1, 70, 100, 5e4])
@pytest.mark.parametrize("target", [0.5, 0.9])
def test_limit_is_found_from_any_guess(guess, target):
    limit = find_limit(lambda flux: norm.cdf(flux, 100, 25), guess, target, 16)
    assert limit.converged and norm.cdf(limit.flux, 100, 25) == pytest.approx(target, abs=0.05)


def test_uncertainty_matches_the_scatter_of_repeated_curves(rng):
    def curve():
        needed = rng.normal(100, 25, 40)
        return find_limit(lambda flux: np.mean(flux > needed), 80, 0.5, 40)[:2]

    fluxes, errors = np.transpose([curve() for _ in range(300)])
    assert errors.mean() == pytest.approx(fluxes.std(), rel=0.25)


@pytest.mark.parametrize("rate", [lambda flux: 0.0, lambda flux: 1.0, lambda flux: float(flux > 7)])
def test_search_always_ends_and_says_that_it_failed(rate):
    limit = find_limit(rate, 10, 0.5, 16)
    assert not limit.converged and (math.isnan(limit.flux) or abs(limit.flux - 7) < 0.2)
