"""Each field of an `Observation` checked, and brought to one shape and unit."""

from collections.abc import Mapping

import numpy as np
from astropy import units
from numpy.typing import ArrayLike

from ...core import checks
from ..angles import in_degrees

MICRONS = (0.1, 100)


def frames(name: str, cube: object) -> np.ndarray:
    """Return a read-only view, (time, y, x) or (wavelength, time, y, x); nothing is read."""
    array = checks.real_array(name, cube).view()
    while array.ndim > 3 and 1 in array.shape[:-3]:
        array = array.squeeze(array.shape.index(1))
    if array.ndim not in (3, 4) or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}; it must be 3-D (frames, y, x), or 4-D with the "
            "wavelength first"
        )
    array.flags.writeable = False
    return array


def science(given: Mapping[str, ArrayLike]) -> np.ndarray:
    """Return the cube, with the other fields telling which of its axes is the time."""
    cube, n_angles = (
        checks.real_array("cube", given.get("cube")),
        np.size(given.get("angle_list", 0)),
    )
    if cube.ndim == 2 and given.get("cube_ref") is not None:
        cube = cube[None]
    array = frames("cube", cube)
    if array.shape[:-2] == (n_angles, 1):  # (time, 1, y, x)
        return array[:, 0]
    sizes = [np.size(given.get(name, ())) for name in ("wavelengths", "scale_list")]
    coloured = len(array) in sizes or cube.shape[:-2] == (len(array), 1)
    return array[:, None] if array.ndim == 3 and n_angles == 1 < len(array) and coloured else array


def references(cube_ref: object, shape: tuple[int, ...]) -> np.ndarray:
    array = checks.real_array("cube_ref", cube_ref)
    array = frames("cube_ref", array[None] if array.ndim == 2 else array)
    if len(shape) == 4 and array.ndim == 3 and len(array) == shape[0]:
        array = array[:, None]
    if (array.shape[:-3], array.shape[-2:]) != (shape[:-3], shape[-2:]):
        raise ValueError(
            f"cube_ref has shape {array.shape} but cube has {shape}; they may differ only in the "
            "number of frames"
        )
    return array


def exposures(psf: object, shape: tuple[int, ...]) -> np.ndarray:
    array, channels = checks.floats("psf", psf), shape[:-3]
    while array.ndim > len(shape) and 1 in array.shape[:-2]:
        array = array.squeeze(array.shape.index(1))
    fitting = array.ndim == 2 or (
        2 < array.ndim <= len(shape) and array.shape[: len(channels)] == channels
    )
    if not fitting or min(array.shape[-2:]) < 3 or not array.size:
        raise ValueError(
            f"psf has shape {array.shape}; it must be an image of at least 3 x 3 pixels, or a "
            "stack of exposures" + "".join(f", for each of {count} channels" for count in channels)
        )
    return array


def per_channel(name: str, value: object, n_channels: int) -> float | np.ndarray:
    """Return one positive number, or one for each channel."""
    values = checks.floats(name, value)
    if values.size == 1:
        return checks.positive(name, values.item())
    if name == "star_flux" and values.size == n_channels and (values > 0).any():
        return np.where(values > 0, values, 0).ravel()  # a dead channel has none
    return _positive_row(name, values, n_channels)


def microns(wavelengths: object, n_channels: int) -> np.ndarray:
    values, unit = checks.floats("wavelengths", wavelengths), getattr(wavelengths, "unit", None)
    if unit is not None:
        if not unit.is_equivalent(units.um):
            raise ValueError(f"wavelengths is in {unit}; it must be in a unit of length")
        values = unit.to(units.um, values)
    values = _positive_row("wavelengths", values, n_channels)
    for value in values:
        checks.number("wavelengths", value, *MICRONS, " microns; attach any other unit")
    return values


def guessed_microns(wavelengths: np.ndarray) -> np.ndarray:
    """Convert from metres, nanometres or ångströms, told apart by their size."""
    typical = np.median(wavelengths)
    return wavelengths * (
        1e6 if typical < 1e-4 else 1e-4 if typical > 6e3 else 1e-3 if typical > 100 else 1
    )


def scale_factors(scale_list: object, n_channels: int) -> np.ndarray:
    return _positive_row("scale_list", checks.floats("scale_list", scale_list), n_channels)


def transparencies(weights: object, n_frames: int) -> np.ndarray:
    values = _per_frame("weights", checks.floats("weights", weights), n_frames)
    if getattr(weights, "unit", None) == units.percent:
        values = values / 100
    for index, value in enumerate(values):
        checks.number(f"weights[{index}]", value, 0)
    if not values.any():
        raise ValueError("weights are all 0; they must be the frames' transparencies, 1 if clear")
    return values


def rotations(exposure_rotation: object, n_frames: int) -> np.ndarray:
    name = "exposure_rotation"
    values = in_degrees(name, exposure_rotation, checks.floats(name, exposure_rotation))
    values = _per_frame(name, values.repeat(n_frames) if values.size == 1 else values, n_frames)
    for value in values:
        checks.number(name, value, -180, 180, " degrees")
    return np.abs(values)


def stars(star_xy: object, shape: tuple[int, ...]) -> np.ndarray:
    """Return ``(x, y)`` on the last axis, after none or all of the cube's leading ones."""
    values, leading = checks.floats("star_xy", star_xy), shape[:-2]
    while values.ndim > 1 and len(values) == 1:
        values = values[0]
    allowed = {(2,), (*leading, 2), *((length, 2) for length in leading)}
    if values.shape not in allowed:
        raise ValueError(
            f"star_xy has shape {values.shape}; it must be (x, y), once or for each frame: "
            + " or ".join(map(str, sorted(allowed, key=len)))
        )
    if len(leading) == 2 and values.ndim == 2:
        if leading[0] == leading[1]:
            raise ValueError(
                f"star_xy has shape {values.shape}, which may be per channel or per frame; give "
                f"it the shape {(*leading, 2)}"
            )
        values = values[:, None] if len(values) == leading[0] else values
        values = np.broadcast_to(values, (*leading, 2))
    for axis, name, length in zip(np.moveaxis(values, -1, 0), "xy", shape[:-3:-1], strict=True):
        for value in (axis.min(), axis.max()):
            checks.number(f"star_xy's {name}", value, 0, length - 1, ", inside the frames")
    return values


def _per_frame(name: str, values: np.ndarray, n_frames: int) -> np.ndarray:
    if values.size != n_frames or max(values.shape, default=1) != n_frames:
        raise ValueError(
            f"{name} has shape {values.shape} but cube has {n_frames} frames; there must be one "
            "value per frame"
        )
    return values.ravel()


def _positive_row(name: str, values: np.ndarray, n_channels: int) -> np.ndarray:
    if values.size != n_channels:
        raise ValueError(f"{name} has {values.size} values but cube has {n_channels} channel(s)")
    return np.array([checks.positive(name, value) for value in values.ravel()])


def band(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"band={value!r} must be the name of a filter")
    return value.strip()
