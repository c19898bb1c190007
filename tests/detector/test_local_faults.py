"""Stray light, gaps in references, and frames that do not line up."""

import numpy as np
import pytest
from scipy import ndimage

from vip_rsm import Observation, RSMWarning
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.datasets import simulate
from vip_rsm.noise.patches import excess_noise

from ..nights import heard, search, shifted, significant


@pytest.fixture(scope="module")
def space():
    data = simulate("space", size=81, n_references=12, seed=2)
    return data, search(data.observation)


def worsening(result, clean):
    return np.median(result.noise[result.searched] / clean.noise[result.searched].clip(1e-9))


def grain(rng, shape, sigma=1.0):
    image = ndimage.gaussian_filter(rng.normal(size=shape), sigma)
    return image / image.std()


@pytest.mark.parametrize("height", [30, 100])
def test_stray_light_raises_the_noise_and_makes_no_candidate(space, rng, height):
    data, clean = space
    patch = np.zeros((81, 81))
    patch[55:78, 25:55] = height * (3 + grain(rng, (23, 30)))
    result = search(Observation(data.cube + patch, *data.inputs[1:], cube_ref=data.cube_ref))
    assert not significant(result)
    inside, opposite = (
        np.median(result.noise[rows, 30:50] / clean.noise[rows, 30:50])
        for rows in (slice(58, 75), slice(6, 23))
    )
    assert inside > 1.2 and opposite < 1.5


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(5))
def test_even_noise_and_a_source_are_left_as_they_are(seed):
    image = grain(np.random.default_rng(seed), (150, 150), 0.8)
    image[70:73, 70:73] += 50
    assert excess_noise([image], 3.0).max() < 1.05


@pytest.mark.quick
@pytest.mark.parametrize("factor", [2, 10])
def test_a_noisy_patch_is_measured_where_it_lies(rng, factor):
    image = grain(rng, (150, 150), 0.8)
    image[20:60, 30:70] *= factor
    excess = excess_noise([image], 3.0)
    assert 0.9 < np.median(excess[20:60, 30:70]) / factor < 1.4
    assert (image / excess).max() < 4.5 and excess[100:].max() < 1.05


@pytest.mark.parametrize("width", [1, 2, 3, 6])
def test_a_stripe_that_only_the_references_lack(space, width):
    data, clean = space
    references = data.cube_ref.copy()
    references[:, :, 48 : 48 + width] = np.nan
    with pytest.warns(RSMWarning, match="cube_ref has no data"):
        result = search(Observation(data.observation, cube_ref=references))
    assert not significant(result) and worsening(result, clean) < 1.25


@pytest.mark.parametrize("apart", [0.3, 3])
def test_rolls_are_aligned(space, apart):
    data, clean = space
    steps = apart * np.array([-0.5, -0.5, 0.5, 0.5])
    spectra = np.fft.fft2(data.cube) * np.exp(
        -2j * np.pi * np.fft.fftfreq(81) * steps[:, None, None]
    )
    with pytest.warns(RSMWarning, match=f"star moves by up to {int(apart * 5) / 10}"):
        night = Observation(np.fft.ifft2(spectra).real, *data.inputs[1:], cube_ref=data.cube_ref)
        result = search(night, max_r=30)
    assert worsening(result, clean) < 1.1


def test_jitter_from_the_ground_is_aligned(night, rng):
    cube = night.cube + night.source(1000)
    with heard() as texts:
        found = night.measure(shifted(cube, *rng.normal(0, 1.2, (2, len(cube)))))
    assert any("aligned on their speckles" in each for each in texts)
    assert found.flux == pytest.approx(1000, rel=0.08)


def test_references_far_off_are_found(space):
    data, clean = space
    references = np.roll(data.cube_ref, (14, -20), (1, 2))
    with heard():
        result = search(Observation(data.observation, cube_ref=references), max_r=14)
    assert worsening(result, clean) < 1.15


def test_the_corner_of_an_opaque_square_makes_no_candidate():
    data = simulate("jwst", fwhm=2.3, n_galaxies=0, cosmic_rays=0, seed=80014)
    result = search(data.observation, max_r=45)
    assert not len(significant(result))
    # The last place that is searched there has a third of the light, not a thirtieth.
    assert 1 < result.noise[46, 16] / result.noise[46, 20] < 6


@pytest.mark.parametrize(
    ("instrument", "source"), [("naco", (7, 70, 5.6e4)), ("lmircam", (8.9, 70, 1e6))]
)
def test_frames_are_not_aligned_on_a_bright_companion(instrument, source):
    data = simulate(instrument, size=61, n_frames=29, rotation=69, companions=[source])
    sequence = sequence_of(data.observation)  # a warning would be an error
    assert len(sequence) == 29 and not sequence.rejected and not sequence.channels[0].phases.any()
