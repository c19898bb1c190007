"""The `Observation` that a command's input options describe."""

from argparse import Namespace

import numpy as np

from ..observation.observation import Observation
from ..readers.columns import ROTATIONS, WEIGHTS
from ..readers.sequence_files import read_sequence
from ..readers.series import read_series
from ..readers.transmission_file import read_transmission_file


def observation(arguments: Namespace, **saved: float | None) -> Observation:
    """Read the files; `saved` gives the FWHM and scales of an earlier run, as defaults."""
    if arguments.psf and arguments.psf_option:
        raise ValueError("the PSF is given twice, as PSF and as --psf")
    if arguments.transmission_unit and not arguments.transmission:
        raise ValueError("--transmission-unit has no effect without --transmission")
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
    n_frames = inputs.cube.shape[-3]

    def setting(name: str, *others: float | None) -> float | None:
        choices = getattr(arguments, name), saved.get(name), *others
        return next((value for value in choices if value is not None), None)

    return Observation(
        inputs.cube,
        inputs.angle_list * (-1.0 if arguments.negate_angles else 1.0),
        inputs.psf,
        setting("fwhm", inputs.fwhm),
        star_xy=None if crop else star,
        weights=arguments.weights and read_series(arguments.weights, n_frames, WEIGHTS),
        exposure_rotation=_rotation(arguments.exposure_rotation, n_frames),
        transmission=arguments.transmission
        and read_transmission_file(arguments.transmission, arguments.transmission_unit),
        pixel_scale=setting("pixel_scale"),
        star_flux=setting("star_flux"),
        epoch=getattr(arguments, "epoch", None),
    )


def _rotation(text: str | None, n_frames: int) -> float | np.ndarray | None:
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        return read_series(text, n_frames, ROTATIONS)
