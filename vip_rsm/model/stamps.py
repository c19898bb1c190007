"""Kernels that put the PSF into frames at any sub-pixel place, and read frames against it.

`phases` is `Stamps.phases`. Places `x` and `y` are (frame, moment), in pixels from the star; a
smeared source is the mean of its moments.
"""

import numpy as np

from ..core.compiled import inlined, kernel


def draw(
    phases: np.ndarray, x: np.ndarray, y: np.ndarray, fluxes: np.ndarray, margin: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of stamps, with room for a trail of `margin`, and their corners.

    The places are (frame, source, moment) here, and the images (frame × source, y, x).
    """
    images = np.zeros((fluxes.size, *[phases.shape[2] + 2 * margin] * 2), np.float32)
    firsts, steps, pasts = _located(phases, x.reshape(len(images), -1), y.reshape(len(images), -1))
    corners = firsts[:, x.shape[2] // 2] - margin
    _draw(phases, firsts - corners[:, None], steps, pasts, fluxes.astype("f4").ravel(), images)
    return images, corners


def read(frames: np.ndarray, phases: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return (3, frame, moment): the overlaps with a stamp's slopes in x and y, and with it."""
    firsts, steps, pasts = _located(phases, x, y)
    firsts += np.array(frames.shape[1:]) // 2
    overlaps, patch = np.empty((4, *x.shape), np.float32), np.empty(phases[0, 0].size, np.float32)
    table = phases.reshape(*phases.shape[:2], -1)
    _read(
        np.require(frames, np.float32, ["C", "W"]),
        table,
        phases.shape[2],
        firsts,
        steps,
        patch,
        overlaps,
    )
    (a, b, c, d), up, right = overlaps.astype(float), pasts[..., 0], pasts[..., 1]
    by_x, by_y = a - b + up * (c - d - a + b), a - c + right * (b - d - a + c)
    value = a + right * (b - a) - up * by_y
    return np.array([(len(phases) - 1) * by_x, (len(phases) - 1) * by_y, value])


def _located(phases: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each stamp's first pixel, its phase, and how far it is past that; y before x."""
    places = np.stack([y, x], axis=-1)
    whole = np.ceil(places)
    fine = (whole - places) * (len(phases) - 1)
    steps = np.minimum(fine.astype(np.uint32), len(phases) - 2)
    return whole.astype(int) - phases.shape[2] // 2, steps, (fine - steps).astype(np.float32)


@kernel
def _draw(
    phases: np.ndarray,
    firsts: np.ndarray,
    steps: np.ndarray,
    pasts: np.ndarray,
    fluxes: np.ndarray,
    images: np.ndarray,
) -> None:
    for image in range(len(firsts)):
        for moment in range(firsts.shape[1]):
            i, j, flux = steps[image, moment, 0], steps[image, moment, 1], fluxes[image]
            up, right = pasts[image, moment, 0], pasts[image, moment, 1]
            top, left = firsts[image, moment, 0], firsts[image, moment, 1]
            for row in range(phases.shape[2]):
                for k in range(phases.shape[2]):
                    a, b = phases[i, j, row, k], phases[i, j + 1, row, k]
                    c, d = phases[i + 1, j, row, k], phases[i + 1, j + 1, row, k]
                    below, above = a + right * (b - a), c + right * (d - c)
                    value = flux * (below + up * (above - below))
                    images[image, top + row, np.uint64(left + k)] += value


@kernel
def paste(frames: np.ndarray, known: np.ndarray, images: np.ndarray, corners: np.ndarray) -> None:
    """Add what `draw` returns to the `known` pixels of frames, in place."""
    (count, height, width), side = frames.shape, images.shape[1]
    for image in range(len(images)):
        frame = image * count // len(images)
        top, left = corners[image, 0] + height // 2, corners[image, 1] + width // 2
        (low, high), (first, last) = _within(top, side, height), _within(left, side, width)
        for row in range(low, high):
            for k in range(last - first):
                y, x = np.uint64(top + row), np.uint64(left + first + k)
                value = images[image, row, np.uint64(first + k)]
                frames[frame, y, x] += value if known[y, x] else np.float32(0)


@kernel
def _read(
    frames: np.ndarray,
    table: np.ndarray,
    side: int,
    firsts: np.ndarray,
    steps: np.ndarray,
    patch: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """Fill in the overlaps with the four stamps around each phase."""
    count, height, width = frames.shape
    for frame in range(count):
        for moment in range(firsts.shape[1]):
            top, left = firsts[frame, moment, 0], firsts[frame, moment, 1]
            (low, high), (first, last) = _within(top, side, height), _within(left, side, width)
            for k in range(len(patch) * (high - low < side or last - first < side)):
                patch[k] = 0
            for row in range(low, high):
                for k in range(last - first):
                    value = frames[frame, np.uint64(top + row), np.uint64(left + first + k)]
                    patch[np.uint64(row * side + first + k)] = value
            i, j = steps[frame, moment, 0], steps[frame, moment, 1]
            a = b = c = d = np.float32(0)
            for k in range(len(patch)):
                a, b = a + patch[k] * table[i, j, k], b + patch[k] * table[i, j + 1, k]
                c, d = c + patch[k] * table[i + 1, j, k], d + patch[k] * table[i + 1, j + 1, k]
            overlaps[0, frame, moment], overlaps[1, frame, moment] = a, b
            overlaps[2, frame, moment], overlaps[3, frame, moment] = c, d


@inlined
def _within(start: int, side: int, length: int) -> tuple[int, int]:
    """Return the pixels of a stamp, along one axis, that lie in the frame."""
    return -start * (start < 0), side - (start + side - length) * (start + side > length)
