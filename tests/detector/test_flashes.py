"""Outliers that are as wide as a source but last one frame are rejected, and sources are not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vip_rsm import Observation
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.datasets import simulate

from ..nights import heard, search, significant

Y, X = np.indices((61, 61))


def blob(x, y, top):
    return top * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 3)


def observed(data, cube, sign=1):
    return Observation(cube, sign * data.angle_list, data.psf, data.fwhm, cube_ref=data.cube_ref)


def test_wide_hits_cost_a_planet_little(rng):
    data = simulate(size=61, n_frames=30, companions=[(20, 40, 150)], seed=3)
    places = 30 + 30j + rng.uniform(14, 27, 30) * np.exp(2j * np.pi * rng.random(30))
    hits = [blob(each.real, each.imag, 2000) for each in places]
    with heard():
        clean, hit = (search(observed(data, data.cube + each)) for each in (0, hits))
    assert hit.rejected_pixels > 30 * 20 and not clean.rejected_pixels
    assert hit.score.max() > 0.9 * clean.score.max() and len(significant(hit)) == 1


@pytest.mark.parametrize("n_frames", [2, 4])
def test_a_wide_hit_in_one_integration_is_no_candidate(n_frames):
    data = simulate("space", size=61, n_frames=n_frames, n_references=12, seed=1)
    data.cube[1] += blob(48, 20, 2000)
    with heard():
        assert not significant(search(observed(data, data.cube)))


def test_a_hit_beside_a_bright_source_is_found_once_that_is_subtracted():
    data = simulate(size=61, n_frames=20, companions=[(20, 0, 3e4)], seed=2)
    y, x = np.unravel_index((data.cube[9] - data.cube[0]).argmax(), X.shape)
    night = observed(data, data.cube + (np.arange(20) == 9)[:, None, None] * blob(x - 5, y, 300))
    assert not sequence_of(night).rejected
    assert search(night).rejected_pixels > 9


@settings(max_examples=15)
@given(
    st.integers(5, 40),
    st.floats(5, 150),
    st.floats(7, 28),
    st.floats(2, 6),
    st.sampled_from([1, -1]),
)
def test_no_source_is_clipped_even_with_the_angles_negated(count, rotation, r, power, sign):
    options = {"n_frames": count, "rotation": rotation, "companions": [(r, 70, 10**power)]}
    data = simulate(size=61, **options)
    with heard():
        assert not sequence_of(observed(data, data.cube, sign)).rejected
