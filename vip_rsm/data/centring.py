"""A check that the star is where it is assumed to be."""

import numpy as np
from scipy import ndimage

from ..core import checks
from ..core.geometry import central_square, half_size, radius_image, star_pixel
from ..core.resampling import convolved
from .grid import extended

# The correlation of a pattern with itself turned over, above which its centre is known.
SYMMETRIC_SPECKLES, SYMMETRIC_HALO = 0.6, 0.9
HALF_PIXEL_TOLERANCE = 0.2


def check_central(mean: np.ndarray, fwhm: float, centre: tuple[int, int]) -> None:
    """Warn if the mean frame, NaN where missing, is plainly symmetric about another point.

    A halo may be lopsided by a fraction of a FWHM, so smaller offsets pass, but for the half
    pixel by which conventions differ in even frames.
    """
    if (offset := symmetry_centre(mean, fwhm)) is None:
        return
    # Cropped frames are odd, whatever the caller's were.
    even = centre != star_pixel(mean.shape) or mean.shape[0] % 2 == mean.shape[1] % 2 == 0
    between_pixels = even and np.abs(offset + 0.5).max() < HALF_PIXEL_TOLERANCE
    if between_pixels or np.hypot(*offset) > max(1, fwhm / 4):
        x, y = offset + centre
        checks.warn(
            f"cube is symmetric about (x, y) = ({x:.1f}, {y:.1f}), and not about its central pixel "
            f"{centre}; give star_xy, or positions will be wrong"
        )


def symmetry_centre(mean: np.ndarray, fwhm: float) -> np.ndarray | None:
    """Return the ``(x, y)``, from the central pixel, of the star's point of symmetry."""
    mean = central_square(mean, min(half_size(mean.shape), round(8 * fwhm)))
    known = np.isfinite(mean)
    image = extended(mean, known)
    pattern = ndimage.gaussian_filter(image, fwhm / 5) - ndimage.gaussian_filter(image, fwhm / 2)
    # The rim of a mask says nothing of the star.
    pattern *= ndimage.binary_erosion(known, iterations=round(fwhm))
    speckles = pattern / np.sqrt(ndimage.gaussian_filter(pattern**2, fwhm) + 1e-300)
    offset = _centre(speckles, fwhm, SYMMETRIC_SPECKLES)
    return _centre(pattern, fwhm, SYMMETRIC_HALO) if offset is None else offset


def _centre(pattern: np.ndarray, fwhm: float, least: float) -> np.ndarray | None:
    turned = convolved(pattern, pattern, whole=True) / max(np.sum(pattern**2), 1e-300)
    row, column = np.unravel_index(turned.argmax(), turned.shape)
    # Further out than a FWHM, it may be the symmetry of a bright companion.
    if turned[row, column] < least or radius_image(turned.shape)[row, column] > 2 * fwhm:
        return None
    lines = np.array([turned[row, column - 1 : column + 2], turned[row - 1 : row + 2, column]])
    vertex = (lines[:, 0] - lines[:, 2]) / (2 * np.diff(lines, 2)[:, 0])
    return (np.array([column, row]) + vertex - len(turned) // 2) / 2
