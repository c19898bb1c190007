"""A thin, inclined ring of dust, in scattered light."""

import numpy as np

from ..core.geometry import star_pixel
from ..data.optics.psf import SIGMA_PER_FWHM

PIXEL = 0.45  # σ of the blur that keeps a ring thinner than a pixel from falling between them


def ring_image(
    shape: tuple[int, ...],
    radius: float,
    width: float,
    inclination: float,
    position_angle: float,
    x_offset: float,
    y_offset: float,
    asymmetry: float,
) -> np.ndarray:
    """Return it with a sum of 1; `datasets.ring` defines the parameters."""
    (x, y), tilt = star_pixel(shape), np.radians(inclination)
    places = (
        np.arange(shape[-1]) - x - x_offset + 1j * (np.arange(shape[-2])[:, None] - y - y_offset)
    )
    places = places * np.exp(-1j * np.radians(position_angle + 90))
    squash = max(abs(np.cos(tilt)), 0.01)
    in_plane = places.real + 1j * places.imag / squash
    distance = np.abs(in_plane)
    outwards = np.exp(1j * np.angle(in_plane))
    blur = PIXEL**2 * (outwards.real**2 + (outwards.imag / squash) ** 2)
    variance = (SIGMA_PER_FWHM * width) ** 2 + blur
    profile = np.exp(-0.5 * (distance - radius) ** 2 / variance) / np.sqrt(variance)
    # Henyey and Greenstein's phase function.
    phase = (1 + asymmetry**2 - 2 * asymmetry * np.sin(tilt) * outwards.imag) ** -1.5
    image = profile * phase
    return image / (image.sum() or 1)
