"""Errors that hold for a bright source, an uncertain width and a PSF with strong rings."""

from dataclasses import replace

import numpy as np
import pytest

from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.datasets import simulate
from vip_rsm.inference.field import Field
from vip_rsm.inference.probes import probe
from vip_rsm.inference.residuals import Residuals
from vip_rsm.model.sky import Sky
from vip_rsm.model.source import Source
from vip_rsm.noise.photons import variance_per_count

from ..nights import heard, search, simulated
from .test_shapes import stretched


@pytest.mark.parametrize(("instrument", "unit"), [("space", 1), ("sphere", 1e-3), ("space", 40)])
def test_the_frames_show_their_gain(instrument, unit):
    data = simulate(instrument, n_frames=6, size=81, n_references=4)
    data = replace(data, cube=data.cube * unit, cube_ref=data.cube_ref * unit)
    (channel,) = sequence_of(data.observation).channels
    assert variance_per_count(channel) == pytest.approx(unit, rel=0.35)


def test_a_bright_sources_error_holds_its_own_photons():
    """Counting 4 × 20,000 photons is good to 70, and a fit does a little better."""
    sources = [(22, theta, 2e4) for theta in (0, 70, 140, 210, 280)]
    result = search(simulate("space", companions=sources, n_references=8).observation)
    flux, errors = np.transpose([(each.flux, each.flux_err) for each in result.companions()])
    assert result.noise[10, 32] < 35 and np.median(errors) == pytest.approx(65, rel=0.25)
    assert np.sqrt(np.mean(((flux - 2e4) / errors) ** 2)) < 2


def test_a_width_that_is_only_hinted_at_widens_the_error():
    misses, errors, plain = [], [], []
    for seed in range(5):
        night = simulated("lmircam", seed=seed)
        cube = night.cube + night.source(400)
        wrong = night.observed(cube, psf=stretched(night.psf, 1.15), fwhm=night.fwhm * 1.15)
        (right,), (found,) = search(night.observed(cube)).companions(), search(wrong).companions()
        misses.append(found.flux - right.flux)
        errors.append(found.flux_err)
        plain.append(right.flux_err)
    assert 3 * np.mean(plain) < np.mean(misses) < 2 * np.mean(errors)


def test_the_probed_response_holds_for_a_psf_with_strong_rings():
    data = simulate("jwst", size=81, n_galaxies=0, cosmic_rays=0, seed=602)
    field = Field.of(sequence_of(replace(data, transmission=None).observation), range(8, 24))
    empty = Residuals.of(field, Sky.empty([field.sequence]))
    sky = Sky.of([Source(11 + 2 * k, 137.5 * k, 50) for k in range(7)], field.sequence)
    sky = replace(sky.beside(sky.places.round()), flux=sky.flux)
    after, before = (
        e.calibrations[0].images.own.values for e in (Residuals.of(field, -sky), empty)
    )
    response = probe(empty).efficiency[2] * empty.frozen_responses[0]
    ratios = ((after - before) / response)[empty.nearest(sky.places)] / 50
    assert ratios.mean() == pytest.approx(1, abs=0.06)


def test_a_source_is_not_hidden_by_the_noise_of_its_own_side_lobes():
    data = simulate("jwst", fwhm=2.0, companions=[(17.71, 139.47, 2000)], seed=506, n_galaxies=0)
    with heard():
        assert search(data.observation, max_r=34).candidates()["score"][0] > 25
