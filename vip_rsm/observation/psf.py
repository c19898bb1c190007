"""The off-axis PSF: centred, normalised as in VIP, and readable at any sub-pixel position."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from photutils.geometry import circular_overlap_grid
from scipy import ndimage, optimize

from ..core import checks
from ..core.compiled import kernel
from ..core.geometry import central_square, distance_image, half_size, radius_image
from .cube import fill_from_neighbours

SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
OVERSAMPLING = 16
WINGS = 4.0  # FWHM of radius kept
CORE = 2.1  # FWHM of radius for templates: the Airy pattern's second dark ring
TAPER = 0.4  # FWHM over which a stamp falls to 0


@dataclass(frozen=True, eq=False)
class PSF:
    """An odd, centred `image` with unit flux inside an aperture one `fwhm` across."""

    image: np.ndarray
    fwhm: float

    @cached_property
    def core(self) -> "Stamps":
        """Stamps for templates and faint injections."""
        return Stamps(self, CORE * self.fwhm)

    @cached_property
    def whole(self) -> "Stamps":
        """Stamps with the wings, for bright companions."""
        return Stamps(self, len(self.image) / math.sqrt(2) + TAPER * self.fwhm)

    def cropped(self, crop: int) -> np.ndarray:
        return central_square(np.pad(self.image, crop), crop // 2)

    def __reduce__(self) -> tuple:
        return PSF, (self.image, self.fwhm)  # without the tables


class Stamps:
    """Images of a unit source, out to `radius`, read from the PSF oversampled once."""

    def __init__(self, psf: PSF, radius: float) -> None:
        self.radius = radius
        half = math.ceil(radius) + 1
        offsets = np.arange(-half * OVERSAMPLING, half * OVERSAMPLING + 1) / OVERSAMPLING
        sinc = np.sinc(offsets[:, None] - np.arange(len(psf.image)) + len(psf.image) // 2)
        self._fine = (sinc @ psf.image @ sinc.T).astype(np.float32)
        inside = (radius - np.hypot(offsets, offsets[:, None])) / (TAPER * psf.fwhm)
        self._fine *= np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2

    def at(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """Return the values at offsets from the source, given as two arrays of one shape."""
        return _read_bilinear(self._fine, dx.ravel(), dy.ravel()).reshape(dx.shape)


@kernel
def _read_bilinear(fine: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    values = np.zeros(len(dx), np.float32)
    flat, side, centre = fine.ravel(), len(fine), (len(fine) - 1) / 2
    for point in range(len(dx)):
        x, y = centre + dx[point] * OVERSAMPLING, centre + dy[point] * OVERSAMPLING
        if 0 <= x < 2 * centre and 0 <= y < 2 * centre:
            right, up = np.float32(x - int(x)), np.float32(y - int(y))
            at = int(y) * side + int(x)
            below, above = flat[np.uint64(at)], flat[np.uint64(at + side)]
            below += right * (flat[np.uint64(at + 1)] - below)
            above += right * (flat[np.uint64(at + side + 1)] - above)
            values[point] = below + up * (above - below)
    return values


def prepare_psf(psf: Any, fwhm: Any, frame_half_size: int) -> PSF:
    """Centre, crop and normalise a raw PSF or a stack of exposures, or make a Gaussian one."""
    if fwhm is not None:
        fwhm = np.asarray(fwhm).item() if np.size(fwhm) == 1 else fwhm
        fwhm = checks.number("fwhm", fwhm, 1, frame_half_size / 2, " pixels for these frames")
    if psf is None:
        if fwhm is None:
            raise ValueError("psf=None and fwhm=None; give at least one of them")
        checks.warn(f"psf=None, so a Gaussian with a FWHM of {fwhm:g} pixels stands in for it")
        radius = radius_image((2 * math.ceil(CORE * fwhm) + 1,) * 2)
        image = np.exp(-0.5 * (radius / (SIGMA_PER_FWHM * fwhm)) ** 2)
    else:
        image, fitted = _stack_centred(checks.floats("psf", psf))
        if fwhm is None:
            fwhm = checks.number("the FWHM fitted to psf", fitted, 1, frame_half_size / 2)
        image = central_square(image, min(half_size(image.shape), math.ceil(WINGS * fwhm)))
    flux = np.sum(image * aperture(half_size(image.shape), fwhm))
    if not flux > 0:
        raise ValueError(f"psf has no positive flux within fwhm={fwhm:g} of its peak")
    return PSF(image / flux, fwhm)


def aperture(half: int, fwhm: float, x: float = 0, y: float = 0) -> np.ndarray:
    """Return each pixel's share inside a circle one FWHM across, offset by `x`, `y`."""
    edge, side = half + 0.5, 2 * half + 1
    return circular_overlap_grid(
        -edge - x, edge - x, -edge - y, edge - y, side, side, fwhm / 2, 1, 1
    )


def fit_gaussian(image: np.ndarray, x: float, y: float, fwhm: float) -> tuple[float, float, float]:
    """Refine a peak's ``(x, y, fwhm)`` by fitting an elliptical Gaussian around it."""
    near = distance_image(image.shape, x, y) <= max(2 * fwhm, 3)
    (rows, columns), values = near.nonzero(), image[near] / image[near].max()

    def misfit(parameters: np.ndarray) -> np.ndarray:
        height, x, y, major, minor, tilt = parameters
        offset = (columns - x + 1j * (rows - y)) * np.exp(-1j * tilt) / SIGMA_PER_FWHM
        exponent = (offset.real / major) ** 2 + (offset.imag / minor) ** 2
        return height * np.exp(-exponent / 2) - values

    fit = optimize.least_squares(misfit, [1, x, y, 1.02 * fwhm, 0.98 * fwhm, 0.3]).x
    return float(fit[1]), float(fit[2]), float(np.abs(fit[3:5]).mean())


def _stack_centred(exposures: np.ndarray) -> tuple[np.ndarray, float]:
    if exposures.ndim not in (2, 3) or min(exposures.shape[-2:]) < 3 or not exposures.size:
        raise ValueError(
            f"psf has shape {exposures.shape}; it must be an image of at least 3 x 3 pixels, "
            "or a stack of exposures"
        )
    centred = [_centred(image) for image in exposures.reshape(-1, *exposures.shape[-2:])]
    half = min(half_size(image.shape) for image, _ in centred)
    image = np.mean([central_square(image, half) for image, _ in centred], axis=0)
    return image, float(np.mean([fwhm for _, fwhm in centred]))


def _centred(image: np.ndarray) -> tuple[np.ndarray, float]:
    image = fill_from_neighbours(image, np.isfinite(image))
    smooth = ndimage.median_filter(image, 3)  # a hot pixel is not the star
    if not smooth.max() > max(smooth.min(), 0):
        raise ValueError("psf has no positive peak; it must be an image of the unsaturated star")
    smooth = ndimage.gaussian_filter(smooth, 0.5)
    row, column = divmod(int(smooth.argmax()), smooth.shape[1])
    area = np.count_nonzero(smooth > smooth.max() / 2)
    x, y, fwhm = fit_gaussian(image, float(column), float(row), 2 * math.sqrt(area / math.pi))
    room = min(x, y, image.shape[1] - 1 - x, image.shape[0] - 1 - y)
    if not room >= fwhm / 2:
        raise ValueError(
            f"psf peaks at (x, y) = ({x:.1f}, {y:.1f}) with a FWHM of {fwhm:.1f} in an image of "
            f"shape {image.shape}; the star's core must lie inside the image"
        )
    half = min(half_size(image.shape), math.ceil(2 * WINGS * fwhm))
    margin = half + 2
    row, column = round(y) + margin, round(x) + margin
    around = np.pad(image, margin)[
        row - margin : row + margin + 1, column - margin : column + margin + 1
    ]
    return central_square(_shifted(around, round(x) - x, round(y) - y), half), fwhm


def _shifted(image: np.ndarray, x: float, y: float) -> np.ndarray:
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), (y, x))).real
