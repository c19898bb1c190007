"""A band technique fitted on one band, in blocks of frames so that long sequences stay cheap."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import ndimage

from ..core.geometry import Annulus, reference_libraries, rotation_threshold
from ..observation.sequence import ADISequence
from .modes import LinearFit, Modes, reciprocal

BLOCK_FRAMES = 256


class BandFitter(Protocol):
    """What is needed here of a band technique."""

    @property
    def fit_width(self) -> int: ...
    @property
    def max_frames_lib(self) -> int: ...
    @property
    def pixel_noise(self) -> bool: ...
    def fit(self, frames: np.ndarray, science: np.ndarray, libraries: np.ndarray) -> LinearFit: ...


@dataclass(frozen=True, eq=False)
class Block:
    """The subtraction of consecutive frames, from the frames that they need and no others.

    Attributes
    ----------
    span : slice
        The science frames, within the sequence.
    used : ndarray
        The science and reference frames, within the sequence.
    science : ndarray
        The science frames, within `frames`.
    frames, angles : ndarray
        The science and reference frames on the band, and their angles.
    gains, smear : ndarray
        As in the sequence, for these frames.
    subtraction : ndarray
        The matrix that turns `frames` into `residuals`.
    """

    span: slice
    used: np.ndarray
    science: np.ndarray
    frames: np.ndarray
    angles: np.ndarray
    gains: np.ndarray
    smear: np.ndarray
    subtraction: np.ndarray
    residuals: np.ndarray
    modes: Modes | None


@dataclass(frozen=True, eq=False)
class BandFit:
    """The subtraction of a whole sequence on a band.

    `residuals` (frame, pixel) are already multiplied by `weights`, of the same shape, which are 0
    where data are missing. Only the `shown` pixels, those that some frames see, were fitted.
    """

    band: Annulus
    blocks: list[Block]
    shown: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray


def fit_band(sequence: ADISequence, technique: BandFitter, ring: int, widths: int = 1) -> BandFit:
    """Fit a technique, and subtract the speckles on a band `widths` FWHM wide."""
    band, fitted = (
        sequence.band(ring, widths),
        sequence.band(ring, max(widths, technique.fit_width)),
    )
    values = sequence.values(band)
    fit_values = values if fitted is band else sequence.values(fitted)
    shown, fit_shown = _shown(sequence, band), _shown(sequence, fitted)
    fit_values = fit_values if fit_shown.all() else fit_values[:, fit_shown]
    angles = sequence.angles
    threshold = rotation_threshold(angles, ring, sequence.fwhm, getattr(technique, "delta_rot", 0))

    blocks = []
    for span in np.array_split(np.arange(len(angles)), math.ceil(len(angles) / BLOCK_FRAMES)):
        libraries = reference_libraries(angles, span, threshold, technique.max_frames_lib)
        used = np.union1d(span, np.flatnonzero(libraries.any(axis=0)))
        science = used.searchsorted(span)
        rows = used if len(used) < len(angles) else slice(None)  # a view when that will do
        fit = technique.fit(fit_values[rows], science, libraries[:, used])
        frames = values[rows]
        if fit.modes is not None:
            frames = (frames - frames.sum(axis=1, keepdims=True) / shown.sum()) * shown
        subtraction = np.eye(len(used))[science] - fit.coefficients
        within = slice(span[0], span[-1] + 1)
        residuals = subtraction @ frames
        exposures = angles[used], sequence.gains[used], sequence.smear[used]
        blocks.append(
            Block(within, used, science, frames, *exposures, subtraction, residuals, fit.modes)
        )

    residuals = np.concatenate([block.residuals for block in blocks])
    seen = sequence.seen(band)
    weights = np.ones(residuals.shape) if seen is None else seen.astype(float)
    if technique.pixel_noise:
        weights *= _pixel_weights(residuals * weights, weights, band, sequence.fwhm)
    return BandFit(band, blocks, shown, weights.astype(np.float32), residuals * weights)


def _shown(sequence: ADISequence, pixels: Annulus) -> np.ndarray:
    """Return the pixels that some frames see; of a wholly hidden band, its zeros."""
    seen = sequence.seen(pixels)
    return np.ones(len(pixels), bool) if seen is None or not seen.any() else seen.max(axis=0)


def _pixel_weights(
    residuals: np.ndarray, seen: np.ndarray, band: Annulus, fwhm: float
) -> np.ndarray:
    """Return 1/σ, relative to the band's, with the variance smoothed over a speckle's size."""
    images = np.zeros((2, *band.lookup().shape))
    images[:, *band.index(images.shape)] = np.mean(residuals**2, axis=0), seen.mean(axis=0)
    smooth = ndimage.gaussian_filter(images, fwhm / 4, axes=(1, 2), truncate=3)
    variance, coverage = band.take(smooth)
    variance *= reciprocal(coverage)
    return np.sqrt(reciprocal(variance) * variance.mean())
