"""The noise of a band's residuals."""

import math
from typing import NamedTuple

import numpy as np

# At equal variance, the Laplacian is the likelier law when mean |z| is under this value.
_LAPLACIAN_BELOW = (1 + math.log(math.pi)) / math.sqrt(8)


class Noise(NamedTuple):
    """Each frame's `mean` and `precision` (1/σ; 0 for a frame without noise), and the law."""

    mean: np.ndarray
    precision: np.ndarray
    laplacian: bool


def estimate_noise(residuals: np.ndarray, law: str, per_frame: bool) -> Noise:
    """Fit frames × pixels residuals with a "gaussian" or "laplacian" law, or the better one."""
    axis = 1 if per_frame else None
    mean = np.broadcast_to(residuals.mean(axis=axis), len(residuals))
    sigma = np.broadcast_to(residuals.std(axis=axis), len(residuals))
    # A frame that equals one of its references leaves rounding errors, not noise.
    noisy = sigma > max(1e-4 * sigma.max(), 1e-12)
    precision = np.divide(1, sigma, out=np.zeros_like(sigma), where=noisy)
    if law != "auto" or not noisy.any():
        return Noise(mean, precision, law == "laplacian")
    deviation = np.abs(residuals - mean[:, None]).mean(axis=1) * precision
    return Noise(mean, precision, bool(deviation[noisy].mean() < _LAPLACIAN_BELOW))
