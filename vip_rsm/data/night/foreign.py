"""The data objects of VIP and pyKLIP as fields of an `Observation`. Neither is imported."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy import units

from ...core import checks
from ..optics.psf_preparation import prepare_psf
from . import fields

PEAK_CALIBRATED = {"GPIData", "Ifs", "Irdis"}  # whose dn_per_contrast is the star's peak


def converter(value: object) -> Callable[[Any], dict[str, Any]] | None:
    ancestors = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    if ("vip_hci", "Dataset") in ancestors:
        return _from_vip
    return _from_pyklip if {("pyklip", "Data"), ("pyklip", "MagAOData")} & ancestors else None


def _from_vip(value: Any) -> dict[str, Any]:
    found = {
        "cube": value.cube,
        "angle_list": value.angles,
        "psf": value.psf if value.psfn is None else value.psfn,
        "fwhm": value.fwhm,
        "cube_ref": value.cuberef,
        "pixel_scale": value.px_scale,
    }
    if value.wavelengths is not None:
        # VIP keeps wavelengths in any unit there, or else the scale factors.
        listed = checks.vector("wavelengths", value.wavelengths)
        if listed[0] >= listed[-1] and abs(listed.min() - 1) < 0.1:
            found["scale_list"] = listed
        elif fields.MICRONS[0] <= listed.min() <= listed.max() <= fields.MICRONS[1]:
            found["wavelengths"] = listed
        else:
            found["scale_list"] = listed.max() / listed
    return found


def _from_pyklip(data: Any) -> dict[str, Any]:
    frames, wavelengths = np.asarray(data.input), checks.vector("pyKLIP's wvs", data.wvs)
    rows = _channel_rows(np.broadcast_to(wavelengths, len(frames)), getattr(data, "nwvs", 1))
    angles, stars = (np.asarray(each, float)[rows] for each in (data.PAs, data.centers))
    if np.ptp(angles, axis=0).max() > 1e-3:
        raise ValueError("pyKLIP's PAs differ between the channels of one exposure")
    in_turn = np.array_equal(rows.T.ravel(), np.arange(rows.size))
    cube = (
        frames.reshape(-1, len(rows), *frames.shape[1:]).swapaxes(0, 1) if in_turn else frames[rows]
    )
    psf: Any = getattr(data, "psfs", None)
    sign = 1
    if np.ndim(psf) == 4:
        psf = np.swapaxes(psf, 0, 1).mean(axis=1)
    if data.flipx:
        cube, psf, sign = cube[..., ::-1], None if psf is None else psf[..., ::-1], -1
        stars[..., 0] = frames.shape[2] - 1 - stars[..., 0]
    found = {"cube": cube, "angle_list": sign * angles[0] * units.deg, "psf": psf}
    found["star_xy"] = stars if np.ptp(stars, axis=(0, 1)).any() else stars[0, 0]
    found["pixel_scale"] = getattr(data, "lenslet_scale", None) or getattr(data, "platescale", None)
    if type(data).__name__ == "JWSTData":  # the other classes' wcs may hold a dummy scale
        found["pixel_scale"] = round(3600 * np.linalg.norm(data.wcs[0].pixel_scale_matrix[0]), 9)
    if (library := getattr(data, "psflib", None)) is not None and len(rows) == 1:
        # pyKLIP adds the science frames to its library.
        others = library.master_library[~np.isin(library.master_filenames, data.filenames)]
        found["cube_ref"] = (others[..., ::-1] if data.flipx else others) if len(others) else None
    if (wavelengths != 1).any():  # 1 stands for "unknown"
        found["wavelengths"] = fields.guessed_microns(
            np.broadcast_to(wavelengths, len(frames))[rows[:, 0]]
        )
    peaks: Any = getattr(data, "dn_per_contrast", None)
    calibrated = PEAK_CALIBRATED & {kind.__name__ for kind in type(data).__mro__}
    if calibrated and np.ndim(peaks) == 1 and np.ndim(psf) == 3 and len(psf) == len(rows):
        with checks.unheard():  # the PSF's faults are told when it is used
            heights = [prepare_psf(each, None, frames.shape[1]).image.max() for each in psf]
        found["star_flux"] = np.nanmean(peaks[rows], axis=1) / heights
    return found


def _channel_rows(wavelengths: np.ndarray, declared: int) -> np.ndarray:
    """Return the frames' indices as (channel, time)."""
    distinct, first, counts = np.unique(wavelengths, return_index=True, return_counts=True)
    if len(distinct) == 1:  # a broad band may be split in two channels all the same
        return np.arange(len(wavelengths)).reshape(-1, max(int(declared), 1)).T
    if np.ptp(counts):
        raise ValueError(
            f"pyKLIP's wvs has {counts.min()} to {counts.max()} frames in each channel; every "
            "exposure must have all channels"
        )
    return np.array([np.flatnonzero(wavelengths == wavelengths[index]) for index in np.sort(first)])
