"""The frames of one channel, mended, centred and judged."""

from dataclasses import dataclass

import numpy as np

from ...core import checks
from ...core.checks import listed
from ...core.geometry import half_size, star_pixel
from ..grid import Grid, recentred
from ..optics.psf import PSF
from ..optics.psf_preparation import psf_and_fluxes
from ..pixels.cube import MIN_FRAMES, copy_frames, mend, mend_outliers, usable_frames
from ..pixels.defects import mean_and_counts
from ..speckles.alignment import realigned
from ..speckles.quality import Quality
from ..speckles.star_pattern import relative_to_clear


@dataclass(frozen=True, eq=False)
class Screened:
    """Frames on the working grid, NaN where the data are missing for this `cause`.

    `numbers` are their indices in the caller's cube, and a `transparency` of 0 means "drop it".
    So many pixels were `rejected` as outliers. The `stars` are in the caller's pixels.
    """

    frames: np.ndarray
    numbers: np.ndarray
    transparency: np.ndarray
    quality: Quality
    psf: PSF
    grid: Grid
    cause: str
    rejected: int
    stars: np.ndarray

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return where some of the caller's frames are, or for a blank one a neighbour."""
        return self.numbers.searchsorted(numbers).clip(max=len(self.numbers) - 1)

    def working_mean(self) -> np.ndarray:
        """Return the mean of the frames that are kept, NaN where none has data."""
        kept = self.transparency > 0
        mean, counts = mean_and_counts(self.frames if kept.all() else self.frames[kept])
        return np.where(counts, mean, np.nan)

    def mean_frame(self) -> np.ndarray:
        """Return that in the caller's pixels."""
        mean = self.working_mean()
        known = np.isfinite(mean)
        image = self.grid.to_caller(np.nan_to_num(mean), known)
        return np.where(self.grid.mask_to_caller(known), image, np.nan)

    def by_frame(self, n_frames: int) -> np.ndarray:
        """Return the noise, halo and transparency of the caller's frames; NaN for blank ones."""
        curves = np.full((3, n_frames), np.nan)
        curves[:, self.numbers] = self.quality.noise, self.quality.brightness, self.transparency
        return curves


def screen(
    cube: np.ndarray,
    psf: np.ndarray | None,
    fwhm: float | None,
    weights: np.ndarray | None,
    star_xy: np.ndarray | None,
    least: int = MIN_FRAMES,
    grid: Grid | None = None,
) -> Screened:
    """Screen frames of which at `least` so many must hold data, by default on their own grid."""
    own_grid, grid = grid is None, grid or Grid.around(cube.shape, star_xy)
    frames = copy_frames(cube[:, *grid.window])
    numbers = usable_frames(frames, least)
    frames = frames if len(numbers) == len(frames) else frames[numbers]
    model, fluxes = psf_and_fluxes(psf, fwhm, half_size(frames.shape))

    stars = np.array(star_pixel(cube.shape) if star_xy is None else star_xy, float)
    stars = stars if stars.ndim == 1 else stars[numbers]
    if own_grid:
        grid = Grid.around(cube.shape, stars)  # the mean of the frames that are kept
    star = grid.star_xy - grid.origin
    cause = mend(frames, tuple(star), model.fwhm)
    rejected = mend_outliers("cube", frames, tuple(star), model.fwhm)
    uncentred, frames = frames, recentred(frames, stars - grid.origin, grid.working_shape)
    if not np.ptp(stars.reshape(-1, 2), axis=0).any():
        frames, shifts = realigned(uncentred, frames, star, model.fwhm)
        if shifts.any():
            checks.warn(
                f"the star moves by up to {np.hypot(*shifts.T).max():.2f} pixels from its median "
                "place in cube, so the frames were aligned on their speckles; star_xy may give its "
                "place in each"
            )
        stars = stars + shifts
    del uncentred

    stars = np.broadcast_to(stars, (len(frames), 2))
    quality = Quality.measured(frames, model.fwhm)
    given = given_transparency(weights, fluxes, len(cube))
    if given is not None and not given[numbers].all():
        checks.warn(
            f"dropped the frame(s) of cube at index {listed(numbers[given[numbers] == 0])}, whose "
            + ("psf is empty" if weights is None else "weights are 0")
        )
    transparency = quality.transparency(None if given is None else given[numbers], numbers)
    return Screened(frames, numbers, transparency, quality, model, grid, cause, rejected, stars)


def given_transparency(
    weights: np.ndarray | None, psf_fluxes: np.ndarray, n_frames: int
) -> np.ndarray | None:
    if weights is None:
        # PSFs that were each normalised say nothing of the sky.
        varied = len(psf_fluxes) == n_frames and np.ptp(psf_fluxes) > 0.02 * psf_fluxes.max()
        return relative_to_clear(psf_fluxes, 0.1) if varied else None
    if np.median(weights[weights > 0]) > 1.5 or weights.max() < 0.2:
        checks.warn(
            f"weights run up to {weights.max():.3g} and so are no transparencies; they were "
            "scaled to 1 in the clearest frames"
        )
        return relative_to_clear(weights, 0.1)
    return weights
