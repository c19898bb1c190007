"""The separate peaks of a map."""

import numpy as np
from scipy import ndimage


def find_peaks(image: np.ndarray, separation: float, threshold: float = 0) -> np.ndarray:
    """Return the ``(x, y)`` of local maxima above `threshold`, highest first.

    A maximum closer than `separation` to a higher peak is part of that peak.

    >>> image = np.zeros((9, 9))
    >>> image[1, 2], image[1, 4], image[7, 7] = 3, 2, 1
    >>> find_peaks(image, separation=3).tolist()
    [[2, 1], [7, 7]]
    """
    is_maximum = (image == ndimage.maximum_filter(image, 3)) & (image > threshold)
    positions = np.argwhere(is_maximum)[np.argsort(-image[is_maximum], kind="stable"), ::-1]
    free = np.ones(len(positions), bool)
    for index, position in enumerate(positions):
        if free[index]:
            free[index + 1 :] &= np.hypot(*(positions[index + 1 :] - position).T) >= separation
    return positions[free]
