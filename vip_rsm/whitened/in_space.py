"""The inverse of the covariance within a frame, taken as the same all round each ring."""

import numpy as np
from scipy import fft, ndimage

from .disc import Disc

POOLING = 0.8  # σ over harmonics of one parity; speckles have a point symmetry
TAPER = 1.75  # FWHM: σ of the Gaussian that limits the covariance in radius
SHRINKAGE = 0.07  # of the largest variance of any harmonic at that radius


def solved(disc: Disc, values: np.ndarray) -> np.ndarray:
    """Return C⁻¹ `values`, C being their own covariance between radii, harmonic by harmonic."""
    radii, n_frames = disc.polar_radii, values.shape[1]
    polar = (disc.to_polar @ values).reshape(len(radii), disc.n_azimuths, n_frames)
    spectra = np.ascontiguousarray(fft.rfft(polar, axis=1, norm="ortho").swapaxes(0, 1))
    parts = spectra.view(np.float32)
    covariances = parts @ parts.mT / n_frames
    for parity in (0, 1):
        covariances[parity::2] = ndimage.gaussian_filter1d(
            covariances[parity::2], POOLING, axis=0, mode="nearest"
        )
    covariances *= np.exp(-0.5 * (np.subtract.outer(radii, radii) / (TAPER * disc.fwhm)) ** 2)
    variances = np.einsum("hii->hi", covariances)
    largest = variances.max(axis=0)
    # The second term is for radii that are wholly masked.
    variances += SHRINKAGE * largest + (1e-3 * largest.max() or 1)
    spectra = (np.linalg.inv(covariances) @ parts).view(np.complex64)
    polar = fft.irfft(spectra.swapaxes(0, 1), disc.n_azimuths, axis=1, norm="ortho")
    return disc.from_polar @ polar.reshape(-1, n_frames)
