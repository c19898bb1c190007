"""The one derotation, for residuals and templates alike: only wanted pixels are interpolated."""

import math

import numpy as np

from .compiled import kernel
from .geometry import Annulus

TAPS = 4  # per axis
TAP_REACH = TAPS / math.sqrt(2)


@kernel
def _cubic_weights(fraction: float) -> tuple[float, float, float, float]:
    """Cubic convolution with a = -3/4, which keeps more of the pixel noise than a = -1/2."""
    rest = 1 - fraction
    return (
        -0.75 * fraction * rest * rest,
        (1.25 * fraction - 2.25) * fraction * fraction + 1,
        (1.25 * rest - 2.25) * rest * rest + 1,
        -0.75 * rest * fraction * fraction,
    )


@kernel
def _find_taps(
    lookup: np.ndarray,
    angle: float,
    dx: np.ndarray,
    dy: np.ndarray,
    ranks: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Fill in the frame's pixels, and their weights, behind each derotated pixel."""
    cosine, sine = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    star = len(lookup) // 2
    for pixel in range(len(dx)):
        x = star + cosine * dx[pixel] + sine * dy[pixel]
        y = star - sine * dx[pixel] + cosine * dy[pixel]
        along_x, along_y = _cubic_weights(x - int(x)), _cubic_weights(y - int(y))
        for row in range(TAPS):
            for column in range(TAPS):
                rank = lookup[np.uint32(int(y) - 1 + row), np.uint32(int(x) - 1 + column)]
                ranks[pixel, row * TAPS + column] = max(rank, 0)
                weights[pixel, row * TAPS + column] = (rank >= 0) * along_y[row] * along_x[column]


@kernel
def derotate_picks(
    images: np.ndarray,
    lookup: np.ndarray,
    angles: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    picks: np.ndarray,
) -> np.ndarray:
    """Derotate ``images[frame, image]`` at the pixels ``picks[:, image]`` of `dx`, `dy`.

    `lookup` places the images' values on the frame, which is 0 elsewhere. A pick of -1 gives 0.
    The result has the axes (frame, pick, image).
    """
    derotated = np.zeros((len(angles), picks.shape[0], picks.shape[1]), np.float32)
    ranks = np.empty((len(dx), TAPS * TAPS), np.uint32)
    weights = np.empty((len(dx), TAPS * TAPS), np.float32)
    for frame in range(len(angles)):
        _find_taps(lookup, angles[frame], dx, dy, ranks, weights)
        for image in range(picks.shape[1]):
            values = images[frame, image]
            for pick in range(picks.shape[0]):
                pixel = picks[pick, image]
                if pixel >= 0:
                    total = np.float32(0)
                    for tap in range(TAPS * TAPS):
                        total += weights[pixel, tap] * values[ranks[pixel, tap]]
                    derotated[frame, pick, image] = total
    return derotated


def derotate(
    values: np.ndarray, pixels: Annulus, angles: np.ndarray, wanted: Annulus
) -> np.ndarray:
    """Derotate frames given on `pixels`, and return them on the `wanted` ones among those."""
    images = np.ascontiguousarray(values[:, None], np.float32)
    picks = np.arange(len(wanted))[:, None]
    return derotate_picks(images, pixels.lookup(), angles, wanted.dx, wanted.dy, picks)[:, :, 0]
