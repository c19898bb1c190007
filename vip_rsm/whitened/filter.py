"""Y = WᵀW D: the frames weighted by the inverse of their noise, in their own coordinates.

The matched filter's numerator for a source's cube m is (Wm)ᵀ(WD) = mᵀY. The angles enter only
through m, so one Y serves the map and every null realisation.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..core.derotation import derotate
from ..core.geometry import Annulus, central_square
from ..observation.sequence import ADISequence
from .disc import disc
from .in_space import solved
from .in_time import TimeWhitener

HIGHPASS = 0.45  # FWHM
PIXEL_POOLING = 0.25  # FWHM: σ over which each pixel's variance is averaged
SAMPLED_FRAMES = 10  # that are enough to derotate a smooth, static image


@dataclass(frozen=True, eq=False)
class Filtered:
    """The `frames` Y of a sequence, and each (frame, pixel)'s `precision` relative to its ring's.

    One row of `precision` stands for all frames if they are alike.
    """

    frames: np.ndarray
    pixels: Annulus
    precision: np.ndarray
    complete: bool

    @classmethod
    def of(cls, sequence: ADISequence) -> "Filtered":
        """Filter a sequence that is square, odd-sized and already band-passed."""
        grid = disc(sequence.shape[0], sequence.fwhm, sequence.inner, sequence.outer)
        values, coverage = grid.take(sequence.cube) / np.float32(sequence.unit), sequence.coverage
        seen = np.ones((len(values), 1), np.float32)
        if coverage.hidden is not None:
            seen = seen * ~grid.take(coverage.hidden[None])
        in_time = TimeWhitener(grid, values, seen[:, 0], sequence.gains)
        whitened = in_time.apply(values)
        if coverage.gaps is not None:
            seen = seen * ~grid.take(coverage.gaps)
            whitened *= seen

        share = seen.mean(axis=1)
        squares = np.einsum("pt,pt->p", whitened, whitened) / np.maximum(share * len(sequence), 1)
        variance = grid.smoothed(squares, share, PIXEL_POOLING)
        precision = (share > 0) / np.maximum(variance, 1e-9 * variance.max() or 1)
        weights = np.sqrt(precision)[:, None] * seen
        whitened *= weights
        frames = grid.frames(in_time.adjoint(solved(grid, whitened) * weights) * seen)

        usual = np.bincount(grid.ring, precision) / np.bincount(grid.ring, share > 0).clip(1)
        relative = grid.smoothed(precision / usual[grid.ring].clip(1e-30), share, PIXEL_POOLING)
        pixels = sequence.pixels(0, math.inf)
        precision = pixels.take(np.ascontiguousarray(grid.frames(relative[:, None] * seen)))
        return cls(frames, pixels, precision, coverage.complete)

    def correlated(self, image: np.ndarray) -> np.ndarray:
        """Return each frame's overlap with an image centred on each pixel, as (frame, pixel)."""
        side, half = self.frames.shape[1], len(image) // 2
        size = (fft.next_fast_len(max(side + half, len(image)), True),) * 2
        response = fft.rfft2(image[::-1, ::-1].astype(np.float32), size)
        overlaps = fft.irfft2(fft.rfft2(self.frames, size) * response, size)
        rows, columns = self.pixels.index((side, side))
        return np.ascontiguousarray(overlaps[:, rows + half, columns + half])

    def exposure(self, angles: np.ndarray, wanted: Annulus) -> np.ndarray:
        """Return the mean precision along each place's track; the numerator's variance has it."""
        step = math.ceil(len(angles) / SAMPLED_FRAMES) if self.complete else 1
        some = slice(step // 2, None, step)
        precision = np.broadcast_to(self.precision, (len(angles), len(self.pixels)))
        return derotate(precision[some], self.pixels, angles[some], wanted).mean(axis=0).clip(1e-3)


def template(sequence: ADISequence) -> np.ndarray:
    """Return the core of a band-passed sequence's PSF."""
    image = sequence.psf.image
    return central_square(image, min(math.ceil(sequence.psf.core.radius), len(image) // 2))
