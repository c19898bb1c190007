"""A band technique fitted on one band, in blocks of frames so that long sequences stay cheap."""

import math
from dataclasses import dataclass

import numpy as np

from ..geometry import Annulus, reference_libraries, rotation_threshold
from ..inputs.sequence import ADISequence
from .base import BandTechnique, Modes

BLOCK_FRAMES = 256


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


def fit_band(
    sequence: ADISequence, technique: BandTechnique, ring: float, band: Annulus, fitted: Annulus
) -> list[Block]:
    """Fit a technique on the pixels `fitted`, and subtract the speckles on `band`."""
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
    return blocks
