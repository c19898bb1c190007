"""Cosmic rays and hot pixels are rejected, and sources are not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vip_rsm
from vip_rsm import Observation, RSMWarning
from vip_rsm.data.pixels.outliers import reject_outliers
from vip_rsm.data.pixels.pixel_noise import Brightness
from vip_rsm.datasets import simulate

from ..helpers import gaussian, quick
from ..nights import heard, search, significant


def score(night):
    return search(night).candidates()["score"][0]


@pytest.fixture(scope="module")
def planet():
    data = simulate(size=71, n_frames=31, companions=[(22, 40, 150)], seed=3)
    return data, score(data.observation)


@pytest.mark.parametrize("counts", [300, 3000])
def test_two_rays_a_frame(planet, rng, counts, tmp_path):
    data, clean = planet
    cube = data.cube.copy()
    cube[np.arange(31).repeat(2), *rng.integers(71, size=(2, 62))] += counts
    with pytest.warns(RSMWarning, match=r"rejected \d+ pixel"):
        result = search(Observation(cube, *data.inputs[1:]))
    assert result.candidates()["score"][0] > 0.97 * clean
    assert 55 < result.rejected_pixels < 70
    result.save(tmp_path / "map.fits")
    assert vip_rsm.load(tmp_path / "map.fits").rejected_pixels == result.rejected_pixels


def test_hot_and_dead_pixels_that_move_with_the_dithers(planet, rng):
    (data, clean), scores = planet, []
    for gain, offset in ((1, 500), (0, 1), (0, -2000)):
        cube, places = data.cube + 400, rng.integers(8, 63, size=(2, 20))
        for index, frame in enumerate(cube):
            own = tuple(places + np.c_[[index // 8 % 2, index // 16]] * 3)
            frame[own] = gain * frame[own] + offset
        with pytest.warns(RSMWarning, match="rejected 6[12]"):
            scores.append(score(Observation(cube, *data.inputs[1:])))
    assert np.mean(scores) > 0.95 * clean


@pytest.mark.parametrize("n_frames", [2, 4])
@pytest.mark.parametrize("where", ["cube", "cube_ref"])
def test_a_ray_of_four_pixels_in_one_integration_is_no_candidate(n_frames, where):
    data = simulate("space", n_frames=n_frames, n_references=12, seed=1)
    frames = getattr(data, where).copy()
    frames[1, 50:52, 20:22] += 500 if where == "cube" else 5000
    fields = {"cube": data.cube, "cube_ref": data.cube_ref} | {where: frames}
    with pytest.warns(RSMWarning, match=f"pixel.s. of {where} as"):
        result = search(Observation(fields.pop("cube"), *data.inputs[1:], **fields))
    assert not significant(result) and 4 <= result.rejected_pixels < 10


def test_the_papers_map_is_protected(small, rng):
    cube = small.cube + 5000 * (rng.random(small.cube.shape) < 1e-3)
    with pytest.warns(RSMWarning, match="rejected"):
        found = quick(cube, *small.inputs[1:])
    clean = quick(*small.inputs)
    assert found.snr["klip-fm"][40, 25] == pytest.approx(clean.snr["klip-fm"][40, 25], rel=0.05)
    assert clean.rejected_pixels == 0


@pytest.mark.quick
@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(1.3, 5), st.floats(1, 7), st.sampled_from([1, 2, 4, 20]), st.floats(0, 90))
def test_no_source_is_clipped(fwhm, digits, n_frames, rotation):
    rng = np.random.default_rng(n_frames)
    track = 12.3 * np.exp(1j * np.radians(np.linspace(0, rotation, n_frames)))
    light = [10**digits * gaussian(41, fwhm, each.real, each.imag) for each in track]
    frames = rng.poisson(np.add(light, 30)).astype(np.float32)
    assert reject_outliers(frames.copy(), (20, 20), fwhm).pixels == 0


def test_a_long_sequence_loses_its_rays_before_it_is_binned(rng):
    data = simulate(size=31, n_frames=620, rotation=40, fwhm=3.5)
    hit = rng.random(data.cube.shape) < 1e-3
    with heard():
        dirty, clean = (
            search(Observation(data.cube + k * hit, *data.inputs[1:])) for k in (1e4, 0)
        )
    assert dirty.rejected_pixels == pytest.approx(hit.sum(), rel=0.1)
    assert np.median(dirty.noise[dirty.searched] / clean.noise[clean.searched]) < 1.05


@pytest.mark.parametrize("count", [1, 2, 3, 4, 11])
def test_usual_light_is_the_second_lowest_of_some_frames(rng, count):
    frames = np.where(rng.random((count, 9, 9)) < 0.3, np.nan, rng.normal(size=(count, 9, 9)))
    ordered = np.sort(frames[:: 3 if count == 11 else 1], axis=0)
    np.testing.assert_array_equal(Brightness(frames).usual, ordered[int(count > 2)])
