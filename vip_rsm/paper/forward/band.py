"""A band technique fitted on one band, in blocks of frames so that long sequences stay cheap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage

from ...core.geometry import Annulus, reference_libraries, rotation_threshold
from ...data.sequence import Sequence
from .modes import LinearFit, Modes, reciprocal

BLOCK_FRAMES = 256  # that are fitted together, at most
SHORTER = 3  # times, are the blocks of a longer sequence: each then needs fewer references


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
        The science and reference frames, within the rows of the `BandFit`.
    subtraction : ndarray
        The matrix that turns those into the science frames' residuals.
    """

    span: slice
    used: np.ndarray
    subtraction: np.ndarray
    modes: Modes | None


@dataclass(frozen=True, eq=False)
class BandFit:
    """The subtraction of a whole sequence on a band.

    `frames` (row, pixel), `angles`, `gains` and `smear` are those of the `Rows`; KLIP's frames are
    less their means. `residuals` (frame, pixel) are already multiplied by `weights`, of the same
    shape, which are 0 where data are missing. Only the `shown` pixels, those that some frames see,
    were fitted.
    """

    band: Annulus
    blocks: list[Block]
    frames: np.ndarray
    angles: np.ndarray
    gains: np.ndarray
    smear: np.ndarray
    shown: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray


class Rows(NamedTuple):
    """A sequence's frames, then any others that may be their references.

    `values` are on the band and `fit_values` on the fitted pixels that are shown. `gains` scale a
    source in each row. `libraries` gives some science frames' masks of rows.
    """

    values: np.ndarray
    fit_values: np.ndarray
    shown: np.ndarray
    angles: np.ndarray
    gains: np.ndarray
    smear: np.ndarray
    libraries: Callable[[np.ndarray], np.ndarray]


def fit_band(sequence: Sequence, technique: BandFitter, ring: int, widths: int = 1) -> BandFit:
    """Fit a technique, and subtract the speckles on a band `widths` FWHM wide."""
    band, fitted = (
        sequence.band(ring, widths),
        sequence.band(ring, max(widths, technique.fit_width)),
    )
    values = sequence.values(band)
    fit_values = values if fitted is band else sequence.values(fitted)
    shown, fit_shown = shown_pixels(sequence, band), shown_pixels(sequence, fitted)
    fit_values = fit_values if fit_shown.all() else fit_values[:, fit_shown]
    angles = sequence.angles
    threshold = rotation_threshold(angles, ring, sequence.fwhm, getattr(technique, "delta_rot", 0))
    libraries = partial(
        reference_libraries, angles, threshold=threshold, max_frames=technique.max_frames_lib
    )
    rows = Rows(values, fit_values, shown, angles, sequence.gains, sequence.smear, libraries)
    return fit_rows(sequence, technique, band, rows)


def fit_rows(sequence: Sequence, technique: BandFitter, band: Annulus, rows: Rows) -> BandFit:
    blocks, count, shown = [], len(sequence), rows.shown
    n_blocks = 1 if count <= BLOCK_FRAMES else math.ceil(SHORTER * count / BLOCK_FRAMES)
    for span in np.array_split(np.arange(count), n_blocks):
        libraries = rows.libraries(span)
        used = np.union1d(span, np.flatnonzero(libraries.any(axis=0)))
        science = used.searchsorted(span)
        fit = technique.fit(some_rows(rows.fit_values, used), science, libraries[:, used])
        subtraction = 1.0 * (science[:, None] == np.arange(len(used))) - fit.coefficients
        blocks.append(Block(slice(span[0], span[-1] + 1), used, subtraction, fit.modes))

    frames = rows.values
    if blocks[0].modes is not None:
        frames = frames - frames.sum(axis=1, keepdims=True) / shown.sum()
        frames[:, ~shown] = 0
    residuals = np.concatenate([each.subtraction @ some_rows(frames, each.used) for each in blocks])
    seen = sequence.seen(band)
    weights = np.full(residuals.shape, shown if seen is None else seen & shown, np.float32)
    if technique.pixel_noise:
        weights *= _pixel_weights(residuals * weights, weights, band, sequence.fwhm)
    residuals *= weights
    exposures = frames, rows.angles, rows.gains, rows.smear
    return BandFit(band, blocks, *exposures, shown, weights, residuals)


def some_rows(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``array[rows]`` for rising rows, as a view if they leave no gap."""
    gapless = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return array[rows[0] : rows[-1] + 1] if gapless else array[rows]


def shown_pixels(sequence: Sequence, pixels: Annulus) -> np.ndarray:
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
