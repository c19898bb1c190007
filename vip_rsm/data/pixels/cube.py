"""Frames as native float32, with their small holes repaired and their large ones NaN."""

import numpy as np
from scipy import ndimage

from ...core import checks, memory
from ...core.checks import listed
from ...core.geometry import distance_image
from .defects import constant_pixels, mask_of, saturated_pixels, thick
from .outliers import reject_outliers

MIN_FRAMES = 5
MIN_SIDE = 11


def require_size(shape: tuple[int, ...], least: int = MIN_FRAMES) -> None:
    if min(shape[1:]) < MIN_SIDE or shape[0] < least:
        raise ValueError(
            f"cube has shape {shape}; it needs at least {least} frames of "
            f"{MIN_SIDE} x {MIN_SIDE} pixels"
        )


def copy_frames(cube: np.ndarray) -> np.ndarray:
    """Return a float32 copy of the cube, NaN where it was masked or infinite."""
    require_size(cube.shape, 1)
    memory.require(
        12 * cube.size,
        f"A cube of shape {cube.shape}",
        "crop the frames to a little beyond max_r, or bin them in time",
    )
    frames = np.ma.filled(cube.astype(np.float32, order="C"), np.nan)
    if (infinite := mask_of(frames, np.isinf)).any():
        np.copyto(frames, np.nan, where=infinite)
    return frames


def usable_frames(frames: np.ndarray, least: int = MIN_FRAMES) -> np.ndarray:
    """Return the indices of the frames that are neither constant nor mostly missing."""
    counts = np.zeros(len(frames))
    for index, frame in enumerate(frames):
        varied = np.fmin.reduce(frame, None) < np.fmax.reduce(frame, None)
        counts[index] = varied * np.count_nonzero(np.isfinite(frame))
    blank = counts <= counts.max() / 4
    if np.count_nonzero(~blank) < least:
        raise ValueError(
            f"cube has {np.count_nonzero(blank)} blank frames (constant or mostly NaN) of "
            f"{len(frames)}; at least {least} must hold data"
        )
    if blank.any():
        checks.warn(
            f"dropped {np.count_nonzero(blank)} blank frame(s) of cube, at index "
            + listed(np.flatnonzero(blank))
        )
    return np.flatnonzero(~blank)


def mend(frames: np.ndarray, star_xy: tuple[float, float], fwhm: float) -> str:
    """Repair thin holes in place, and make NaN of every wider region without data.

    Return what is wrong with those regions, in a word or two.
    """
    radius = distance_image(frames.shape, *star_xy)
    missing, constant, causes = mask_of(frames, np.isnan), constant_pixels(frames), []
    # Zeros are a pipeline's way to mask, which needs no warning.
    zeroed = mask_of(frames, lambda each: each == 0) & constant if constant.any() else constant
    middle = radius < 3
    middle[middle] = ~frames[:, middle].any(axis=0)
    zeroed = zeroed | middle
    saturated = saturated_pixels(frames, radius, fwhm) & ~zeroed
    if saturated.any():
        # A pixel that is often clipped is in range only when it is dim, which is no fair sample.
        saturated |= ndimage.binary_fill_holes(saturated.mean(axis=0) > 0.1)
    for cause, mask in (("saturated", saturated), ("constant", constant & ~zeroed & ~saturated)):
        if (anywhere := mask.any(axis=0)).any():
            causes.append(cause)
            checks.warn(
                f"cube has {np.count_nonzero(anywhere)} {cause} pixel(s), from r = "
                f"{radius[anywhere].min():.0f} to {radius[anywhere].max():.0f}, which are treated "
                "as missing"
            )
    missing = missing | constant | zeroed | saturated
    if missing.any():
        wide = wide_regions(missing) | (missing.all(axis=0) & (radius < 3)) | saturated
        if (holes := missing & ~wide).any():
            holes = np.broadcast_to(holes, frames.shape)
            checks.warn(
                f"repaired {np.count_nonzero(holes)} NaN or masked pixel(s) of cube locally"
            )
            repair(frames, holes, wide)
        if (passing := (wide & ~saturated & ~wide.all(axis=0)).any(axis=(1, 2))).any():
            checks.warn(
                f"cube has regions without data in {np.count_nonzero(passing)} frame(s), which "
                "get no weight there"
            )
        np.copyto(frames, np.nan, where=wide)
    return " or ".join(causes) or "missing"


def mend_outliers(name: str, frames: np.ndarray, star_xy: tuple[float, float], fwhm: float) -> int:
    """Replace them in place, and return their number. A few are no news: all frames have some."""
    count, spoiled = reject_outliers(frames, star_xy, fwhm)
    if spoiled:
        checks.warn(
            f"rejected {count} pixel(s) of {name} as cosmic rays or as hot or dead, and replaced "
            "them from their neighbours and the other frames"
        )
    return count


def wide_regions(missing: np.ndarray) -> np.ndarray:
    wide = np.empty_like(missing)
    for index, mask in enumerate(missing):
        same = index and np.array_equal(mask, missing[index - 1])
        wide[index] = wide[index - 1] if same else thick(mask)
    return wide


def fill_from_neighbours(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return `image` with each unknown pixel set to the mean of known neighbours, or else 0."""
    near = np.array([[0.2, 1, 0.2], [1, 0, 1], [0.2, 1, 0.2]])
    image = np.where(known, image, 0)
    weight = ndimage.correlate(known.astype(float), near)
    return np.where(known, image, ndimage.correlate(image, near) / np.maximum(weight, 0.2))


def repair(frames: np.ndarray, holes: np.ndarray, wide: np.ndarray) -> None:
    # Speckles are sharp but nearly static, so only the departure from their mean is interpolated.
    known = ~(holes | wide)
    frames[~known] = 0
    seen = np.count_nonzero(known, axis=0)
    static = fill_from_neighbours(frames.sum(axis=0, dtype=float) / np.maximum(seen, 1), seen > 0)
    for frame, lost, usable in zip(frames, holes, known, strict=True):
        if lost.any():
            frame[lost] = (static + fill_from_neighbours(frame - static, usable))[lost]
