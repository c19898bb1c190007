"""The noise at all spatial frequencies, which the search's band-pass leaves out.

Each radius has a covariance in time, and each harmonic one between radii. Neither can learn to
remove the sky: a harmonic's covariance in time is measured on the other harmonics, and that between
radii on what does not turn with the sky.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..data.sequence import Sequence
from ..noise.pixel_grid import Polar
from ..noise.realisations import null_angles
from .likelihood import Likelihood
from .waves import Waves

MOST_FRAMES = 72  # more are averaged in runs, as a ring holds too few values to weigh them
FOLDS = 3  # of the harmonics; odd, so that each holds both parities
NODE_STEP, NODE_POOLING = 0.9, 1.0  # FWHM
HARMONIC_POOLING, TAPER = 1.0, 2.5  # σ over harmonics of one parity, and in FWHM of radius
SPACE_SHRINKAGE = 0.003
NULLS = 3
# The halo drifts, which no null can tell from the sky. So many times the variance is added of what
# is smooth in radius over this σ, in FWHM; at this harmonic, half of that.
DRIFT = 5.0, 1.0, 3.0
# The nulls' excess is pooled with this σ in the logarithms of harmonic and radius, and with this
# weight across parities; it may lower the variance to this share.
EXCESS_POOLING, OTHER_PARITY, LEAST_EXCESS = 0.25, 0.2, 0.8


def likelihood_of(waves: Waves, sequence: Sequence, residuals: np.ndarray) -> Likelihood:
    """Fit the noise to the `residuals` of a sequence of one channel, on the grid of `waves`."""
    starts = np.arange(0, len(sequence), math.ceil(len(sequence) / MOST_FRAMES))
    counts = np.diff(starts, append=len(sequence))

    def in_runs(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-1) / counts.astype(np.float32)

    data = [in_runs(each) for each in waves.harmonics(residuals)]
    if sequence.references is not None:
        others = waves.harmonics(waves.shrunk(sequence.references) / np.float32(sequence.unit))
        data = [np.concatenate(pair, axis=2) for pair in zip(data, others, strict=True)]
    information, scores = [], []
    for zone, values in zip(waves.zones, data, strict=True):
        templates = _templates(sequence, len(values))
        templates = np.dstack(
            [in_runs(templates[..., : len(sequence)]), templates[..., len(sequence) :]]
        )
        found = _equations(zone, waves.lit(zone), values, templates)
        information.append(found[0])
        scores.append(found[1][..., None])
    return Likelihood(waves, information, scores)


def _templates(sequence: Sequence, count: int) -> np.ndarray:
    """Return (the sky or a null, harmonic, frame): how each wave changes from frame to frame."""
    numbers, angles, others = np.arange(count)[:, None], sequence.angles, sequence.n_references
    turns = np.radians([angles, *null_angles(angles, NULLS)])[:, None]
    templates = np.exp(1j * numbers * turns) * np.sinc(numbers * sequence.smear / 360)
    templates = np.pad(templates, [(0, 0), (0, 0), (0, others)]).astype(np.complex64)
    if others and not sequence.gives_nulls:  # then runs of references stand in for the science
        runs = np.arange(others) * (NULLS + 1) // others == np.arange(NULLS)[:, None, None]
        templates[1:] = np.pad(runs, [(0, 0), (0, 0), (len(sequence), 0)])
    return templates


def _equations(
    zone: Polar, lit: np.ndarray, values: np.ndarray, templates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the information and the scores of the sky."""
    # What stays put is the star's, whatever its size.
    values, templates = (each - each.mean(axis=2, keepdims=True) for each in (values, templates))
    whiten = _in_time(zone, lit, values)
    values, sky = whiten(values), whiten(templates[0, :, None])
    direction = sky / np.linalg.norm(sky, axis=2, keepdims=True).clip(1e-6)

    def without_sky(series: np.ndarray) -> np.ndarray:
        return series - direction * np.vecdot(direction, series)[..., None]

    covariance = _in_space(zone, lit, noise := without_sky(values))
    nulls = np.array([without_sky(whiten(each[:, None])) for each in templates[1:]])
    scale = np.sqrt(_excess(zone, lit, _inverse(covariance, lit), noise, nulls))
    covariance *= scale[:, None] * scale[..., None]
    precision = _inverse(covariance + _drift(zone, covariance), lit * zone.shares)
    return precision * _overlaps(sky), np.vecdot(sky, precision @ values)


def _overlaps(series: np.ndarray) -> np.ndarray:
    return series.view(np.float32) @ series.view(np.float32).mT


def _in_time(zone: Polar, lit: np.ndarray, values: np.ndarray) -> Callable[..., np.ndarray]:
    """Return the symmetric whitening of (harmonic, radius, frame)."""
    radii, fwhm, count = zone.radii, zone.grid.fwhm, values.shape[2]
    nodes = np.linspace(radii[0], radii[-1], 2 + int(np.ptp(radii) / (NODE_STEP * fwhm)))
    pooling = np.exp(-0.5 * ((nodes[:, None] - radii) / (NODE_POOLING * fwhm)) ** 2)
    # Every wave counts alike, or the few broad ones would rule.
    sample = values * (lit / np.linalg.norm(values, axis=2).clip(1e-20))[..., None]
    sums = []
    for fold in range(FOLDS):
        own = sample[fold::FOLDS].swapaxes(0, 1)
        own = np.concatenate([own.real, own.imag], axis=1, dtype=float)
        sums.append(np.tensordot(pooling, own.mT @ own, 1))
    variances, modes = np.linalg.eigh(np.sum(sums, axis=0) - sums)
    # Beyond the number of independent waves, the modes have no noise at all.
    ranks = (pooling @ lit.sum(axis=0) * 4 / fwhm * (1 - 1 / FOLDS)).clip(3, count).astype(int)
    typical = variances[:, range(len(nodes)), count - 1 - np.minimum(ranks, count) // 2, None]
    gains = (variances.clip(0) / typical.clip(1e-12) + 1) ** -0.5
    roots = ((modes * gains[..., None, :]) @ modes.mT).astype(np.float32)
    shares = np.array([np.interp(radii, nodes, peak) for peak in np.eye(len(nodes))], np.float32)
    matrices = [np.tensordot(shares.T, each, 1) for each in roots]

    def whiten(series: np.ndarray) -> np.ndarray:
        series, whitened = np.broadcast_to(series, values.shape), np.empty_like(values)
        for fold, matrix in enumerate(matrices):
            own, out = (each[fold::FOLDS].swapaxes(0, 1) for each in (series, whitened))
            out.real, out.imag = own.real.copy() @ matrix, own.imag.copy() @ matrix
        return whitened

    return whiten


def _in_space(zone: Polar, lit: np.ndarray, whitened: np.ndarray) -> np.ndarray:
    """Return the covariance (harmonic, radius, radius)."""
    count = max(whitened.shape[2] - 2, 1)
    covariances = _overlaps(whitened).astype(float) / count
    for first in (1, 2):  # speckles have a point symmetry, and the halo is a thing apart
        covariances[first::2] = ndimage.gaussian_filter1d(
            covariances[first::2], HARMONIC_POOLING * max(1, 12 / count), axis=0, mode="nearest"
        )
    distances = np.subtract.outer(zone.radii, zone.radii) / (TAPER * zone.grid.fwhm)
    covariances *= np.exp(-0.5 * distances**2) * lit[:, None] * lit[..., None]
    variances = np.einsum("hii->hi", covariances)
    broad = np.median(variances[:12], axis=0)
    variances += SPACE_SHRINKAGE * np.maximum(variances, broad) + (1e-9 * broad.max() or 1)
    return covariances


def _drift(zone: Polar, covariance: np.ndarray) -> np.ndarray:
    share, sigma, harmonic = DRIFT
    smooth = ndimage.gaussian_filter(covariance, sigma * zone.grid.samples, axes=(1, 2))
    return share * smooth / (1 + (np.arange(len(smooth))[:, None, None] / harmonic) ** 2)


def _inverse(covariance: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return (np.linalg.inv(covariance) * shares[:, None] * shares[..., None]).astype(np.float32)


def _excess(
    zone: Polar, lit: np.ndarray, precision: np.ndarray, noise: np.ndarray, nulls: np.ndarray
) -> np.ndarray:
    """Return (harmonic, radius): the true variance of the `nulls`' scores over the predicted one.

    A disk changes slowly, and so meets more of the slow noise than a frame's average holds.
    """
    numbers, radii = np.arange(len(lit)), zone.radii
    beam = np.exp(-2 * (np.subtract.outer(radii, radii) / zone.grid.fwhm) ** 2).astype(np.float32)
    expected = np.sum(precision * _overlaps(nulls) @ beam * beam, axis=2).clip(1e-30)
    ratios = np.abs(np.vecdot(nulls, precision @ noise) @ beam) ** 2 / expected
    lit = lit & (np.linalg.norm(nulls, axis=3) > 1e-3)
    by_harmonic, by_radius = (
        np.exp(-0.5 * (np.subtract.outer(logs, logs) / EXCESS_POOLING) ** 2)
        for logs in (np.log(numbers + 2), np.log(radii))
    )
    by_harmonic *= np.where(np.subtract.outer(numbers, numbers) % 2, OTHER_PARITY, 1)
    total, weight = (
        by_harmonic @ each @ by_radius for each in (np.sum(ratios * lit, axis=0), lit.sum(axis=0))
    )
    return np.maximum(total / weight.clip(1e-9), LEAST_EXCESS).astype(np.float32)
