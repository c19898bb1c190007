"""Cloud, lost frames and noisy ones."""

import numpy as np
import pytest

import vip_rsm
from vip_rsm import RSMWarning
from vip_rsm.data.cleaning.preparation import sequence_of

from ..nights import assert_source, flicker, heard

LOST = [3, 10, 11, 30, 35]


def cloudy(night, flux=300, level=0.4):
    """A third of the frames dimmed, with as much noise again as the dimming took away."""
    transparency = np.ones(len(night.cube))
    transparency[10 : 10 + len(transparency) // 3] = level
    noise = np.random.default_rng(0).normal(0, 5, night.cube.shape)
    scale = transparency[:, None, None]
    return (night.cube + night.source(flux)) * scale + noise * (1 - scale), transparency


@pytest.mark.parametrize("cause", ["read noise", "bright cloud", "open loop", "jump"])
def test_frames_without_the_star_are_dropped_and_named(night, rng, cause):
    cube = night.cube + night.source(300)
    kept = np.delete(np.arange(len(cube)), LOST)
    expected = night._replace(angles=night.angles[kept]).measure(cube[kept])
    noise = rng.normal(0, 10, cube[LOST].shape)
    cube[LOST] = {
        "read noise": noise,
        "bright cloud": 5000 + 3 * noise,
        "open loop": noise + cube.mean() * 3 * np.exp(-((night.radius / 15) ** 2)),
        "jump": np.roll(cube[LOST], (13, -9), (1, 2)),
    }[cause]
    with pytest.warns(RSMWarning, match="dropped 5 frame.* index 3, 10, 11, 30, 35$"):
        found = night.measure(cube)
    assert found.flux == pytest.approx(expected.flux, rel=1e-6)
    assert_source(found, 300)


def test_most_of_the_frames_may_be_lost(sky, rng):
    cube = sky.cube + sky.source(1000)
    lost = np.arange(61) % 3 > 0
    cube[lost] = rng.normal(0, 10, cube[lost].shape)
    with pytest.warns(RSMWarning, match="dropped 40 frame"):
        assert_source(sky.measure(cube), 1000)


@pytest.mark.parametrize("source", ["weights", "psf", "both"])
def test_known_transparency_gives_the_flux_in_clear_frames(night, source):
    cube, transparency = cloudy(night)
    fields = {"weights": transparency, "psf": 7e4 * night.psf * transparency[:, None, None]}
    assert_source(
        night.measure(cube, **fields if source == "both" else {source: fields[source]}), 300
    )


@pytest.mark.parametrize("normalised_psfs", [False, True])
def test_unknown_transparency_is_estimated(night, normalised_psfs):
    psf = [night.psf] * len(night.cube) if normalised_psfs else night.psf
    with pytest.warns(RSMWarning, match="dim in the frame.* index 10, 11.*estimated"):
        found = night.measure(cloudy(night, 3000, 0.3)[0], psf=psf)
    assert found.flux == pytest.approx(3000, rel=0.1)


def test_flicker_is_not_taken_for_cloud_that_clears(sky):
    with heard():
        found = sky.measure((sky.cube + sky.source(1000)) * flicker(61, 0.25))
    assert found.flux == pytest.approx(1000, rel=0.1)


def test_weights_follow_a_source_that_fades_alone(night):
    """A falling Strehl ratio dims the source and not the halo."""
    strehl = np.linspace(1, 0.3, len(night.cube))
    cube = night.cube + night.source(1000) * strehl[:, None, None]
    assert_source(night.measure(cube, weights=strehl), 1000)


@pytest.mark.parametrize("technique", list(vip_rsm.available_techniques()))
def test_every_technique_sees_through_known_cloud(small, technique):
    weights = np.where(np.arange(24) % 4, 1, 0.25)
    options = {"technique": technique, "min_r": 15, "max_r": 15, "verbose": False}
    dimmed = vip_rsm.Observation(
        small.cube * weights[:, None, None], *small.inputs[1:], weights=weights
    )
    found, clear = (vip_rsm.fmmf(each, **options)[0] for each in (dimmed, small.observation))
    np.testing.assert_allclose(found, clear, atol=1e-3 * clear.max())


@pytest.mark.parametrize("technique", ["klip-fm", "loci-fm", "pca", "annular-pca"])
def test_noisy_frames_cost_no_more_than_leaving_them_out(sky, rng, technique):
    noisy = np.arange(61) % 4 == 1
    cube = sky.cube + noisy[:, None, None] * rng.normal(0, 60, sky.cube.shape)

    def limit(cube, frames):
        options = {"technique": technique, "min_r": 19, "max_r": 24, "verbose": False}
        empty, full = (
            vip_rsm.fmmf((cube + sky.source(f))[frames], sky.angles[frames], sky.psf, **options)[0]
            for f in (1e-9, 50)
        )
        return empty[empty != 0].std() / (full - empty)[48, 50]

    assert limit(cube, slice(None)) < 1.15 * limit(cube, ~noisy)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda true: np.ones(61), "dim in the frame.* but weights or psf say"),
        (lambda true: 5e4 * true, "weights run up to 5e.04 .* scaled"),
        (lambda true: true * (np.arange(61) != 50), "index 50, whose weights are 0"),
    ],
)
def test_doubtful_weights_get_a_warning(sky, weights, message):
    cube, transparency = cloudy(sky)
    with pytest.warns(RSMWarning, match=message):
        sequence_of(sky.observed(cube, weights=weights(transparency)))


def test_clean_sequences_are_left_alone(beta_pic):
    cases = [beta_pic]
    for seed in range(40):
        draw = np.random.default_rng(seed)
        fwhm = draw.uniform(2.1, 6)
        size = int(draw.uniform(9, 14) * fwhm) + 8
        cases.append(
            vip_rsm.datasets.simulate(
                ("naco", "sphere", "lmircam")[seed % 3],
                companions=[(size / 3, 9 * seed, 10 ** draw.uniform(1, 7))],
                n_frames=draw.integers(5, 30),
                size=size,
                fwhm=fwhm,
                seed=seed,
            )
        )
    for data in cases:
        sequence = sequence_of(*data.inputs)
        np.testing.assert_array_equal(sequence.as_given()[0], data.cube)
        assert (sequence.gains == 1).all() and sequence.coverage.complete
