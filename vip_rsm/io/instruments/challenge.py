"""The data sets of the Exoplanet Imaging Data Challenge."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
from astropy import units

from ...data.night.fields import guessed_microns
from .base import FITS, Fields, Reader, image, named, only, require_alike
from .sphere_dc import PIXEL_SCALES

FIRST = r"(sphere_irdis|sphere_ifs|nirc2|lmircam|gpi)_(?:{})_(\w+)" + FITS
SECOND = r"(?:{})_(sphere|gpi)(\w*)" + FITS
# Each field's name in the first and in the second phase.
STEMS = {
    "cube": ("cube", "image_cube"),
    "angle_list": ("pa", "parallactic_angles"),
    "psf": ("psf", "psf_cube"),
    "wavelengths": ("wls", "wavelength_vect"),
    "pixel_scale": ("pxscale", "pxscale"),
}
SECOND_SCALES = {"sphere": PIXEL_SCALES["IFS"], "gpi": 0.014161}


class DataChallenge(Reader):
    """Files such as nirc2_cube_1.fits, of phase 1, or image_cube_sphere0.fits, of phase 2."""

    name = "data-challenge"

    def recognises(self, files: list[Path]) -> bool:
        return bool(_data_sets(files))

    def read(self, files: list[Path], given: Collection[str]) -> Fields:
        sets = _data_sets(files)
        require_alike("data sets", {path: f"{each[1]} {each[2]}" for path, each in sets.items()})
        phase, instrument, _ = next(iter(sets.values()), (0, "", ""))
        needed = {"cube", "angle_list"} | ({"psf"} if "fwhm" not in given else set())
        found: Fields = {}
        for field, stems in STEMS.items():
            pattern = (FIRST, SECOND)[phase].format(stems[phase])
            keyword = field if field in needed and field not in given else None
            if path := only(files, pattern, f"file '{stems[phase]}'", keyword):
                found[field] = image(path)[0], path.name
            if field == "cube" and path and found[field][0].ndim == 4 and "scale_list" not in given:
                needed.add("wavelengths")
        convert = {
            # In the second phase, the other row is the airmass.
            "angle_list": lambda values: (
                np.ravel(values[0] if phase and values.ndim == 2 else values) * units.deg
            ),
            "wavelengths": lambda values: guessed_microns(values.ravel()),
            "pixel_scale": lambda values: values.ravel()[0],
        }
        for field in convert.keys() & found.keys():
            found[field] = convert[field](found[field][0].astype(float)), found[field][1]
        if phase:
            found["pixel_scale"] = SECOND_SCALES[instrument], f"the nominal scale of {instrument}"
        return found


def _data_sets(files: list[Path]) -> dict[Path, tuple[int, str, str]]:
    """Return the phase, instrument and number of each file that is the challenge's."""
    sets = {}
    for phase, layout in enumerate((FIRST, SECOND)):
        pattern = layout.format("|".join(stems[phase] for stems in STEMS.values()))
        for path in named(files, pattern):
            match = re.fullmatch(pattern, path.name.lower())
            assert match is not None
            sets[path] = phase, match[1], match[2]
    return sets
