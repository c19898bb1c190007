"""The noise of a band's residuals."""

import math
from typing import NamedTuple

import numpy as np

# At equal variance, the Laplacian is the likelier law when mean |z| is under this value.
_LAPLACIAN_BELOW = (1 + math.log(math.pi)) / math.sqrt(8)
_FEW_PIXELS = 20


class Noise(NamedTuple):
    """Each frame's `mean` and `precision` (1/σ; 0 for a frame without noise), and the law."""

    mean: np.ndarray
    precision: np.ndarray
    laplacian: bool


def estimate_noise(residuals: np.ndarray, law: str, per_frame: bool) -> Noise:
    """Fit frames × pixels residuals with a "gaussian" or "laplacian" law, or the better one.

    Masked residuals are left out, and a frame with only a few others gets the noise of all.
    """
    axis, count = 1 if per_frame else None, len(residuals)
    mean = np.broadcast_to(np.ma.filled(residuals.mean(axis=axis), 0), count)
    sigma = np.broadcast_to(np.ma.filled(residuals.std(axis=axis), 0), count)
    if np.ma.is_masked(residuals):
        few = np.ma.count(residuals, axis=1) < _FEW_PIXELS
        mean = np.where(few, 0, mean).astype(residuals.dtype)
        sigma = np.where(few, np.ma.filled(residuals.std(), 0), sigma).astype(residuals.dtype)
    # A frame that equals one of its references leaves rounding errors, not noise.
    noisy = sigma > max(1e-4 * sigma.max(), 1e-12)
    precision = np.divide(1, sigma, out=np.zeros_like(sigma), where=noisy)
    if law != "auto" or not noisy.any():
        return Noise(mean, precision, law == "laplacian")
    deviation = np.ma.filled(np.abs(residuals - mean[:, None]).mean(axis=1), 0) * precision
    return Noise(mean, precision, bool(deviation[noisy].mean() < _LAPLACIAN_BELOW))
