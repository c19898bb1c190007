"""The inverse of the covariance within a frame, taken as the same all round each ring."""

import math

import numpy as np
from scipy import fft, ndimage

from .disc import Disc

POOLING = 0.8  # σ over harmonics of one parity; speckles have a point symmetry
FEW_FRAMES = 5  # under which more harmonics are pooled
TAPER = 1.75  # FWHM: σ of the Gaussian that limits the covariance in radius
SHRINKAGE = 0.07  # of the largest variance of any harmonic at that radius
MOST_FRAMES = 256  # that measure the covariance
CHUNK = 1 << 24  # polar values at a time


def solve(disc: Disc, values: np.ndarray) -> None:
    """Multiply (pixel, frame) `values` in place by C⁻¹, C being their covariance between radii."""
    radii, n_frames = disc.polar_radii, values.shape[1]
    step = max(1, CHUNK // (len(radii) * disc.n_azimuths))
    chunks = [slice(first, first + step) for first in range(0, n_frames, step)]
    if len(chunks) == 1 and n_frames <= MOST_FRAMES:
        parts = _harmonics(disc, values)
        values[:] = _pixels(disc, _inverse(disc, parts @ parts.mT, n_frames) @ parts)
        return
    sample = np.unique(np.linspace(0, n_frames - 1, MOST_FRAMES).round().astype(int))
    pieces = np.array_split(sample, math.ceil(len(sample) / step))
    squares = sum(parts @ parts.mT for parts in (_harmonics(disc, values[:, p]) for p in pieces))
    inverse = _inverse(disc, np.asarray(squares), len(sample))
    for chunk in chunks:
        values[:, chunk] = _pixels(disc, inverse @ _harmonics(disc, values[:, chunk]))


def _harmonics(disc: Disc, values: np.ndarray) -> np.ndarray:
    """Return (harmonic, radius, real and imaginary part of each frame)."""
    polar = (disc.to_polar @ values).reshape(len(disc.polar_radii), disc.n_azimuths, -1)
    spectra = fft.rfft(polar, axis=1, norm="ortho")
    return np.ascontiguousarray(spectra.swapaxes(0, 1)).view(np.float32)


def _pixels(disc: Disc, parts: np.ndarray) -> np.ndarray:
    spectra = parts.view(np.complex64).swapaxes(0, 1)
    polar = fft.irfft(spectra, disc.n_azimuths, axis=1, norm="ortho")
    return disc.from_polar @ polar.reshape(-1, polar.shape[2])


def _inverse(disc: Disc, squares: np.ndarray, n_frames: int) -> np.ndarray:
    radii, covariances = disc.polar_radii, squares / n_frames
    pooling = POOLING * max(1, (FEW_FRAMES / n_frames) ** 2)
    for parity in (0, 1):
        covariances[parity::2] = ndimage.gaussian_filter1d(
            covariances[parity::2], pooling, axis=0, mode="nearest"
        )
    covariances *= np.exp(-0.5 * (np.subtract.outer(radii, radii) / (TAPER * disc.fwhm)) ** 2)
    variances = np.einsum("hii->hi", covariances)
    largest = variances.max(axis=0)
    # The second term is for radii that are wholly masked.
    variances += SHRINKAGE * largest + (1e-3 * largest.max() or 1)
    return np.linalg.inv(covariances)
