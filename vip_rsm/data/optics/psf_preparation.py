"""From raw exposures of the star to one PSF, and each exposure's flux."""

import math

import numpy as np
from scipy import ndimage

from ...core import checks
from ...core.checks import listed
from ...core.geometry import central_square, half_size, radius_image
from .psf import CORE, PSF, SIGMA_PER_FWHM, WINGS, aperture, envelope, fit_gaussian
from .psf_repair import Repaired, repaired

MIN_FWHM = 1.85  # pixels: about Nyquist's sampling, less the error of a fitted FWHM
BRIGHT_RINGS = 0.004  # of the top, ten times an Airy pattern's beyond the usual `WINGS`
EMPTY = 0.02  # of the brightest exposure's flux


def prepare_psf(psf: np.ndarray | None, fwhm: float | None, frame_half_size: int) -> PSF:
    return psf_and_fluxes(psf, fwhm, frame_half_size)[0]


def psf_and_fluxes(
    psf: np.ndarray | None, fwhm: float | None, frame_half_size: int
) -> tuple[PSF, np.ndarray]:
    """Repair, centre, average, crop and normalise exposures, or else make a Gaussian.

    The fluxes are those of the exposures, within one FWHM; 0 for an empty one.
    """
    if fwhm is not None:
        fwhm = checks.number("fwhm", fwhm, 1, frame_half_size / 2, " pixels for these frames")
    if psf is None:
        if fwhm is None:
            raise ValueError("psf=None and fwhm=None; give at least one of them")
        checks.warn(f"psf=None, so a Gaussian with a FWHM of {fwhm:g} pixels stands in for it")
        radius = radius_image((2 * math.ceil(CORE * fwhm) + 1,) * 2)
        images, fitted = np.exp(-0.5 * (radius[None] / (SIGMA_PER_FWHM * fwhm)) ** 2), fwhm
    else:
        images, fitted = _centred_stack(checks.floats("psf", psf))
        if fwhm is None:
            fwhm = checks.number("the FWHM fitted to psf", fitted, 1, frame_half_size / 2)
        images = central_square(images, min(half_size(images.shape), _reach(images, fwhm)))
    if min(fwhm, fitted) < MIN_FWHM:
        checks.warn(
            f"psf is undersampled, with a fwhm of {min(fwhm, fitted):.2f} pixels where 2 are "
            "needed: fluxes and positions may be wrong, and bright sources get false neighbours"
        )
    inside = aperture(half_size(images.shape), fwhm)
    image = images[images.any(axis=(1, 2))].mean(axis=0)
    if not (flux := np.sum(image * inside)) > 0:
        raise ValueError(f"psf has no positive flux within fwhm={fwhm:g} of its peak")
    return PSF(image / flux, fwhm, psf is None), np.sum(images * inside, axis=(1, 2)).clip(0)


def _reach(images: np.ndarray, fwhm: float) -> int:
    """Return the radius that is kept: all, if a narrow Lyot stop makes the rings fade slowly."""
    usual, profile = math.ceil(WINGS * fwhm), envelope(images.mean(axis=0))
    return len(profile) if profile[usual:].max(initial=0) > BRIGHT_RINGS else usual


def _centred_stack(exposures: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the exposures on one centre, the empty ones as zeros, and their mean FWHM."""
    mended = [repaired(image) for image in exposures.reshape(-1, *exposures.shape[-2:])]
    heights = np.array([0 if each is None else each.image[each.y, each.x] for each in mended])
    empty = heights <= EMPTY * heights.max()
    if empty.all():
        raise ValueError("psf has no positive peak; it must be an image of the unsaturated star")
    if empty.any():
        checks.warn(
            f"psf has no star in its empty exposure(s) at index {listed(np.flatnonzero(empty))}, "
            "which were left out"
        )
    good = {index: each for index, each in enumerate(mended) if each and not empty[index]}
    if faulty := [index for index, each in good.items() if each.faults]:
        which = f" in exposure {faulty[0]}" * (len(mended) > 1)
        others = f" ({len(faulty) - 1} more were repaired too)" * (len(faulty) > 1)
        checks.warn(f"psf has{which} {'; '.join(good[faulty[0]].faults)}{others}")
    centred = {index: _centred(each) for index, each in good.items()}
    half = min(half_size(image.shape) for image, _ in centred.values())
    images = np.zeros((len(mended), 2 * half + 1, 2 * half + 1))
    for index, (image, _) in centred.items():
        images[index] = central_square(image, half)
    return images, float(np.mean([fwhm for _, fwhm in centred.values()]))


def _centred(exposure: Repaired) -> tuple[np.ndarray, float]:
    image = exposure.image
    smooth = ndimage.gaussian_filter(ndimage.median_filter(image, 3), 0.5)
    width = 2 * math.sqrt(np.count_nonzero(smooth > smooth.max() / 2) / math.pi)
    row, column = divmod(int(smooth.argmax()), smooth.shape[1])
    x, y, fwhm = fit_gaussian(image, float(column), float(row), width)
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
