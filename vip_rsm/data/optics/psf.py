"""The off-axis PSF: centred, normalised as in VIP, and readable at any sub-pixel position."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize, special

from ...core.compiled import kernel
from ...core.geometry import central_square, distance_image, radius_image

SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
AIRY_FWHM = 1.029  # λ/D
OVERSAMPLING = 16
WINGS = 4.0  # FWHM of radius kept
CORE = 2.1  # FWHM of radius for templates: the Airy pattern's second dark ring
RINGED = 4.0  # FWHM of radius, beyond which light hardly reaches a template
TAPER = 0.4  # FWHM over which a stamp falls to 0


@dataclass(frozen=True, eq=False)
class PSF:
    """An odd, centred `image` with unit flux inside an aperture one `fwhm` across.

    It is `guessed` if the caller gave only the `fwhm`.
    """

    image: np.ndarray
    fwhm: float
    guessed: bool = False

    @cached_property
    def core(self) -> "Stamps":
        """Stamps for templates and faint injections."""
        return Stamps(self, CORE * self.fwhm)

    @cached_property
    def ringed(self) -> "Stamps":
        """Stamps for probes: the core's own edge would make them too easy to see."""
        return Stamps(self, RINGED * self.fwhm)

    @cached_property
    def whole(self) -> "Stamps":
        """Stamps with the wings, for bright companions."""
        return Stamps(self, len(self.image) / math.sqrt(2) + TAPER * self.fwhm)

    def cropped(self, crop: int) -> np.ndarray:
        return central_square(np.pad(self.image, crop), crop // 2)

    def __reduce__(self) -> tuple:
        return PSF, (self.image, self.fwhm, self.guessed)  # without the tables


class Stamps:
    """Images of a unit source, out to `radius`, read from the PSF oversampled once."""

    def __init__(self, psf: PSF, radius: float) -> None:
        self.radius, self._psf = radius, replace(psf)  # a copy, so that the two form no cycle

    @cached_property
    def phases(self) -> np.ndarray:
        """The stamp (i, j, y, x) of a source at -(j, i) / `OVERSAMPLING` from its central pixel."""
        fine = self._oversampled()
        windows = sliding_window_view(np.pad(fine, (0, OVERSAMPLING)), fine.shape)
        return np.ascontiguousarray(windows[:, :, ::OVERSAMPLING, ::OVERSAMPLING])

    @property
    def image(self) -> np.ndarray:
        """The stamp of a source on its central pixel."""
        return self.phases[0, 0]

    def at(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """Return the values at offsets from the source, given as two arrays of one shape."""
        return _read_bilinear(self._fine, dx.ravel(), dy.ravel()).reshape(dx.shape)

    @cached_property
    def _fine(self) -> np.ndarray:
        return self._oversampled()

    def _oversampled(self) -> np.ndarray:
        psf, half = self._psf, math.ceil(self.radius) + 1
        offsets = np.arange(-half * OVERSAMPLING, half * OVERSAMPLING + 1) / OVERSAMPLING
        sinc = np.sinc(offsets[:, None] - np.arange(len(psf.image)) + len(psf.image) // 2)
        fine = (sinc @ psf.image @ sinc.T).astype(np.float32)
        squares = offsets[half * OVERSAMPLING :] ** 2
        radii = np.sqrt(squares + squares[:, None])
        taper = ((self.radius - radii) / (TAPER * psf.fwhm)).clip(0, 1)
        falling = (taper > 0) & (taper < 1)
        taper[falling] = np.sin(np.pi / 2 * taper[falling]) ** 2
        fine *= np.pad(taper, (half * OVERSAMPLING, 0), "reflect")
        return fine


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


def aperture(half: int, fwhm: float, x: float = 0, y: float = 0) -> np.ndarray:
    """Return each pixel's share inside a circle one FWHM across, offset by `x`, `y`."""
    # This equals photutils' exact mask, whose import would take as long as a search.
    radius, edges = fwhm / 2, np.arange(-half - 0.5, half + 1)
    right, up = (edges - x).clip(-radius, radius), (edges - y).clip(-radius, radius)[:, None]

    def height(end: np.ndarray) -> np.ndarray:
        return np.sqrt((radius**2 - end**2).clip(0))  # the two squares may round differently

    def under_the_circle(end: np.ndarray) -> np.ndarray:
        return (end * height(end) + radius**2 * np.arcsin(end / radius)) / 2

    # The area between the axes and each corner: a rectangle, and then what lies under the arc.
    straight = np.minimum(np.abs(right), height(up))
    areas = straight * np.abs(up) + under_the_circle(np.abs(right)) - under_the_circle(straight)
    shares = np.diff(np.diff(areas * np.sign(right) * np.sign(up), axis=0), axis=1)
    return np.where(shares > 1e-12, shares, 0)


def airy(radius: np.ndarray, obscuration: float = 0) -> np.ndarray:
    """Return the image of a round telescope, with a top of 1, at some radii in λ/D."""
    x = np.pi * np.maximum(radius, 1e-6)
    field = 2 * (special.j1(x) - obscuration * special.j1(obscuration * x)) / x
    return (field / (1 - obscuration**2)) ** 2


def airy_psf(fwhm: float) -> PSF:
    half = math.ceil(WINGS * fwhm)
    image = airy(radius_image((2 * half + 1,) * 2) / fwhm * AIRY_FWHM)
    return PSF(image / np.sum(image * aperture(half, fwhm)), fwhm, guessed=True)


def round_transfer(image: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return an image's Fourier transform, averaged round circles of so many cycles per pixel."""
    radii, ranks = np.unique(radius_image(image.shape), return_inverse=True)
    light = np.bincount(ranks.ravel(), image.ravel())
    return special.j0(2 * np.pi * np.outer(frequencies, radii)) @ light


def envelope(image: np.ndarray) -> np.ndarray:
    """Return, for each whole radius, the brightest ring from there outwards, over the top."""
    rings = np.rint(radius_image(image.shape)).astype(int).ravel()
    means = (np.bincount(rings, image.ravel()) / np.bincount(rings).clip(1))[: len(image) // 2 + 1]
    return np.maximum.accumulate(means[::-1])[::-1] / image.max()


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
