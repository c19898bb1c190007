"""Pixels that hold a number but no measurement: saturated, constant or zeroed ones.

A mask that is the same in all frames has only one, so that a large cube costs few passes.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import ndimage

_SQUARE = np.ones((3, 3), bool)


def thick(mask: np.ndarray) -> np.ndarray:
    """Return the parts of a mask that are three pixels thick, or lie along the edge.

    The rest, dead pixels, rows and columns, can be interpolated.
    """
    core = ndimage.binary_opening(np.pad(mask, 2, constant_values=True), _SQUARE)[2:-2, 2:-2]
    return mask & ndimage.binary_dilation(core, iterations=2)


def mask_of(frames: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return ``test(frames)``, with one frame if all have the same."""
    first = test(frames[:1])
    return first if all(np.array_equal(test(each), first[0]) for each in frames) else test(frames)


def mean_and_counts(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's mean without NaN, or else 0, and the number of its values."""
    total, counts = frames.sum(axis=0, dtype=float), np.full(frames.shape[1:], len(frames))
    lacking = frames[:, (some := np.isnan(total))]
    total[some], counts[some] = np.nansum(lacking, 0, float), np.isfinite(lacking).sum(axis=0)
    return total / np.maximum(counts, 1), counts


def saturated_pixels(frames: np.ndarray, radius: np.ndarray, fwhm: float) -> np.ndarray:
    """Return a mask of the values that the detector clipped; `radius` is from the star."""
    tops = np.fmax.reduce(frames, axis=(1, 2))
    # Whole counts tie by chance too, but only a ceiling gathers more than the values under it.
    clipped = np.zeros(len(frames), bool)
    ties = np.array([np.count_nonzero(each == top) for each, top in zip(frames, tops, strict=True)])
    for index in np.flatnonzero(ties >= (4 if np.count_nonzero(ties >= 4) > 2 else 8)):
        clipped[index] = _piled_up(frames[index])
    highest = tops == tops.max()
    if highest.sum() > len(frames) / 2 and len(frames) > 2:
        at_top = (frames[highest] == tops.max()).any(axis=0)
        clipped |= highest & _piled_up(frames[:, at_top][highest])
    plateau = _still_plateau(frames, fwhm)
    around_star = (radius[plateau] < 2 * fwhm).any()  # and not the track of a bright companion
    ceilings = frames == np.where(clipped, tops, np.nan)[:, None, None] if clipped.any() else False
    return ceilings | (plateau & around_star)[None]


def constant_pixels(frames: np.ndarray) -> np.ndarray:
    """Return a mask of regions with one value throughout a frame's patch, or throughout time."""
    pairs = len(frames) - 1
    repeats = np.zeros(frames.shape[1:], np.min_scalar_type(pairs))
    for before, after in pairwise(frames):
        repeats += (before == after).view(np.uint8)
    # A few lost frames may differ, unless values repeat anyway, as they do with very few photons.
    still = (repeats > 0.75 * pairs) & (pairs >= 2)
    if np.mean(~still & (repeats > 0.4 * pairs)) > 0.1:
        still = repeats == pairs
    regions = thick(still) if still.any() else still
    # In a few frames of whole counts, a corner pixel repeats by chance.
    constant = (regions := regions & (regions.sum() > 3))[None]
    for index, frame in enumerate(frames):
        if (patches := _flat_patches(frame, regions)) is not None:
            constant = constant.repeat(len(frames), 0) if len(constant) == 1 else constant
            constant[index] |= patches
    # Where most of the field never changes, the frames are a noiseless model and not broken.
    noiseless = np.mean(still[:, 1:] & (frames[0, :, 1:] != frames[0, :, :-1])) > 0.5
    return constant & (frames == 0) if noiseless else constant


def _flat_patches(frame: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """Return the mask of a frame's patches of one value, if it has any that are not `known`."""
    same_right = frame[:, 1:] == frame[:, :-1]
    if not (runs := same_right[:, 1:] & same_right[:, :-1]).any():
        return None
    same_below = frame[1:, 1:-1] == frame[:-1, 1:-1]
    flat = runs[2:] & runs[1:-1] & runs[:-2] & same_below[1:] & same_below[:-1]
    if not (flat := flat & ~known[1:-1, 1:-1]).any():
        return None
    patches = ndimage.binary_dilation(np.pad(flat, 1), _SQUARE)
    # With very few photons, neighbours are equal all over the frame.
    if not (elsewhere := same_right[~patches[:, 1:]]).size or elsewhere.mean() >= 0.2:
        return None
    found = np.zeros(frame.shape, bool)
    for value in np.unique(frame[patches]):
        equal = frame == value
        found |= equal & ndimage.binary_dilation(patches & equal, iterations=2)
    return found


def _piled_up(values: np.ndarray) -> bool:
    counts = np.unique(values[np.isfinite(values)], return_counts=True)[1]
    return bool(counts[-1] >= 4 * counts[-4:-1].max(initial=1))


def _still_plateau(frames: np.ndarray, fwhm: float) -> np.ndarray:
    """Find a clipped core that flat-fielding or recentring has made uneven.

    Light is noisier where it is brighter, so a wide top that is quieter than its flanks is none.
    """
    sample = frames[:: -(-len(frames) // 32)]
    mean, counts = mean_and_counts(sample)
    height, whole = mean - np.median(mean), counts == len(sample)
    level = ndimage.uniform_filter(height, 3).max()
    top, flank = (height > 0.8 * level) & whole, (np.abs(height - level / 2) < level / 4) & whole
    if min(top.sum(), flank.sum()) < max(9, fwhm**2 / 2) or len(sample) < 3:
        return np.zeros(mean.shape, bool)
    on_top, on_flank = (
        np.median(np.abs(np.diff(sample[:, part], axis=0)), axis=0) for part in (top, flank)
    )
    top[top] = on_top < 0.25 * np.median(on_flank)
    top = ndimage.binary_opening(top, _SQUARE)
    return ndimage.binary_dilation(top) if top.sum() >= fwhm**2 / 2 else np.zeros_like(top)
