"""The pieces of the disk's likelihood, against plain computations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from vip_hci.preproc import frame_rotate

from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.datasets import ring, simulate
from vip_rsm.disk import imaging
from vip_rsm.disk.fit import DiskFit
from vip_rsm.model.instrument import Instrument

from ..helpers import relative_error

RING = ring(51, 15, 5, 1e4, inclination=55, position_angle=20, asymmetry=0.3)


@pytest.fixture(scope="module", params=["naco", "space"])
def start(request):
    sequence = sequence_of(simulate(request.param, size=51, n_frames=12).observation)
    fit = DiskFit.started(sequence)
    return sequence, replace(fit, likelihood=fit.likelihood_in(sequence, fit.unit))


def test_frames_are_the_turned_and_blurred_image(sequence):
    frames = Instrument(sequence).with_light(RING, np.ones(1)).cube - sequence.cube
    psf = sequence.psf.image / sequence.psf.image.sum()
    for index in (0, -1):
        turned = frame_rotate(RING, sequence.angles[index], imlib="opencv")
        assert relative_error(frames[index], signal.fftconvolve(turned, psf, "same")) < 0.02


def test_the_normal_matrix_is_symmetric_and_is_that_of_the_whitened_waves(start, rng):
    likelihood = start[1].likelihood
    a, b = rng.standard_normal((2, *likelihood.waves.shape), np.float32)
    on_a, on_b = likelihood.normal(np.array([a, b]))
    size = float(np.sqrt(np.vdot(a, on_a) * np.vdot(b, on_b)))
    assert np.vdot(b, on_a) == pytest.approx(np.vdot(a, on_b), abs=1e-4 * size)
    whitened = likelihood.whitened(a[None])[0]
    assert whitened @ whitened == pytest.approx(np.vdot(a, on_a), rel=1e-3)
    assert whitened @ likelihood.target == pytest.approx(np.vdot(a, likelihood.dirty), rel=0.02)


def test_the_slopes_have_their_adjoint(rng):
    image, slopes = (rng.standard_normal(each, np.float32) for each in ((1, 9, 9), (2, 1, 9, 9)))
    adjoint = imaging._slopes_adjoint(*slopes)
    assert np.vdot(imaging._slopes(image), slopes) == pytest.approx(
        np.vdot(image, adjoint), rel=1e-4
    )


def test_light_in_the_frames_raises_the_dirty_image_as_predicted(start):
    """So the noise model does not learn it, and the harmonics turn the right way."""
    sequence, fit = start
    before, waves = fit.likelihood, fit.likelihood.waves
    after = fit.likelihood_in(Instrument(sequence).with_light(RING, np.ones(1)), fit.unit)
    light = waves.shrunk(RING) / np.float32(fit.unit)
    expected = np.vdot(before.normal(light[None]), light)
    assert np.vdot(after.dirty - before.dirty, light) == pytest.approx(expected, rel=0.15)


def test_real_and_made_noise_have_the_predicted_size(start, rng):
    likelihood = start[1].likelihood
    radius = likelihood.waves.radius / likelihood.waves.radius[0, len(likelihood.dirty) // 2]
    inner = (radius > 0.3) & (radius < 0.85)
    assert (likelihood.realisations(rng, 8) * likelihood.noise)[:, inner].std() == pytest.approx(
        1, abs=0.1
    )
    # The model allows for a drift of the halo, which simulations lack.
    assert 0.6 < (likelihood.dirty * likelihood.noise)[inner].std() < 1.2


def test_whitening_has_its_adjoint(start, rng):
    likelihood = start[1].likelihood
    image = rng.standard_normal(likelihood.waves.shape, np.float32)
    row = likelihood.whitened(image[None] + rng.standard_normal(image.shape, np.float32))[0]
    assert likelihood.whitened(image[None])[0] @ row == pytest.approx(
        np.vdot(image, likelihood.as_image(row)), rel=1e-3
    )
