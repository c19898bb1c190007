"""Cubes as finite native float32, with the radii between which they hold data."""

from typing import Any

import numpy as np
from scipy import ndimage

from ..core import checks, memory
from ..core.geometry import half_size, radius_image, star_pixel

MIN_FRAMES = 5
MIN_SIDE = 11


def copy_frames(cube: Any) -> np.ndarray:
    """Return a float32 copy of the cube, NaN where it was masked."""
    array = checks.real_array("cube", cube)
    if array.ndim != 3:
        hint = "; run each wavelength of a 4-D cube alone" if array.ndim == 4 else ""
        raise ValueError(f"cube has shape {array.shape}; it must be 3-D (frames, y, x){hint}")
    if len(array) < MIN_FRAMES or min(array.shape[1:]) < MIN_SIDE:
        raise ValueError(
            f"cube has shape {array.shape}; it needs at least {MIN_FRAMES} frames of "
            f"{MIN_SIDE} x {MIN_SIDE} pixels"
        )
    memory.require(
        10 * array.size,
        f"A cube of shape {array.shape}",
        "crop the frames to a little beyond max_r, or bin them in time",
    )
    return np.ma.filled(array.astype(np.float32, order="C"), np.nan)


def usable_frames(frames: np.ndarray) -> np.ndarray:
    """Return the indices of the frames that are neither constant nor mostly missing."""
    counts = np.zeros(len(frames))
    for index, frame in enumerate(frames):
        values = frame[np.isfinite(frame)]
        counts[index] = values.size if values.size and values.min() < values.max() else 0
    blank = counts <= counts.max() / 2
    if np.count_nonzero(~blank) < MIN_FRAMES:
        raise ValueError(
            f"cube has {np.count_nonzero(blank)} blank frames (constant or mostly NaN) of "
            f"{len(frames)}; at least {MIN_FRAMES} must hold data"
        )
    if blank.any():
        checks.warn(
            f"dropped {np.count_nonzero(blank)} blank frame(s) of cube, at index "
            + ", ".join(map(str, np.flatnonzero(blank)))
        )
    return np.flatnonzero(~blank)


def mend(frames: np.ndarray) -> tuple[float, float]:
    """Zero the masked core and corners, repair other holes in place, and return the data's radii.

    Every pixel with ``inner <= r < outer`` holds data.
    """
    missing = ~np.isfinite(frames)
    empty = (missing.mean(axis=0) > 0.5) | ~frames.any(axis=0)
    radius = radius_image(frames.shape)
    # A dead row or column is no mask: keep what is three pixels thick, or at the edge or star.
    thick = ndimage.binary_opening(np.pad(empty, 2, constant_values=True), np.ones((3, 3)))
    empty &= ndimage.binary_dilation(thick[2:-2, 2:-2], iterations=2) | (radius < 3)
    regions, _ = ndimage.label(empty)
    x, y = star_pixel(frames.shape)
    rim = np.concatenate([regions[0], regions[-1], regions[:, 0], regions[:, -1]])
    core, corners = empty & (regions == regions[y, x]), empty & np.isin(regions, rim)

    inner = float(np.nextafter(radius[core].max(), np.inf)) if core.any() else 0.0
    outer = float(radius[corners].min(initial=half_size(frames.shape) + 1))
    if inner + 2 > outer:
        raise ValueError("cube has no complete ring of data: NaN or zeros reach from star to edge")

    masked = core | corners
    missing &= ~masked
    frames[:, masked] = 0
    if missing.any():
        checks.warn(f"repaired {np.count_nonzero(missing)} NaN or masked pixel(s) of cube locally")
        _repair(frames, missing, masked)
    return inner, outer


def fill_from_neighbours(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return `image` with each unknown pixel set to the mean of known neighbours, or else 0."""
    near = np.array([[0.2, 1, 0.2], [1, 0, 1], [0.2, 1, 0.2]])
    image = np.where(known, image, 0)
    weight = ndimage.correlate(known.astype(float), near)
    return np.where(known, image, ndimage.correlate(image, near) / np.maximum(weight, 0.2))


def _repair(frames: np.ndarray, missing: np.ndarray, masked: np.ndarray) -> None:
    # Speckles are sharp but nearly static, so only the departure from their mean is interpolated.
    frames[missing] = 0
    seen = np.count_nonzero(~missing, axis=0)
    static = frames.sum(axis=0, dtype=float) / np.maximum(seen, 1)
    static = fill_from_neighbours(static, (seen > 0) & ~masked)
    for frame, holes in zip(frames, missing, strict=True):
        if holes.any():
            frame[holes] = (static + fill_from_neighbours(frame - static, ~holes & ~masked))[holes]
