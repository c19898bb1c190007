"""From an `Observation` to the clean sequence on which every algorithm works."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.geometry import half_size
from .angles import require_rotation, unwrap
from .coverage import Coverage
from .cube import MIN_FRAMES
from .observation import Frames, Observation
from .screening import screen
from .sequence import ADISequence
from .star_pattern import noise_gains
from .transmission import OPEN, Transmission


def sequence_of(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
) -> ADISequence:
    """Repair or refuse the first arguments of any algorithm."""
    night = Observation(cube, angle_list, psf, fwhm)
    if night.cube.ndim == 4:
        raise ValueError(
            f"cube has shape {night.cube.shape}, and 4-D cubes cannot be searched as a whole; "
            "run each wavelength alone, as Observation(...).channel(index)"
        )
    if night.cube_ref is not None:
        checks.warn("cube_ref is not used: the speckles are modelled from the cube's own frames")
    screened = screen(night.cube, night.psf, night.fwhm, night.weights, night.star_xy)
    fwhm = screened.psf.fwhm

    kept = np.flatnonzero(screened.transparency)
    if len(kept) < MIN_FRAMES:
        raise ValueError(
            f"cube has only {len(kept)} frame(s) that show the star; at least {MIN_FRAMES} must"
        )
    angles = unwrap(night.angle_list[screened.numbers[kept]])
    require_rotation(angles)
    order = np.argsort(angles, kind="stable")
    kept = kept[order]
    numbers, transparency = screened.numbers[kept], screened.transparency[kept]

    frames = screened.frames[kept]
    frames /= transparency[:, None, None].astype(np.float32)
    coverage = _blank_out(frames, fwhm, screened.cause)
    transmission = OPEN if night.transmission is None else Transmission(*night.transmission)
    if transmission is not OPEN:
        transmission.require_pixels(fwhm, half_size(frames.shape))
    smear = night.exposure_rotation
    return ADISequence(
        cube=frames,
        angles=angles[order],
        psf=screened.psf,
        frame_numbers=numbers,
        gains=noise_gains(screened.quality.noise[kept] / transparency),
        smear=np.zeros(len(kept)) if smear is None else smear[numbers],
        coverage=coverage,
        grid=screened.grid,
        transmission=transmission,
        unit=float(np.abs(frames[:: math.ceil(len(frames) / 16)]).mean(dtype=float)),
    )


def _blank_out(frames: np.ndarray, fwhm: float, cause: str) -> Coverage:
    """Replace NaN in place: by 0 where no frame has data, and else by a guess from the others."""
    missing = np.isnan(frames)
    coverage = Coverage.of(missing, cause)
    frames[missing | Coverage.always(missing)] = 0
    coverage.fill_gaps(frames, fwhm, coverage.inner, coverage.outer)
    return coverage
