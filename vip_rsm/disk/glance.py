"""A quick, coarse look for a belt, since the search's band-pass hides most of one."""

from dataclasses import replace

import numpy as np

from ..core.parallel import single_blas_thread
from ..inference.equations import regular_inverse
from ..inference.fit import Fit
from .belt_search import best_ellipse
from .belts import TURN, Belts
from .fit import DiskFit, can_image, depth, shares_of, summed
from .likelihood import Likelihood

COARSER = 2.0  # times the pixels and the FWHM of a disk's image
NEAREST, FARTHEST = 3.6, 24.0  # FWHM: the radius within which light may be the star's; the reach
PLAIN = 6.5  # score that each end of a belt needs


def shows_belt(fit: Fit) -> bool:
    """Say whether the first sequence has an ellipse of light, whatever the fluxes of its points."""
    sequence, sky = fit.residuals[0].field.sequence, fit.sky
    sequence = sequence.cropped(FARTHEST * sequence.fwhm)
    if not can_image(sequence) or depth(sequence) < NEAREST + 1:
        return False
    with single_blas_thread():
        disk = DiskFit.started(total := summed(sequence, shares_of(sequence), -sky), COARSER)
        likelihood, waves = disk.likelihood_in(total, disk.unit), disk.likelihood.waves
        # The search may have taken the belt's brightest parts for points, with too much flux.
        near, none = sky[sky.r < waves.outer], Belts.even(1, 0)
        places, variances = near.places / waves.zoom, near.extents.trace(0, 1, 2) / waves.zoom**2
        rows = np.c_[np.ones(len(near)), places.real, places.imag, variances / 2]
        images = [replace(none, points=each[None]).of_points(waves) for each in rows]
        points = np.array(images, np.float32).reshape(-1, *waves.shape)
        if len(points):
            fluxes = _fitted(likelihood, points)[0].astype(np.float32)
            likelihood = likelihood.restored(-np.tensordot(fluxes, points, 1))
        model = best_ellipse(likelihood, disk.passed)[0]
        if (
            not model.belts[0, 0]
            or (radius := model.belts[0, 1]) * waves.zoom < NEAREST * sequence.fwhm
        ):
            return False
        y, x = np.indices(waves.shape) - waves.shape[0] // 2
        share = (0.5 + ((x + 1j * y) * np.exp(-1j * model.plane[TURN])).real / radius).clip(0, 1)
        ends = np.array([share, 1 - share], np.float32) * model.light(waves) * disk.passed
        fluxes, errors = _fitted(likelihood, np.r_[ends, points])
    return bool((fluxes > PLAIN * errors)[:2].all() and errors[:2].all())


def _fitted(likelihood: Likelihood, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the fluxes of some images, fitted together, and their errors."""
    normal = np.tensordot(images, likelihood.normal(images), ((1, 2), (1, 2)))
    covariance = regular_inverse(normal.astype(float), 1e-4)
    return covariance @ np.tensordot(images, likelihood.dirty), np.sqrt(np.diag(covariance))
