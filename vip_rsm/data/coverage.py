"""Which pixels hold data in which frames, and so which places of the map were observed."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import linalg

from ..core.compiled import kernel
from ..core.geometry import Annulus, annulus, central_square, half_size, radius_image, ring_pixels
from .pixels.defects import mask_of

ENOUGH = 0.25  # share of the frames that must see a place for it to be searched
OBSERVED_SHARE = 0.2  # of a ring, below which no limit is claimed at its radius
FILL_BLOCK = 256  # frames


@dataclass(frozen=True, eq=False)
class Coverage:
    """The pixels with ``inner <= r < outer`` hold data, but for those that are missing.

    Attributes
    ----------
    hidden : ndarray of bool, optional
        An image of the pixels missing from every frame, which are 0 in the cube.
    gaps : ndarray of bool, optional
        A cube of those missing from some frames, which hold a guess from the others.
    cause : str
        What is wrong with the missing pixels, for messages.
    """

    inner: float
    outer: float
    hidden: np.ndarray | None = None
    gaps: np.ndarray | None = None
    cause: str = "missing"

    @classmethod
    def of(cls, missing: np.ndarray, cause: str) -> "Coverage":
        """Sort a cube of missing pixels into those hidden always, and gaps."""
        hidden = cls.always(missing)
        radius, edge = radius_image(hidden.shape), half_size(hidden.shape) + 1
        usable = ~hidden & (radius < edge)
        first = radius[usable].min(initial=edge)
        inner = float(np.nextafter(radius[radius < first].max(), np.inf)) if first else 0.0
        outer = float(min(radius[radius > radius[usable].max(initial=0)].min(initial=edge), edge))
        if inner + 2 > outer:
            raise ValueError(f"cube has no ring of data: its pixels are {cause} from star to edge")
        within = (radius >= inner) & (radius < outer)
        gaps = missing & (within & ~hidden)
        ragged = (hidden & within).any()
        return cls(inner, outer, hidden if ragged else None, gaps if gaps.any() else None, cause)

    @classmethod
    def blanked(cls, frames: np.ndarray, fwhm: float, cause: str) -> "Coverage":
        """Replace NaN in place: by 0 where no frame has data, else by a guess from the others."""
        missing = mask_of(frames, np.isnan)
        coverage = cls.of(missing, cause)
        if missing.any():
            np.copyto(frames, 0, where=missing | cls.always(missing))
        coverage.fill_gaps(frames, fwhm, coverage.inner, coverage.outer)
        return coverage

    @staticmethod
    def always(missing: np.ndarray) -> np.ndarray:
        """Return the pixels that too few frames see for the others to be guessed."""
        return np.count_nonzero(missing, axis=0) > (1 - ENOUGH) * len(missing)

    @property
    def complete(self) -> bool:
        return self.hidden is None and self.gaps is None

    def seen(self, pixels: Annulus, n_frames: int) -> np.ndarray | None:
        """Return the mask (frame, pixel) of the values that were measured; None if all were."""
        if self.complete:
            return None
        missing = np.zeros((n_frames, len(pixels)), bool)
        for mask in (self.hidden, self.gaps):
            if mask is not None:
                missing |= mask[..., *pixels.index(mask.shape)]
        return ~missing if missing.any() else None

    def observed(self, ring: int, angles: np.ndarray, fwhm: float) -> np.ndarray:
        """Say which pixels of a ring of the map fall on data, core and all, in enough frames."""
        centres = ring_pixels(ring)
        if self.complete:
            return np.ones(len(centres), bool)
        core = np.r_[0, fwhm / 2 * np.exp(2j * np.pi * np.arange(8) / 8)]
        places, turns = centres.dx + 1j * centres.dy, np.exp(-1j * np.radians(angles))
        enough = max(ENOUGH * len(angles), min(3, len(angles) / 2))
        _on_data(self._lacking, places, turns, core, enough, found := np.empty(len(places), bool))
        return found

    @cached_property
    def _lacking(self) -> np.ndarray:
        """The missing pixels of each frame, or of all in one.

        Those beyond the first or last radius are no reason to give up a ring.
        """
        masks = [mask for mask in (self.hidden, self.gaps) if mask is not None]
        radius = radius_image(masks[0].shape)
        return reduce(np.logical_or, masks) & ((radius >= self.inner) & (radius < self.outer))[None]

    def cropped(self, half: int) -> "Coverage":
        hidden, gaps = (
            None if mask is None else central_square(mask, half)
            for mask in (self.hidden, self.gaps)
        )
        return replace(self, outer=min(self.outer, half + 1), hidden=hidden, gaps=gaps)

    def reordered(self, order: slice | np.ndarray) -> "Coverage":
        return self if self.gaps is None else replace(self, gaps=self.gaps[order])

    def fill_gaps(self, cube: np.ndarray, fwhm: float, inner: float, outer: float) -> None:
        """Set each gap between two radii, in place, to its likeliest value given the other frames.

        A gap then says nothing new, so it spoils neither a reference library nor a covariance.
        """
        if self.gaps is None:
            return
        width = max(3, round(fwhm))
        blocks = np.array_split(np.arange(len(cube)), math.ceil(len(cube) / FILL_BLOCK))
        for start in range(int(max(inner, 0)) // width * width, math.ceil(outer), width):
            pixels = annulus(max(start, self.inner), min(start + width, self.outer))
            rows, columns = pixels.index(cube.shape)
            if self.hidden is not None:
                shown = ~self.hidden[rows, columns]
                rows, columns = rows[shown], columns[shown]
            gaps = self.gaps[:, rows, columns]
            if gaps.any():
                values = np.where(gaps, 0, cube[:, rows, columns]).astype(float)
                values += gaps * values.sum(axis=0) / np.count_nonzero(~gaps, axis=0).clip(1)
                for block in blocks:
                    values[block] = _conditional_means(values[block], gaps[block])
                cube[:, rows, columns] = values


@kernel
def _on_data(
    lacking: np.ndarray,
    places: np.ndarray,
    turns: np.ndarray,
    core: np.ndarray,
    enough: float,
    found: np.ndarray,
) -> None:
    """Mark the places of which `enough` frames see the first point of the `core`, and most."""
    count, height, width = lacking.shape
    for k in range(len(places)):
        frames = 0
        for frame in range(len(turns)):
            lost = 0
            for point in range(len(core)):
                at = places[k] * turns[frame] + core[point]
                y, x = int(np.rint(at.imag)) + height // 2, int(np.rint(at.real)) + width // 2
                if 0 <= y < height and 0 <= x < width and lacking[frame % count, y, x]:
                    lost += 1 if point else len(core)
                if 2 * lost > len(core) or 2 * (point + 1 - lost) > len(core):
                    break
            frames += 2 * lost < len(core)
            if frames >= enough:
                break
        found[k] = frames >= enough


def _conditional_means(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    whole = ~gaps.any(axis=0)
    sample = values[:, whole] if whole.mean() > 0.2 else values
    eigenvalues, vectors = np.linalg.eigh(sample @ sample.T)
    typical = np.median(eigenvalues[eigenvalues >= 1e-12 * eigenvalues[-1]]) or 1.0
    precision = (vectors / (eigenvalues.clip(0) / typical + 1)) @ vectors.T
    pull = precision @ np.where(gaps, 0, values)
    patterns, which = np.unique(gaps, axis=1, return_inverse=True)
    for number, lost in enumerate(patterns.T):
        if lost.any() and not lost.all():
            places = np.ix_(lost, which.ravel() == number)
            values[places] = -linalg.solve(precision[np.ix_(lost, lost)], pull[places])
    return values
