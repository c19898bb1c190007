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
    science : ndarray
        The science frames, within `frames`.
    frames, angles : ndarray
        The science and reference frames on the band, and their angles.
    subtraction : ndarray
        The matrix that turns `frames` into `residuals`.
    """

    span: slice
    science: np.ndarray
    frames: np.ndarray
    angles: np.ndarray
    subtraction: np.ndarray
    residuals: np.ndarray
    modes: Modes | None


@dataclass(frozen=True, eq=False)
class BandFit:
    """The subtraction of a whole sequence on a band.

    `residuals` (frame, pixel) are already multiplied by each pixel's entry in `weights`.
    """

    band: Annulus
    blocks: list[Block]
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
            frames = frames - frames.mean(axis=1, keepdims=True)
        subtraction = np.eye(len(used))[science] - fit.coefficients
        within = slice(span[0], span[-1] + 1)
        residuals = subtraction @ frames
        blocks.append(
            Block(within, science, frames, angles[used], subtraction, residuals, fit.modes)
        )

    residuals = np.concatenate([block.residuals for block in blocks])
    weights = np.ones(len(band))
    if technique.pixel_noise:
        weights = _pixel_weights(residuals, band, sequence.fwhm)
    return BandFit(band, blocks, weights.astype(np.float32), residuals * weights)


def _pixel_weights(residuals: np.ndarray, band: Annulus, fwhm: float) -> np.ndarray:
    """Return 1/σ, relative to the band's, with the variance smoothed over a speckle's size."""
    inside = band.lookup() >= 0
    variance = np.zeros(inside.shape)
    variance[band.index(inside.shape)] = np.mean(residuals**2, axis=0)
    smooth = ndimage.gaussian_filter(
        np.stack([variance, inside]), fwhm / 4, axes=(1, 2), truncate=3
    )
    variance, coverage = band.take(smooth)
    variance /= coverage
    return np.sqrt(reciprocal(variance) * variance.mean())
