"""The `Observation` that a command's input options describe."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units

from ..data.night.observation import Observation
from ..io.columns import ROTATIONS, WEIGHTS
from ..io.instruments.jwst import JWST
from ..io.instruments.plain import from_file
from ..io.instruments.reading import read_observation, recognised
from ..io.sequence_files import cropped_around, read_sequence
from ..io.series import read_series
from ..io.spectrum_file import named_templates
from ..io.text_tables import as_number
from ..io.transmission_file import read_transmission_file


def observation(arguments: Namespace, **saved: Any) -> Observation:
    """Read the files; `saved` gives the FWHM and scales of an earlier run, as defaults."""
    if arguments.psf and arguments.psf_option:
        raise ValueError("the PSF is given twice, as PSF and as --psf")
    if arguments.transmission_unit and not arguments.transmission:
        raise ValueError("--transmission-unit has no effect without --transmission")
    fields = _fields(arguments)
    listed = arguments.angles or arguments.angle_keyword or Path(arguments.cube).is_file()
    if arguments.instrument or (not listed and _is_pipeline(arguments.cube)):
        if arguments.angle_keyword:
            raise ValueError("--angle-keyword has no effect with --instrument")
        night = read_observation(
            arguments.cube,
            instrument=arguments.instrument,
            verbose=not arguments.quiet,
            filter=arguments.filter,
            roles=arguments.role and dict(arguments.role),
            angle_list=arguments.angles,
            psf=arguments.psf or arguments.psf_option,
            star_xy=arguments.star_xy,
            **fields,
        )
    elif arguments.filter or arguments.role:
        raise ValueError("--filter and --role have no effect, as CUBE is no folder of JWST's")
    else:
        night = _from_files(arguments, fields)
    unset = {name: value for name, value in saved.items() if fields.get(name) is None}
    night = Observation(
        night, night.angle_list * units.deg * (-1) ** arguments.negate_angles, **unset
    )
    return night.refine_scales() if arguments.refine_scales else night


def filters(arguments: Namespace) -> list[str]:
    """Return the filters of a JWST folder that the options leave open."""
    found = recognised([arguments.cube]) if _is_pipeline(arguments.cube) else None
    if arguments.filter or arguments.cube_ref or found is None or not isinstance(found[0], JWST):
        return []
    return JWST(roles=dict(arguments.role or ())).filters(found[1])


def spectrum(arguments: Namespace) -> dict[str, Any]:
    return {"spectrum": named_templates(arguments.spectrum)} if arguments.spectrum else {}


def _is_pipeline(name: str) -> bool:
    try:
        return recognised([name]) is not None
    except FileNotFoundError:  # the plain files' reader has the better message
        return False


def _fields(arguments: Namespace) -> dict[str, Any]:
    """Return the fields that options give, whatever is read."""
    wavelengths = arguments.wavelengths
    if wavelengths:
        numbers = list(map(as_number, wavelengths))
        if None in numbers and len(numbers) > 1:
            raise ValueError(f"--wavelengths {' '.join(wavelengths)} must be numbers, or one file")
        wavelengths = from_file("wavelengths", wavelengths[0]) if None in numbers else numbers
    return {
        **{
            name: getattr(arguments, name, None)
            for name in ("fwhm", "pixel_scale", "star_flux", "epoch", "band")
        },
        "wavelengths": wavelengths,
        "cube_ref": arguments.cube_ref and from_file("cube_ref", arguments.cube_ref),
        "weights": arguments.weights,
        "exposure_rotation": _rotation(arguments.exposure_rotation),
        "transmission": arguments.transmission
        and read_transmission_file(arguments.transmission, arguments.transmission_unit),
    }


def _from_files(arguments: Namespace, fields: dict[str, Any]) -> Observation:
    angles, psf = arguments.angles, arguments.psf or arguments.psf_option
    if arguments.angle_keyword and not psf:
        angles, psf = None, angles  # the keyword takes the place of ANGLES
    star = arguments.star_xy
    crop = star is not None and not arguments.no_crop and all(map(float.is_integer, star))
    inputs = read_sequence(
        arguments.cube,
        angles,
        psf,
        angle_keyword=arguments.angle_keyword,
        star_xy=star if crop else None,
    )
    fields = fields | {
        "fwhm": inputs.fwhm if fields["fwhm"] is None else fields["fwhm"],
        "star_xy": None if crop else star,
    }
    if crop and fields["cube_ref"] is not None:
        fields["cube_ref"] = cropped_around(fields["cube_ref"], star)
    if crop and isinstance(fields["transmission"], np.ndarray):
        fields["transmission"] = cropped_around(fields["transmission"], star)
    for name, wanted in (("weights", WEIGHTS), ("exposure_rotation", ROTATIONS)):
        if isinstance(fields[name], str):
            fields[name] = read_series(fields[name], inputs.cube.shape[-3], wanted)
    return Observation(*inputs[:3], **fields)


def _rotation(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
