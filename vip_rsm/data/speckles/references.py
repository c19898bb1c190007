"""Reference frames: the best are chosen, mended, aligned on the speckles and scaled to them."""

import math

import numpy as np
from scipy import fft, ndimage

from ...core import checks
from ...core.geometry import central_square, half_size, radius_image, star_pixel
from ...core.resampling import convolved
from ..grid import LOBES, Grid, extended, recentred
from ..pixels.cube import repair, wide_regions

MOST_FRAMES = 100  # more would be fitted to the noise, in the few speckles of an inner ring
REACH = 12  # FWHM of radius in which speckles are compared
LARGEST_SHIFT = 2.5  # FWHM
ALIKE = 0.2  # correlation under which the best reference is of little use
FOUND = 0.5  # that above which speckles tell a frame's position better than its header
FEW_PIXELS = 2  # in a hole that is still interpolated
CHUNK = 1 << 23  # values read at a time


class Speckles:
    """The pattern of the science frames, with which references are compared."""

    def __init__(self, mean: np.ndarray, grid: Grid, fwhm: float) -> None:
        """`mean` is on the working grid, and NaN where missing."""
        self._grid, self._fwhm = grid, fwhm
        self._half = min(half_size(mean.shape), math.ceil(REACH * fwhm))
        self.seen = np.isfinite(mean)
        known = central_square(self.seen, self._half)
        fine = self._fine(extended(central_square(mean, self._half), known))
        # Every speckle counts alike, so that no core or companion outvotes the rest.
        power = ndimage.gaussian_filter(fine**2, fwhm)
        inside = ndimage.binary_erosion(known, iterations=math.ceil(fwhm))
        self._weights = (inside if inside.any() else known) / np.sqrt(
            power + power.mean() / 50 + 1e-300
        )
        self._pattern = fine * self._weights

    def likeliest(self, cube_ref: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the best references, and roughly where each has its star."""
        step = max(1, CHUNK // cube_ref[0].size)
        found = [
            self.match(cube_ref[first : first + step]) for first in range(0, len(cube_ref), step)
        ]
        likeness, stars = (np.concatenate(each) for each in zip(*found, strict=True))
        if (blank := np.isnan(likeness)).all():
            raise ValueError("cube_ref holds only blank frames (constant or mostly NaN)")
        if blank.any():
            checks.warn(
                "dropped the blank frame(s) of cube_ref at index "
                f"{checks.listed(np.flatnonzero(blank))}"
            )
        order = np.argsort(-likeness)[: min(MOST_FRAMES, np.count_nonzero(~blank))]
        if (best := likeness[order[0]]) < ALIKE:
            checks.warn(
                f"cube_ref does not resemble cube: their speckles correlate by {best:.2f} at best. "
                "They need the same pixels, orientation and place of the star"
            )
        chosen = np.sort(order[likeness[order] >= min(best, best / 3)])
        return chosen, stars[chosen]

    def aligned(self, frames: np.ndarray, stars: np.ndarray, lacking: np.ndarray) -> np.ndarray:
        """Return frames, cut to the grid's window, on the working grid; NaN where none has data.

        Nor has any in the image of the pixels that are `lacking`, though they were interpolated.
        """
        stars = stars - self._grid.origin
        moved = np.empty((len(frames), *self._grid.working_shape), np.float32)
        for frame, rough, out in zip(frames, stars, moved, strict=True):
            star = self.refined(frame, rough)
            out[:] = recentred(frame[None], star, out.shape)[0] / self._misfit(frame, star)[0]
        known = np.isfinite(moved)
        mean = np.where(known, moved, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        # A shift loses a rim, which is no reason to lose the science there.
        covered = ndimage.binary_dilation(known.any(axis=0), iterations=2)
        mean = np.where(covered, extended(mean, known.max(axis=0)), np.nan)
        moved = np.where(known, moved, mean.astype(np.float32))
        if lacking.any():
            holes = np.where(ndimage.binary_dilation(lacking), np.nan, 0)[None]
            for star in np.unique(stars, axis=0):
                inside = np.isfinite(recentred(np.zeros(holes.shape), star, mean.shape)[0])
                moved[:, np.isnan(recentred(holes, star, mean.shape)[0]) & inside] = np.nan
        return moved

    def refined(self, frame: np.ndarray, star: np.ndarray) -> np.ndarray:
        """Return where a frame has its star, given that to within a pixel."""
        for _ in range(2):
            star = star - self._misfit(frame, star)[1:]
        return star

    def _fine(self, images: np.ndarray) -> np.ndarray:
        narrow, wide = (
            ndimage.gaussian_filter(images.astype(float), width * self._fwhm, axes=(-2, -1))
            for width in (0.15, 0.6)
        )
        return narrow - wide

    def match(self, cube_ref: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each frame's correlation, NaN if it is blank, and its star to a whole pixel."""
        likeness, stars = self.match_near(cube_ref, np.rint(self._grid.star_xy))
        for index in np.flatnonzero(likeness < FOUND):
            elsewhere = self.match_near(cube_ref[index, None], self._anywhere(cube_ref[index]))
            if elsewhere[0][0] > FOUND:
                likeness[index], stars[index] = elsewhere[0][0], elsewhere[1][0]
        return likeness, stars

    def _anywhere(self, frame: np.ndarray) -> np.ndarray:
        """Return the ``(x, y)`` at which a whole frame is most like the pattern."""
        frame = _floats(frame)
        fine = self._fine(extended(frame, np.isfinite(frame)))
        # Signs alone, so that no cosmic ray or bright core decides.
        overlaps = convolved(np.sign(fine), self._pattern[::-1, ::-1])
        return np.array(np.unravel_index(overlaps.argmax(), overlaps.shape)[::-1], float)

    def match_near(self, cube_ref: np.ndarray, star: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do so within a few FWHM of one pixel."""
        side = 2 * self._half + 1
        columns, rows = (
            (np.arange(side) - self._half + int(place)).clip(0, length - 1)
            for place, length in zip(star, self._grid.shape[::-1], strict=True)
        )
        frames = _floats(cube_ref[:, rows[:, None], columns])
        known = np.isfinite(frames)
        for index in np.flatnonzero(~known.all(axis=(1, 2))):
            frames[index] = extended(frames[index], known[index])
        blank = (np.ptp(frames, axis=(1, 2)) == 0) | (
            known.sum(axis=(1, 2)) < np.count_nonzero(self._weights) / 4
        )
        fine = self._fine(frames)
        fine /= np.sqrt(np.sum((fine * self._weights) ** 2, axis=(1, 2)) + 1e-300)[:, None, None]
        probe = self._pattern * self._weights / (np.linalg.norm(self._pattern) or 1)
        reach = min(math.ceil(LARGEST_SHIFT * self._fwhm), self._half)
        size = (fft.next_fast_len(side + reach, True),) * 2
        overlaps = fft.irfft2(fft.rfft2(fine, size) * fft.rfft2(probe, size).conj(), size)
        overlaps = np.roll(overlaps, reach, (1, 2))[:, : 2 * reach + 1, : 2 * reach + 1]
        overlaps = (overlaps * (radius_image(overlaps.shape) <= reach)).reshape(len(fine), -1)
        shifts = np.transpose(np.divmod(overlaps.argmax(axis=1), 2 * reach + 1))[:, ::-1] - reach
        return np.where(blank, np.nan, overlaps.max(axis=1)), star + shifts

    def _misfit(self, frame: np.ndarray, star: np.ndarray) -> np.ndarray:
        """Return the frame's brightness over the science's, and the error of `star`."""
        image = recentred(frame[None], star, self._pattern.shape)[0]
        known = np.isfinite(image)
        weights = self._weights * ndimage.binary_erosion(known, iterations=2, border_value=1)
        science = np.divide(
            self._pattern, self._weights, out=np.zeros(image.shape), where=weights > 0
        )
        fine = self._fine(extended(image, known))
        slopes = [
            ndimage.correlate1d(fine, np.array([1, -8, 0, 8, -1]) / 12, axis) for axis in (1, 0)
        ]
        design = np.array([(each * weights).ravel() for each in (fine, *slopes)]).T
        scale, *shift = np.linalg.lstsq(design, (science * weights).ravel())[0]
        brightness = np.linalg.norm(fine * weights) / (np.linalg.norm(science * weights) or 1)
        return np.array([brightness or 1, *(-np.clip(np.divide(shift, scale or 1), -1, 1))])


def mended(cube: np.ndarray) -> np.ndarray:
    frames = _floats(cube)
    missing = np.isnan(frames) | wide_regions(frames == 0)
    wide = wide_regions(missing)
    repair(frames, missing & ~wide, wide)
    frames[wide] = np.nan
    return frames


def cut_near(
    cube_ref: np.ndarray, numbers: np.ndarray, stars: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Return some frames in a grid's window, and their `stars`; those far off are moved into it."""
    frames, stars = _floats(cube_ref[numbers, *grid.window]), stars.copy()
    shifts = np.rint(stars - grid.star_xy)
    for index in np.flatnonzero(
        (np.abs(shifts).max(axis=1) > LOBES / 2) & (grid.reach is not None)
    ):
        moved = ndimage.shift(
            _floats(cube_ref[numbers[index]]), -shifts[index, ::-1], order=0, cval=np.nan
        )
        frames[index], stars[index] = moved[grid.window], stars[index] - shifts[index]
    return frames, stars


def lines_lacking(cube_ref: np.ndarray, cube: np.ndarray) -> np.ndarray:
    """Return the rows, columns and patches that most references lack, and the science frames have.

    Speckles cannot be interpolated across those, and would be left in the science frames.
    """
    lost, too = (
        np.isnan(_floats(each[:: 1 + len(each) // 16])).mean(axis=0) > 0.5
        for each in (cube_ref, cube)
    )
    labels = ndimage.label(lost & ~too, np.ones((3, 3)))[0]
    return (labels > 0) & (np.bincount(labels.ravel())[labels] > FEW_PIXELS)


def require_distinct(cube: np.ndarray, cube_ref: np.ndarray) -> None:
    """Refuse references that are science frames, as they would take the companion away."""
    row = star_pixel(cube.shape)[1] // 2
    science, others = (_floats(frames[:, row::row][:, :2]) for frames in (cube, cube_ref))
    seen = {each.tobytes() for each in science if len(np.unique(each)) > 5}
    if copies := [index for index, each in enumerate(others) if each.tobytes() in seen]:
        raise ValueError(
            f"cube_ref holds frames of cube itself, at index {checks.listed(np.array(copies))}; "
            "references must lack the companion, and the cube's own frames are used anyway"
        )


def _floats(frames: np.ndarray) -> np.ndarray:
    values = np.ma.filled(frames.astype(np.float32), np.nan)
    values[np.isinf(values)] = np.nan
    return values
