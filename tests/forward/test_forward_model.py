"""The fast templates against real injection into a plain, slow KLIP and LOCI."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import vip_rsm
from vip_rsm import KLIP, KLIPFM, LOCIFM, Whitening
from vip_rsm.core.derotation import derotate
from vip_rsm.core.geometry import ring_pixels
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.data.optics.psf_preparation import prepare_psf
from vip_rsm.paper.forward import band as band_module
from vip_rsm.paper.forward.band import fit_band
from vip_rsm.paper.workspace import Workspace

from ..helpers import gaussian, relative_error


@pytest.fixture(params=["simulated", "real"])
def data(request, sequence):
    """With a Gaussian PSF, whose image at any position is known exactly."""
    if request.param == "real":
        sequence = sequence_of(*request.getfixturevalue("beta_pic").inputs)
    return sequence.mapped(partial(replace, psf=prepare_psf(gaussian(31, 4.8), 4.8, 25)))


def libraries(data, ring, most=200):
    threshold = min(2 * np.degrees(np.arctan(0.5 * 4.8 / (2 * ring))), 0.45 * np.ptp(data.angles))
    for angle in data.angles:
        rotation = np.abs(data.angles - angle).round(6)
        usable = np.flatnonzero(rotation >= threshold)
        yield np.sort(usable[np.argsort(rotation[usable], kind="stable")[:most]])


def plain_klip(frames, libraries, ncomp):
    frames = frames - frames.mean(axis=1, keepdims=True)
    modes = (np.linalg.svd(frames[rows], full_matrices=False).Vh[:ncomp] for rows in libraries)
    return np.array([i - z.T @ (z @ i) for i, z in zip(frames, modes, strict=True)])


def source_images(data, band, position):
    track = position * np.exp(-1j * np.radians(data.angles))[:, None]
    distance = np.abs(band.dx + 1j * band.dy - track)
    return data.psf.image.max() * np.exp(-4 * np.log(2) * distance**2 / 4.8**2)


def assert_templates(data, technique, ring, response, crop=5):
    """`response` maps a unit source's images to what the subtraction leaves of them."""
    band, centres = data.band(ring), ring_pixels(ring)
    templates = Workspace(data).patches(technique, ring, crop).templates
    for pixel in (0, 21 % len(centres), len(centres) - 1):
        left = response(source_images(data, band, centres.dx[pixel] + 1j * centres.dy[pixel]))
        ranks = band.patches(centres.dx, centres.dy, crop)[:, pixel]
        expected = derotate(left, band, data.angles, band)[:, ranks] * (ranks >= 0)
        assert relative_error(templates[..., pixel], expected) < 1e-3


@pytest.mark.parametrize(("ring", "crop"), [(4, 5), (10, 11), (19, 5)])
def test_full_klip_model_equals_real_faint_injection(data, ring, crop):
    frames, rows = data.values(data.band(ring)), list(libraries(data, ring))

    def response(images):
        plus, minus = (plain_klip(frames + f * images, rows, 6) for f in (1e-5, -1e-5))
        return (plus - minus) / 2e-5

    assert_templates(data, KLIPFM(6, expansion="full"), ring, response, crop)


def test_truncated_klip_model_equals_its_equation(data):
    frames = data.values(data.band(12))
    frames -= frames.mean(axis=1, keepdims=True)

    def response(images):
        images = images - images.mean(axis=1, keepdims=True)
        for i, m, rows in zip(frames, images, libraries(data, 12), strict=True):
            v, s, z = np.linalg.svd(frames[rows], full_matrices=False)
            v, s, z = v[:, :6], s[:6], z[:6]
            c = v @ (z @ i / s)
            x, u = i - c @ frames[rows], m - c @ images[rows]
            yield u - z.T @ (z @ u) - z.T @ (v.T @ (images[rows] @ x) / s)

    assert_templates(data, KLIPFM(6), 12, lambda images: np.array(list(response(images))))


@pytest.mark.parametrize("ring", [6, 17])
def test_loci_model_equals_injection_with_fixed_coefficients(data, ring):
    wide, subtraction = data.values(data.band(ring, 3)), np.eye(len(data))
    for t, rows in enumerate(libraries(data, ring)):
        subtraction[t, rows] = -np.linalg.lstsq(wide[rows].T, wide[t], rcond=0.01)[0]
    expected = subtraction @ data.values(data.band(ring))
    assert relative_error(fit_band(data, LOCIFM(0.01), ring).residuals, expected) < 1e-8
    assert_templates(data, LOCIFM(0.01), ring, lambda images: subtraction @ images)


@pytest.mark.parametrize("most", [200, 9])
def test_klip_residuals_equal_plain_klip_on_the_nearest_frames(data, most):
    expected = plain_klip(data.values(data.band(14)), libraries(data, 14, most), 6)
    found = fit_band(data, KLIP(6, max_frames_lib=most), 14).residuals
    assert relative_error(found, expected) < 1e-7


def test_whitening_leaves_uncorrelated_frames_and_models_its_weights(data):
    technique = Whitening(1e-9, highpass=0, pixel_noise=False)
    values = np.linalg.svd(fit_band(data, technique, 14, widths=2).residuals, compute_uv=False)
    np.testing.assert_allclose(values[:-1], values[0], rtol=1e-4)  # the last is the mean frame

    technique = Whitening(highpass=0)
    fit = fit_band(data, technique, 14)
    assert_templates(data, technique, 14, lambda m: fit.blocks[0].subtraction @ m * fit.weights)


def test_pixel_noise_evens_out_a_noisy_sector(sequence, rng):
    noisy = rng.normal(size=sequence.cube.shape).astype(np.float32)
    noisy[:, 25:] *= 5
    fit = fit_band(
        sequence.mapped(partial(replace, cube=noisy)), LOCIFM(0.99, pixel_noise=True), 15
    )
    upper, lower = (fit.residuals[:, side * fit.band.dy > 5].std() for side in (1, -1))
    assert upper == pytest.approx(lower, rel=0.1)


@pytest.mark.parametrize(
    "technique", [KLIPFM(3, 0.5, "full", max_frames_lib=8), LOCIFM(max_frames_lib=8)]
)
def test_blocks_of_frames_change_nothing(sequence, monkeypatch, technique):
    whole = Workspace(sequence).patches(technique, 15, 5)
    monkeypatch.setattr(band_module, "BLOCK_FRAMES", 7)
    blocked = Workspace(sequence).patches(technique, 15, 5)
    assert relative_error(blocked.patches, whole.patches) < 1e-5
    assert relative_error(blocked.templates, whole.templates) < 1e-4


def test_forward_model_stops_at_its_radius(small):
    def flux(technique):
        return vip_rsm.fmmf(*small.inputs, False, technique=technique, min_r=15, max_r=16)[0]

    limited = flux(KLIPFM(fm_max_r=15))
    assert limited[40, 25] == flux("klip-fm")[40, 25] != flux("klip")[40, 25]
    assert limited[41, 25] == flux("klip")[41, 25] != flux("klip-fm")[41, 25]


def test_template_has_negative_wings_along_the_ring(empty):
    template = vip_rsm.forward_model(*empty.inputs, xy=(25, 37), crop=11).mean(axis=0)
    assert template.argmax() == template.size // 2 and template[5, 0] < 0 and template[5, -1] < 0
    assert not template[0].any()  # outside the band
