"""What the frames tell of a night when the caller has not: the FWHM, and the star's place."""

import math

import numpy as np

from ...core import checks
from ...core.geometry import central_square, half_size, star_pixel
from ..night.extent import rough_fwhm
from ..night.observation import Observation
from ..optics.psf import airy_psf
from ..speckles import centring
from ..speckles.speckle_width import speckle_width

FRAMES = 12  # that are read
TRIED_FWHMS = np.geomspace(2.3, 20, 15)  # pixels
UNLIKE_AIRY = 0.1  # of the FWHM, by which telescopes with one cut-off differ
# Speckles put a star that is well centred up to 0.4 pixels from its place, so they cannot improve
# on that. They can replace a centring that is off by this many pixels, and by this many FWHM.
OFF_CENTRE = 0.6, 0.1


def calibrated(night: Observation) -> Observation:
    """Return the night itself if it lacks nothing."""
    if night.psf is None and night.fwhm is None:
        night = Observation(night, fwhm=_fwhm(night))
    if night.star_xy is not None:
        return night
    fwhm = rough_fwhm(night)
    offset = centring.star_offset(_sample(night, centring.REACH * fwhm), fwhm)
    if offset is None or np.hypot(*offset) < max(OFF_CENTRE[0], OFF_CENTRE[1] * fwhm):
        return night
    centre = star_pixel(night.cube.shape)
    x, y = (offset + centre).round(2)
    checks.warn(
        f"the speckles of cube put the star at (x, y) = ({x:.2f}, {y:.2f}), to about "
        f"{OFF_CENTRE[0] / 2} pixels, and not at its central pixel {centre}; that place is used, "
        "unless you give star_xy"
    )
    return Observation(night, star_xy=(x, y))


def _fwhm(night: Observation) -> np.ndarray:
    """Return that of each channel."""
    frames = _sample(night, math.inf)
    known = np.isfinite(frames).all(axis=0)
    frames = np.nan_to_num(frames)
    stretches, errors = np.transpose(
        [speckle_width(frames, known, airy_psf(e)) for e in TRIED_FWHMS]
    )
    if not (shown := errors < UNLIKE_AIRY).any():
        raise ValueError(
            "psf=None and fwhm=None, and the speckles of cube do not show their width; give at "
            "least one of them"
        )
    fwhms = TRIED_FWHMS[shown] * np.exp(stretches[shown])
    fwhm = np.quantile(fwhms, 0.5, weights=errors[shown] ** -2, method="inverted_cdf")
    error = math.hypot(errors.min(), UNLIKE_AIRY)
    checks.warn(
        f"psf=None and fwhm=None, so the FWHM was taken from the speckles: {fwhm:.2f} ± "
        f"{fwhm * error:.2f} pixels"
    )
    scales = night._scale_factors
    return np.round(fwhm if scales is None else fwhm * scales[len(scales) // 2] / scales, 2)


def _sample(night: Observation, reach: float) -> np.ndarray:
    """Return a few frames of the middle channel around the star, NaN where they lack data."""
    cube = night.cube[len(night.cube) // 2] if night.cube.ndim == 4 else night.cube
    cube = cube[:: math.ceil(len(cube) / FRAMES)]
    if night.star_xy is not None:
        x, y = np.subtract(star_pixel(cube.shape), np.reshape(night.star_xy, (-1, 2)).mean(axis=0))
        cube = np.roll(cube, (round(y), round(x)), (1, 2))
    cube = central_square(cube, math.ceil(min(reach, half_size(cube.shape))))
    frames = np.ma.filled(cube.astype(float), np.nan)
    return np.where(np.isfinite(frames) & (frames != 0), frames, np.nan)
