"""A scatter that outliers hardly change."""

from typing import Any

import numpy as np

SIGMA_PER_MEDIAN = 1.48  # of the sizes of a Gaussian's values


def robust_rms(values: np.ndarray, axis: int | None = None) -> Any:
    return SIGMA_PER_MEDIAN * np.median(np.abs(values), axis=axis)
