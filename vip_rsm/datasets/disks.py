"""Images of disks, for `simulate`."""

import numpy as np
from scipy import ndimage

from ..core import checks
from ..core.docstrings import documented
from ..core.resampling import convolved
from ..model.ring import ring_image


@documented
def ring(
    size: int,
    radius: float,
    width: float,
    flux: float,
    *,
    inclination: float = 0,
    position_angle: float = 0,
    x_offset: float = 0,
    y_offset: float = 0,
    asymmetry: float = 0,
) -> np.ndarray:
    """Return the unblurred image of a thin ring, north up and with the star at its centre.

    Parameters
    ----------
    size : int
        The side of the image, in pixels.
    radius, width : float
        In pixels, in the ring's own plane. The radial profile is a Gaussian with this FWHM.
    flux : float
        The sum of the image.
    inclination : float
        In degrees; 0 is face-on.
    position_angle : float
        Of the major axis, in degrees east of north.
    x_offset, y_offset : float
        The ring's centre less the star's place, in pixels.
    asymmetry : float
        The g of Henyey and Greenstein's phase function. If it is positive, the side at
        `position_angle` + 90° is the brighter.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from vip_rsm import datasets
    >>> round(datasets.ring(51, radius=16, width=4, flux=1000, inclination=65).sum())
    1000
    """
    return checks.number("flux", flux, 0) * ring_image(
        (checks.integer("size", size, 11),) * 2,
        checks.positive("radius", radius),
        checks.number("width", width, 0),
        checks.number("inclination", inclination, 0, 90),
        checks.number("position_angle", position_angle),
        checks.number("x_offset", x_offset),
        checks.number("y_offset", y_offset),
        checks.number("asymmetry", asymmetry, -0.95, 0.95),
    )


def disk_image(disk: object, size: int) -> np.ndarray:
    image = checks.floats("disk", disk)
    if image.shape != (size, size) or not np.isfinite(image).all():
        raise ValueError(
            f"disk has shape {image.shape}; it must be a finite image of shape {(size, size)}"
        )
    return image


def turned(image: np.ndarray, angle: float, star_xy: tuple[int, int]) -> np.ndarray:
    """Return what a frame with this derotation angle sees of an image with a central star."""
    y, x = np.indices(image.shape)
    places = (x - star_xy[0] + 1j * (y - star_xy[1])) * np.exp(1j * np.radians(angle))
    return ndimage.map_coordinates(image, np.add([places.imag, places.real], len(image) // 2))


def blurred(image: np.ndarray, psf: np.ndarray) -> np.ndarray:
    return convolved(image, psf / psf.sum())
