"""The closed form of N against the noise model's own action on rendered sources."""

from dataclasses import replace

import numpy as np
import pytest

from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.inference.field import Field
from vip_rsm.inference.normal_matrix import normal_matrix, normal_product, responses
from vip_rsm.inference.probes import probe
from vip_rsm.inference.residuals import Residuals
from vip_rsm.model.sky import Sky
from vip_rsm.model.source import Source

from ..colours import example
from ..helpers import relative_error


@pytest.fixture(scope="module", params=["plain", "ifs", "turning"])
def residuals(request, sequence):
    if request.param != "plain":
        sequence = sequence_of(example(request.param).observation)
    return Residuals.of(Field.of(sequence, range(6, 19)), Sky.empty([sequence]))


def test_it_is_the_overlap_of_the_filtered_images_with_each_other(residuals):
    sequence = residuals.field.sequence
    sky = Sky.of([Source(13.3, 30, 1.0), Source(15, 48, 1.0), Source(11, 200, 1.0)], sequence)
    normal = normal_matrix(residuals.noise, sky.r, sky.theta, sky.flux, by_channel=False)
    weighted = residuals.noise.apply(residuals.instrument.alone(sky[:1]))
    exact = (
        replace(residuals, weighted=weighted).overlaps(sky.r, sky.theta, summed=True).sum(axis=2)
    )
    scales = np.sqrt(np.einsum("spsp->sp", normal))
    own = normal[0, 2, 0, 2] * residuals.exposure[residuals.nearest(sky.places)[0]]
    assert own == pytest.approx(exact[0, 2], rel=0.25)
    assert (
        relative_error(
            normal[:, :, 0, 2] / scales * exact[0, 2] / normal[0, 2, 0, 2], exact / scales
        )
        < 0.2
    )


def test_a_source_has_the_same_block_in_any_company(beta_pic):
    sequence = sequence_of(beta_pic.observation)
    noise = Residuals.of(Field.of(sequence, range(5, 45)), Sky.empty([sequence])).noise
    r, theta, colours = np.array([9.5, 40]), np.array([0.0, 90]), np.ones((2, 1))
    alone, both = (normal_matrix(noise, r[:n], theta[:n], colours[:n]) for n in (1, 2))
    np.testing.assert_allclose(np.diag(both[0, :, 0]), np.diag(alone[0, :, 0]), 1e-3)


def test_channels_add_up_and_the_diagonal_is_the_response(residuals, rng):
    r, theta = np.array([9.0, 12.5, 16]), np.array([10.0, 40, 200])
    colour = rng.uniform(0.5, 1.5, len(residuals.field.spectra[0]))
    whole, summed = (
        normal_matrix(residuals.noise, r, theta, np.tile(colour, (3, 1)), each)
        for each in (True, False)
    )
    by_flux = np.einsum("c,sctd,d->st", colour, whole[:, 2:, :, 2:], colour)
    assert relative_error(by_flux, summed[:, 2, :, 2]) < 1e-3
    np.testing.assert_allclose(
        responses(residuals.noise, r, colour[None])[0], np.diag(by_flux), 0.03
    )


def test_the_product_is_that_with_the_matrix(residuals, rng):
    r, theta = np.array([16, 9.0, 12.5, 13]), np.array([200, 10.0, 40, 60])
    colour = rng.uniform(0.5, 1.5, len(residuals.field.spectra[0]))
    normal = normal_matrix(residuals.noise, r, theta, np.tile(colour, (4, 1)), False)
    scales = np.sqrt(np.einsum("spsp->sp", normal))
    change = rng.normal(size=(4, 3)) / scales
    found = normal_product(residuals.noise, r, theta, colour, change)
    assert relative_error(found / scales, np.tensordot(normal, change) / scales) < 0.01


def test_the_probed_response_is_that_to_single_injections(residuals):
    field, calibration = residuals.field, residuals.calibrations[0]
    response = probe(residuals).efficiency[2] * residuals.frozen_responses[0]
    rises = []
    for rank in residuals.nearest(13 * np.exp(2j * np.pi * np.arange(6) / 6)):
        flux = 3 * calibration.noise[rank] / response[rank]
        source = Source(field.pixels.radius[rank], field.pixels.azimuth[rank], -flux)
        risen = Residuals.of(field, Sky.of([source], field.sequence)).calibrations[0].images.own
        rises.append((risen.values - calibration.images.own.values)[rank] / (flux * response[rank]))
    assert np.mean(rises) == pytest.approx(1, abs=0.1)
