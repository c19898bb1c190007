"""Frames in which the star has moved, and where it is in each."""

import math

import numpy as np
from scipy import fft, ndimage

from ...core.geometry import central_square, distance_image, half_size, radius_image, star_pixel
from ..grid import Grid, extended, recentred
from .references import ALIKE, FOUND, Speckles, mended

MOVED = 0.03  # FWHM: the rms shift from which the frames are worth resampling
SIGMAS = 3.0  # by which it must exceed its error
LINEAR = 0.085  # FWHM, beyond which its error is no longer measured fairly
OUTSHONE = 20.0  # times the speckles opposite it, from which a companion rules the frames
WORSE = 0.02  # by which the agreement in a quadrant may fall by chance
SECTORS = 5  # that each measure the shifts, so that a companion in one or two does not count
REACH = 8  # FWHM of radius in which they do


def realigned(
    frames: np.ndarray, centred: np.ndarray, star: np.ndarray, fwhm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `frames` centred better than on one `star`, if they can be, and their shifts."""
    shifts, (moved, error) = np.zeros((len(frames), 2)), _motion(centred, fwhm)
    suspect = moved > max(MOVED * fwhm, min(SIGMAS * error, LINEAR * fwhm)) or _jumps(centred, fwhm)
    if not suspect or _outshone(centred, fwhm):
        return centred, shifts
    found = star_positions(frames, star + shifts, fwhm)
    found += star - np.median(found, axis=0)
    better = recentred(frames, found, centred.shape[1:])
    # From the ground speckles change, which looks like a small shift.
    moved, error = np.sqrt(found.var(axis=0).sum()), _motion(better, fwhm)[1]
    gains = _agreement(better, fwhm) - _agreement(centred, fwhm)
    # Frames that follow a bright companion agree better around it, and worse opposite.
    lopsided = gains[1:].min() < -WORSE
    if moved < max(MOVED * fwhm, SIGMAS * error) or gains[0] <= 0 or lopsided:
        return centred, shifts
    return better, found - star


def _jumps(frames: np.ndarray, fwhm: float) -> bool:
    """Say whether some frames are more like each other after a shift of whole pixels."""
    some = _middle(frames[np.unique(np.linspace(0, len(frames) - 1, 3).astype(int))], fwhm)
    spectra = fft.rfft2(_signs(some, fwhm))
    overlaps = fft.irfft2(spectra[1:] * spectra[:-1].conj(), some.shape[1:]) / some[0].size
    return bool((overlaps.max(axis=(1, 2)) > overlaps[:, 0, 0].clip(0) + ALIKE).any())


def _agreement(frames: np.ndarray, fwhm: float) -> np.ndarray:
    """Return how well the frames line up, by signs alone: in all, and then in each quadrant."""
    frames = _middle(frames, fwhm)
    squares, known = _signs(frames, fwhm).mean(axis=0) ** 2, np.isfinite(frames).all(axis=0)
    y, x = np.indices(known.shape) > len(known) // 2
    parts = known, *(known & (2 * y + x == each) for each in range(4))
    return np.array([squares[each].mean() if each.any() else 0 for each in parts])


def _outshone(frames: np.ndarray, fwhm: float) -> bool:
    """Say whether a companion is so bright that the frames would be aligned on it."""
    frame = frames[len(frames) // 2]
    fine = np.abs(_fine(extended(frame, np.isfinite(frame)), fwhm))
    # Without a coronagraph, the star's own core may be brighter still.
    fine *= radius_image(fine.shape) >= fwhm
    top = np.unravel_index(fine.argmax(), fine.shape)
    # Whatever the star has on one side, it has about as brightly on the other.
    opposite = np.subtract(2 * np.array(star_pixel(fine.shape)), top[::-1])
    near = distance_image(fine.shape, *opposite) < 1.5 * fwhm
    return bool(fine[top] > OUTSHONE * fine[near].max(initial=0))


def _middle(frames: np.ndarray, fwhm: float) -> np.ndarray:
    return central_square(frames, min(half_size(frames.shape), round(REACH * fwhm)))


def _signs(frames: np.ndarray, fwhm: float) -> np.ndarray:
    return np.sign([_fine(extended(e, np.isfinite(e)), fwhm) for e in frames], dtype=np.float32)


def _fine(image: np.ndarray, fwhm: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, fwhm / 6) - ndimage.gaussian_filter(image, fwhm / 2)


def _motion(frames: np.ndarray, fwhm: float) -> tuple[float, float]:
    """Return the rms shift of centred frames, which are NaN where missing, and its error."""
    frames = _middle(frames, fwhm)
    known = np.isfinite(frames).all(axis=0)
    inside = ndimage.binary_erosion(known, iterations=math.ceil(fwhm))
    if len(frames) < 2 or not inside.any():
        return 0.0, math.inf
    mean = extended(frames.mean(axis=0, dtype=float), known)

    pattern = _fine(mean, fwhm)
    power = ndimage.gaussian_filter(pattern**2, fwhm)
    weights = inside / (power + power.mean() / 50 + 1e-300)
    # Each frame is the mean times a brightness, plus its slopes times a shift.
    probes = np.array([_fine(each * weights, fwhm) for each in (pattern, *np.gradient(pattern))])
    terms = np.array([mean, *np.gradient(mean)]).reshape(3, -1)
    # Opposite speckles change alike, which cancels in a sector that holds both.
    y, x = np.indices(mean.shape) - len(mean) // 2
    sectors = (np.arctan2(y, x) / np.pi % 1 * SECTORS).astype(int)
    masks = (inside & (sectors == np.unique(sectors[inside])[:, None, None]))[:, None]
    probes = masks * (
        probes - (probes * masks).sum((2, 3), keepdims=True) / masks.sum((2, 3), keepdims=True)
    )
    probes = probes.reshape(len(masks), 3, -1)
    solving = (np.linalg.pinv(probes @ terms.T) @ probes).astype(np.float32)
    found = solving @ np.where(known, frames, 0).reshape(len(frames), -1).T
    brightness = np.median(found, axis=0)[0]
    shifts = found[:, 1:, brightness > 0.25] / brightness[brightness > 0.25]
    common = np.median(shifts, axis=0)
    error = 1.85 * np.median(np.abs(shifts - common), axis=0) / math.sqrt(len(found))
    return math.sqrt(np.sum(common**2) / len(frames)), math.sqrt(np.sum(error**2) / len(frames))


def star_positions(cube: np.ndarray, stars: np.ndarray, fwhm: float) -> np.ndarray:
    """Correct each frame's ``(x, y)`` so that their speckles line up; the mean stays as it is.

    A frame that is far off stays so, as its star has probably left the coronagraph.
    """
    frames = mended(cube)
    grid, found = Grid.around(cube.shape, stars), stars.copy()
    sure = np.array([np.isfinite(frames).sum(axis=(1, 2)).argmax()])
    # One frame is a rough template, as speckles change; the mean of those like it is a better one.
    for least in (ALIKE, FOUND):
        centred = np.ma.masked_invalid(recentred(frames[sure], found[sure], grid.working_shape))
        speckles = Speckles(centred.mean(axis=0).filled(np.nan), grid, fwhm)
        likeness, rough = speckles.match_near(frames, np.rint(grid.star_xy))
        if len(sure := np.flatnonzero(likeness > least)) < 2:
            return stars
        found = stars.copy()
        found[sure] = [speckles.refined(frames[index], rough[index]) for index in sure]
        found[sure] -= (found - stars)[sure].mean(axis=0)
    return found
