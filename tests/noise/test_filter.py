"""The noise model and its calibration against plain equations, and against fields of known law."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import vip_rsm
from vip_rsm.core.geometry import radius_image
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.inference.field import Field
from vip_rsm.inference.residuals import Residuals
from vip_rsm.model.sky import Sky
from vip_rsm.noise import false_alarms, in_time
from vip_rsm.noise.false_alarms import SKEWNESS, FalseAlarms
from vip_rsm.noise.in_time import TimeWhitener
from vip_rsm.noise.model import NoiseModel
from vip_rsm.noise.pixel_grid import pixel_grid
from vip_rsm.noise.tuning import TUNING

from ..colours import example

RINGS = range(6, 21)


@pytest.fixture
def grid():
    return pixel_grid(51, 4.8, 0, 26, 4.5)


def whitened(whitener, values, adjoint=False):
    whitener.whiten(values := values.copy(), adjoint)
    return values


def fitted(grid, values, **changes):
    valid = np.ones(values.shape[:2], bool)
    return TimeWhitener.fitted(grid, values, valid, replace(TUNING, **changes), False)


@pytest.mark.parametrize("dense", [0, 256])
@pytest.mark.parametrize("block", [256, 7])
def test_adjoint_in_time_is_the_transpose(grid, rng, monkeypatch, block, dense):
    monkeypatch.setattr(in_time, "DENSE", dense)
    values, a, b = rng.normal(size=(3, len(grid.flat), 3, 24)).astype(np.float32)
    whitener = fitted(grid, values.cumsum(axis=1).cumsum(axis=2), block_frames=block)
    forward, backward = np.sum(whitened(whitener, a) * b), np.sum(a * whitened(whitener, b, True))
    assert forward == pytest.approx(backward, rel=1e-3)


def test_adjoint_of_the_band_pass_is_the_transpose(rng):
    sequence = sequence_of(example("ifs").observation)
    for projection in NoiseModel.fitted(sequence, sequence.channels)[0].band_pass.projections:
        frames = rng.normal(size=(3, *sequence.shape)).astype(np.float32)
        values = rng.normal(size=(len(projection.grid.flat), 3)).astype(np.float32)
        backward = np.sum(frames * projection.adjoint(values))
        assert np.sum(projection.apply(frames) * values) == pytest.approx(backward, rel=1e-3)


@pytest.mark.parametrize("kind", ["dual", "rolls", "turning"])
def test_the_inverse_covariance_is_symmetric_and_positive(kind, rng):
    sequence = sequence_of(example(kind).observation)
    noise, _ = NoiseModel.fitted(sequence, sequence.channels)
    count, total = len(sequence), len(sequence) + sequence.n_references
    a, b = rng.normal(size=(2, len(sequence.channels), total, *sequence.shape)).astype(np.float32)

    def applied(frames):
        channels = [
            replace(each, cube=own[:count], references=own[count:] if total > count else None)
            for each, own in zip(sequence.channels, frames, strict=True)
        ]
        return np.array(list(noise.apply(channels).channels(slice(None))), float)

    assert np.sum(applied(a) * b) == pytest.approx(np.sum(a * applied(b)), rel=1e-2)
    assert np.sum(applied(a) * a) > 0


def test_correlated_frames_come_out_white(grid, rng):
    values = rng.normal(size=(len(grid.flat), 1, 6)).cumsum(axis=2) * [1, 9, 1, 1, 3, 1]
    whitener = fitted(grid, values := values.astype("f4"), time_shrinkage=1e-6, mode_pooling=0.01)
    variances = np.linalg.eigvalsh(np.cov(whitened(whitener, values)[grid.radius > 10, 0].T))
    assert variances.max() < 1.3 * variances.min()


def test_polar_grid_reads_a_smooth_image(grid):
    rows, columns = np.indices((51, 51)) - 25
    (zone,) = grid.zones
    polar = (zone.reading @ grid.take((columns + 2.0 * rows)[None])[zone.rows]).reshape(
        -1, zone.n_azimuths
    )
    turn, r = 2 * np.pi * np.arange(zone.n_azimuths) / zone.n_azimuths, zone.radii[:, None]
    np.testing.assert_allclose(
        polar[:-1], (r**1.5 * (np.cos(turn) + 2 * np.sin(turn)))[:-1], atol=1e-3
    )


def test_a_quarter_turn_of_the_frames_turns_the_map(sequence):
    def score(sequence):
        residuals = Residuals.of(field := Field.of(sequence, RINGS), Sky.empty([sequence]))
        return field.pixels.image(residuals.calibrations[0].score, sequence.shape)

    turned = sequence.mapped(lambda c: replace(c, cube=np.rot90(c.cube, axes=(1, 2))))
    np.testing.assert_allclose(score(turned), np.rot90(score(sequence)), atol=0.05)


def test_false_alarms_of_a_smooth_field_are_as_stated(rng, monkeypatch):
    monkeypatch.setattr(false_alarms, "LEAST_FREEDOM", 1e9)  # this field's variance is known
    searched = (radius_image((61, 61)) >= 5) & (radius_image((61, 61)) < 29)
    fields = ndimage.gaussian_filter(rng.normal(size=(3000, 61, 61)), 1.6, axes=(1, 2), mode="wrap")
    fields /= fields.std()
    fields = (fields + SKEWNESS / 6 * (fields**2 - 1)) * searched
    tail = FalseAlarms.measured(list(fields[:8]), searched)
    for level in (0.5, 0.05, 0.01):
        passed = np.mean(fields.max(axis=(1, 2)) > tail.threshold(level))
        assert passed == pytest.approx(level, abs=0.1 * level + 2 * np.sqrt(level / 3000))


def test_best_candidates_of_source_free_sequences_are_as_likely_as_stated():
    chances = []
    for seed in range(60):
        options = {"size": 45, "n_frames": 8 + seed % 5 * 4, "rotation": 20 + seed, "seed": seed}
        data = vip_rsm.datasets.simulate(("naco", "sphere", "lmircam")[seed % 3], **options)
        chances.append(-np.expm1(1 - 1 / vip_rsm.Detector("auto")(*data.inputs).max()))
    assert 18 <= np.sum(np.less(chances, 0.5)) <= 38 and np.sum(np.less(chances, 0.05)) <= 7


def test_as_a_technique_it_stacks_with_the_papers_and_measures_flux(night):
    observation = night.observed(night.cube + night.source(120))
    options = {"min_r": 15, "max_r": 24, "verbose": False}
    x, y = np.rint(night.xy()).astype(int)
    alone, stacked = (
        vip_rsm.rsm(observation, techniques=names, estimator="smoother", **options)
        for names in (["klip-fm"], ["klip-fm", "space-time"])
    )
    assert stacked[y, x] > max(0.5 * stacked.max(), 0.5 * alone[y, x])
    rises = []
    for theta in (0, 90, 180, 270):
        x, y = np.rint(night.xy(20, theta)).astype(int)
        fluxes = [
            vip_rsm.fmmf(
                night.observed(night.cube + night.source(flux, theta=theta)),
                technique="space-time",
                **options,
            )[0][y, x]
            for flux in (-30, 30)
        ]
        rises.append(np.diff(fluxes)[0] / 60)
    assert np.mean(rises) == pytest.approx(1, abs=0.12)
