"""An observation in a few lines of text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.geometry import star_pixel
from ..angles import unwrap


def summary(fields: Mapping[str, Any]) -> str:
    """Describe the fields of an `Observation`, without reading its frames."""
    *channels, n_frames, height, width = fields["cube"].shape
    angles = unwrap(fields["angle_list"])
    star = star_pixel((height, width)) if fields["star_xy"] is None else fields["star_xy"]
    x, y = (_span(axis, ".2f") for axis in np.reshape(star, (-1, 2)).T)
    lines = {
        "angles": f"{angles[0]:.1f} to {angles[-1]:.1f} deg, a rotation of {np.ptp(angles):.1f}",
        "star": f"at x = {x}, y = {y}" + " (assumed)" * (fields["star_xy"] is None),
        "PSF": _exposures(fields["psf"], len(channels), n_frames),
        "FWHM": "to be fitted to the PSF",
    }
    for name, label, unit in (
        ("fwhm", "FWHM", " pixels"),
        ("wavelengths", "wavelengths", " microns"),
        ("scale_list", "scale factors", ""),
        ("weights", "transparency", ""),
        ("exposure_rotation", "smear", " deg per frame"),
        ("pixel_scale", "pixel scale", " arcsec"),
        ("star_flux", "star flux", ""),
    ):
        if fields[name] is not None:
            lines[label] = _span(fields[name], ".4g") + unit
    if fields["cube_ref"] is not None:
        lines["references"] = f"{fields['cube_ref'].shape[-3]} frames"
    if fields["_psf_grid"] is not None:
        lines["PSF"] += ", on a grid of {1} x {0} places".format(*fields["_psf_grid"].images.shape)
    if np.shape(fields["transmission"]) == (height, width):
        lines["coronagraph"] = f"passes {_span(fields['transmission'], '.2f')} across the frame"
    elif fields["transmission"] is not None:
        radii, values = fields["transmission"]
        lines["coronagraph"] = f"passes {_span(values, '.2f')} at r = {_span(radii, '.4g')} pixels"
    if fields["epoch"] is not None:
        lines["epoch"] = fields["epoch"].iso
    if fields["band"] is not None:
        lines["band"] = fields["band"]

    colours = "".join(f" in {count} channels" for count in channels)
    title = f"Observation of {n_frames} frames of {width} x {height} pixels{colours}"
    column = max(map(len, lines)) + 2
    return "\n".join([title, *(f"  {label:{column}}{text}" for label, text in lines.items())])


def _exposures(psf: np.ndarray | None, channel_axes: int, n_frames: int) -> str:
    if psf is None:
        return "none: a Gaussian stands in"
    text = f"{psf.shape[-1]} x {psf.shape[-2]} pixels"
    for count in psf.shape[channel_axes:-2]:
        text += ", one per frame" if count == n_frames else f", the mean of {count} exposures"
    return text


def _span(values: np.ndarray | float, form: str) -> str:
    low, high = (format(float(end(values)), form) for end in (np.min, np.max))
    return low if low == high else f"{low} to {high}"
