"""The separate peaks of a map."""

import numpy as np
from scipy import ndimage

RINGS = 0.25  # diffraction rings stay under RINGS / (r / FWHM)³ of their source


def find_peaks(
    image: np.ndarray, separation: float, threshold: float = 0, most: int | None = None
) -> np.ndarray:
    """Return the ``(x, y)`` of local maxima above `threshold`: the `most` highest, in order.

    A maximum closer than `separation` to a higher peak is part of that peak.

    >>> image = np.zeros((9, 9))
    >>> image[1, 2], image[1, 4], image[7, 7] = 3, 2, 1
    >>> find_peaks(image, separation=3).tolist()
    [[2, 1], [7, 7]]
    """
    is_maximum = image > threshold
    for window in ndimage.find_objects(is_maximum.view(np.int8)):
        around = tuple(slice(max(each.start - 1, 0), each.stop + 1) for each in window)
        is_maximum[around] &= image[around] == ndimage.maximum_filter(image[around], 3)
    positions = np.argwhere(is_maximum)[np.argsort(-image[is_maximum], kind="stable"), ::-1]
    free = np.ones(len(positions), bool)
    kept: list[int] = []
    for index, position in enumerate(positions):
        if free[index] and len(kept) != most:
            kept.append(index)
            free[index + 1 :] &= np.hypot(*(positions[index + 1 :] - position).T) >= separation
    return positions[kept]


def in_wings(peaks: np.ndarray, fluxes: np.ndarray, sure: np.ndarray, fwhm: float) -> np.ndarray:
    """Say which peaks may be no more than the diffraction rings of one of the `sure` ones."""
    distances = np.linalg.norm(peaks[:, None] - peaks[sure], axis=2) / fwhm
    rings = RINGS * fluxes[sure] / np.maximum(distances, 1) ** 3
    return (fluxes[:, None] < rings).any(axis=1)
