"""What real frames hold besides a star and its planets."""

import numpy as np
from scipy import ndimage

from ..core.geometry import distance_image, radius_image
from ..data.optics.psf import SIGMA_PER_FWHM

OCCULTER = 4.5  # FWHM: the radius at which the round mask passes half of a source
OPAQUE = 1e-3  # what the squares pass
HITS = (5.0, 1000.0)  # times a pixel's photon noise
TRACKS = 0.25  # share of the cosmic rays that cross a second pixel


def mask_throughput(size: int, fwhm: float, centre: tuple[int, int]) -> np.ndarray:
    """Return a round occulter at the `centre`, and opaque squares at the left and right edges."""
    passed = 1 - 0.5 ** ((distance_image((size, size), *centre) / (OCCULTER * fwhm)) ** 2)
    rows, width = slice(size // 8, size // 8 + size // 4), size // 8
    passed[rows, :width] = passed[rows, -width:] = OPAQUE
    return passed


def stray_light(rng: np.random.Generator, size: int, fwhm: float) -> np.ndarray:
    """Return a mottled patch with a top of about 1, near the upper edge of the frames."""
    envelope = np.exp(-((distance_image((size, size), 0.6 * size, 0.82 * size) / (7 * fwhm)) ** 4))
    grain = ndimage.gaussian_filter(rng.standard_normal((size, size)), SIGMA_PER_FWHM * fwhm)
    return envelope * (0.6 + 0.2 * grain / grain.std()).clip(0)


def galaxy(rng: np.random.Generator, fwhm: float) -> np.ndarray:
    """Return rows of offsets x + iy and shares of the light, for an inclined exponential disk."""
    radius = radius_image((9, 9))
    y, x = (np.indices((9, 9)) - 4)[:, radius <= 4]
    offsets = 0.4 * fwhm * (x + 1j * y * rng.uniform(0.5, 1)) * np.exp(2j * np.pi * rng.random())
    shares = np.exp(-radius[radius <= 4] / 1.5)
    return np.array([offsets, shares / shares.sum()])


def cosmic_rays(rng: np.random.Generator, counts: np.ndarray, share: float) -> np.ndarray:
    """Return the charge that a `share` of the pixels gain, where they expect so many `counts`."""
    hit = rng.random(counts.shape) < share / (1 + TRACKS)
    hit |= np.roll(hit & (rng.random(counts.shape) < TRACKS), 1, axis=rng.choice([-2, -1]))
    return hit * np.sqrt(counts.clip(1)) * HITS[0] * (HITS[1] / HITS[0]) ** rng.random(counts.shape)
