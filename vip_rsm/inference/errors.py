"""The covariance of a fitted sky: N⁻¹ Σ N⁻¹, Σ being the scatter of the score in noise alone."""

import numpy as np

from ..data.optics.psf import SIGMA_PER_FWHM
from ..data.sequence import DARK
from ..noise.photons import variance_per_count
from ..noise.profile import clipped_rms
from ..noise.realisations import null_angles
from .equations import as_score, regular_inverse, transformed
from .fit import Fit
from .residuals import Residuals

CIRCLES = 2  # per FWHM of radius, on which the score is sampled
MOST_AZIMUTHS = 32  # on a circle, in each null realisation
OWN_SHARE = 0.5  # of the excess variance on a source's own circle, which is partly chance
BY_FLUX, BY_SHIFT = 2 / 3, 8 / 9  # a fitted Gaussian's photon noise, over that of counting its flux
OUTLYING = 3.5  # σ, beyond which a place on a circle holds a source


def covariance(fit: Fit, wanted: np.ndarray) -> np.ndarray:
    """Return it, for the `wanted` sources, as (source, parameter, source, parameter).

    The parameters are r, theta and each channel's flux.
    """
    step, total = fit.step, fit.step.total
    (count, width), places = total.score.shape, step.start.places[wanted]
    scatters = np.zeros((len(places), width, width))
    for residuals, equations in zip(fit.residuals, step.equations, strict=True):
        weights = equations.weights[wanted]
        scatters += weights @ _scatters(residuals, places, step.colours[wanted]) @ weights.mT
    # Each source's own scatter is measured; that between two follows the information.
    corrections = np.tile(np.eye(width), (count, 1, 1))
    corrections[wanted] = list(map(_correction, total.blocks[wanted], scatters))
    corrections[fit.residuals[0].unseen(step.start.places)] = np.eye(width)  # whose own is exact
    inverse = total.inverse()
    positive = regular_inverse(inverse).reshape(total.information.shape)  # N may not quite be
    scatter = transformed(positive, corrections).reshape(count * width, -1)
    inverse = inverse.reshape(count, width, -1)[wanted].reshape(-1, count * width)
    found = (inverse @ scatter @ inverse.T).reshape((len(places), width) * 2)

    scales = np.tile(np.eye(width), (len(places), 1, 1))
    photons = _own_photons(fit, wanted)
    for rank, index in enumerate(wanted):
        spread = np.eye(width, 3)
        spread[2:, 2] = step.colours[index]
        found[rank, :, rank] += spread @ step.flicker[index] @ spread.T + np.diag(photons[rank])
        scales[rank, :2] /= max(fit.sky.flux[index].mean(), 1e-300)
    return transformed(found, scales)


def _own_photons(fit: Fit, wanted: np.ndarray) -> np.ndarray:
    """Return (source, parameter): the variance that each source's own light adds.

    Each sequence counts by its information.
    """
    sky, total = fit.sky[wanted], fit.step.total.blocks[wanted]
    variance = np.zeros(total.shape[:2])
    for residuals, equations in zip(fit.residuals, fit.step.equations, strict=True):
        sequence = residuals.field.sequence
        passed = sequence.transmission.floored(sky.r) * sequence.shading(sky.places).clip(DARK)
        per_count = [variance_per_count(each) for each in sequence.channels]
        of_flux = sky.flux.clip(0) * per_count / (len(sequence) * passed[:, None])
        of_shift = of_flux.mean(axis=1) / len(per_count) * (SIGMA_PER_FWHM * sequence.fwhm) ** 2
        share = equations.blocks[wanted, 0, 0] / total[:, 0, 0].clip(1e-300)
        own = np.c_[of_shift, of_shift * np.degrees(1 / sky.r) ** 2, of_flux]
        variance += (
            share[:, None] ** 2 * own * np.r_[BY_SHIFT, BY_SHIFT, [BY_FLUX] * len(per_count)]
        )
    return variance


def _scatters(residuals: Residuals, places: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Return the covariance of each source's overlaps, from places with the same noise.

    The nulls give its shape, and the dirty image's noise its size. Real speckles are not quite
    like their nulls, so the source's own circle in the residuals may widen it.
    """
    field, calibration = residuals.field, residuals.calibrations[0]
    sequence, spectrum, step = field.sequence, field.spectra[0], field.sequence.fwhm / CIRCLES
    radii = (np.rint(np.abs(places) / step)[:, None] + [-1, 0, 1]) * step
    radii = radii.clip(field.pixels.inner, field.pixels.outer)
    turns = null_angles(sequence.angles, field.n_nulls) if sequence.gives_nulls else None
    nulls = dict(zip(np.unique(radii), _circles(residuals, np.unique(radii), turns), strict=True))
    own_radii = np.abs(places).clip(field.pixels.inner, field.pixels.outer)
    circles = _circles(residuals, own_radii, None)
    noises, scatters = calibration.noise_at(residuals.nearest(places), own_radii), []
    for near, r, own, colour, noise in zip(radii, own_radii, circles, colours, noises, strict=True):
        sizes = [clipped_rms(nulls[each][:, 2] @ spectrum) for each in near]
        samples = np.vstack([nulls[each] / size for each, size in zip(near, sizes, strict=True)])
        own = own / (calibration.level * np.exp(np.interp(r, near, np.log(sizes))))
        scatter, by_own = (_scatter(each, colour, spectrum) for each in (samples, own))
        share = OWN_SHARE * min(len(own) / MOST_AZIMUTHS, 1) * sequence.gives_nulls
        excess = np.diag(by_own) / np.diag(scatter).clip(1e-300) - 1
        widths = noise * np.sqrt(1 + share * excess.clip(0))
        scatters.append(scatter * np.outer(widths, widths))
    return np.array(scatters)


def _circles(residuals: Residuals, radii: np.ndarray, turns: np.ndarray | None) -> list[np.ndarray]:
    """Return overlaps (place, 3, channel) round circles, for other angles or between sources."""
    sequence, count = residuals.field.sequence, 2 if turns is None else len(turns)
    counts = count * np.ceil(4 * np.pi * radii / sequence.fwhm).clip(max=MOST_AZIMUTHS).astype(int)
    theta, r = np.hstack([np.arange(n) * 360 / n for n in counts]), radii.repeat(counts)
    circle = np.arange(len(radii)).repeat(counts)
    if turns is None:  # the fit has taken the noise from the sources' own places
        distances = np.abs(r * np.exp(1j * np.radians(theta)) - residuals.sky.places[:, None])
        free = (distances > sequence.fwhm).all(axis=0)
        r, theta, circle = r[free], theta[free], circle[free]
    angles = None if turns is None else turns[np.arange(len(r)) % count]
    overlaps = residuals.overlaps(r, theta, angles, summed=True)
    return [overlaps[circle == index] for index in range(len(radii))]


def _scatter(samples: np.ndarray, colour: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    sizes = samples[:, 2] @ spectrum
    scores = as_score(samples[np.abs(sizes) <= OUTLYING * clipped_rms(sizes)], colour[None])
    return scores.T @ scores / max(len(scores), 1)


def _correction(information: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Return the L, as near to the identity as may be, for which L·information·Lᵀ = scatter."""
    scales = np.sqrt(np.diag(information).clip(1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    roots = np.sqrt(values.clip(1e-6))
    root, inverse = scales[:, None] * vectors * roots, (vectors / roots).T / scales
    values, vectors = np.linalg.eigh(inverse @ scatter @ inverse.T)
    return root @ (vectors * np.sqrt(values.clip(0))) @ vectors.T @ inverse
