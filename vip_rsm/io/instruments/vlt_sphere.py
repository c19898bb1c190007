"""The products of the vlt-sphere pipeline."""

import csv
import io
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
from astropy import units

from ...core import checks
from ...data.night.fields import guessed_microns
from ...data.optics.psf import fit_gaussian
from ..text_tables import as_number, decoded
from .base import (
    FITS,
    Fields,
    Reader,
    image,
    named,
    not_per_frame,
    only,
    require_alike,
    star_from_psf,
)
from .sphere_dc import PIXEL_SCALES, irdis_band

TRUE_NORTH = -1.75  # degrees, which releases before 1.4 left out
Columns = dict[str, list[str]]


class VltSphere(Reader):
    """The folder products/, with science_cube.fits and its like."""

    name = "vlt-sphere"

    def recognises(self, files: list[Path]) -> bool:
        return bool(named(files, rf"(science|psf|starcenter)_(derot{FITS}|frames\.csv)"))

    def read(self, files: list[Path], given: Collection[str]) -> Fields:
        def find(stem: str, what: str, keyword: str, instead: str = "") -> Path | None:
            needed = not {keyword, instead} & set(given)
            return only(files, stem + FITS, f"{what} ({stem}.fits)", keyword if needed else None)

        # With the satellite spots on all night, the pipeline has no frames that it calls science.
        spots = not named(files, "science_.*") and named(files, "starcenter_cube" + FITS)
        kind = "starcenter" if spots else "science"
        cube_path = find(f"{kind}_cube", "cube", "cube")
        angle_path = find(f"{kind}_derot", "list of angles", "angle_list")
        psf_path = find("psf_cube", "PSF", "psf", "fwhm")
        tables = {path: _columns(path) for path in named(files, rf"({kind}|psf)_frames\.csv")}
        table = next((each for path, each in tables.items() if path.name.startswith(kind)), {})
        for what, column in (("targets", "OBJECT"), ("filters", "INS COMB IFLT")):
            for path, each in tables.items():
                if len(values := set(each.get(column, ()))) > 1:
                    raise ValueError(f"{path} mixes {what}: {', '.join(sorted(values))}")
            require_alike(
                what, {path: each.get(column, [None])[0] for path, each in tables.items()}
            )

        found: Fields = {}
        if listed := find("wavelength", "list of wavelengths", "wavelengths", "scale_list"):
            found["wavelengths"] = (
                guessed_microns(np.ravel(image(listed)[0]).astype(float)),
                listed.name,
            )
        if psf_path:
            found |= star_from_psf(image(psf_path)[0], psf_path)
        if angle_path:
            angles, origin = np.ravel(image(angle_path)[0]).astype(float), angle_path.name
            if _lacks_true_north(table, files):
                angles, origin = angles + TRUE_NORTH, f"{origin}, corrected for true north"
            found["angle_list"] = angles * units.deg, origin
        if cube_path:
            cube = image(cube_path)[0]
            found["cube"] = cube, cube_path.name
            arm = "IFS" if cube.ndim == 4 and len(cube) > 2 else "IRDIS"
            found["pixel_scale"] = PIXEL_SCALES[arm], f"the nominal scale of {arm}"
            if arm == "IRDIS":
                found |= irdis_band(table.get("INS COMB IFLT", [""])[0], f"{kind}_frames.csv")
            if evidence := _between_pixels(cube_path, found):
                found["star_xy"] = (np.array(cube.shape[:-3:-1]) - 1) / 2, evidence
            turned = _numbers(table, "PARANG END") - _numbers(table, "PARANG START")
            if len(turned) == cube.shape[-3] and set(table.get("INS4 DROT2 MODE", ())) == {"ELEV"}:
                found["exposure_rotation"] = (turned + 180) % 360 - 180, f"{kind}_frames.csv"
        if len(dates := _numbers(table, "MJD")):
            found["epoch"] = float(dates.mean()), f"{kind}_frames.csv"
        return not_per_frame(found)


def _columns(path: Path) -> Columns:
    text = decoded(path)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    rows = [
        row
        for row in csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
        if any(map(str.strip, row))
    ]
    if len(rows) < 2 or "MJD" not in (name.strip().upper() for name in rows[0]):
        raise ValueError(f"{path} is not the pipeline's table: it has no column MJD, or no rows")
    for number, row in enumerate(rows[1:], 1):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"{path}: row {number} has {len(row)} cells, and its header {len(rows[0])}"
            )
    return {
        name.strip().upper(): [cell.strip() for cell in cells]
        for name, *cells in zip(*rows, strict=True)
    }


def _numbers(table: Columns, name: str) -> np.ndarray:
    """Return a column, or nothing unless all its cells are numbers."""
    values = np.array([as_number(cell) for cell in table.get(name, ())], float)
    if np.isfinite(values).all():
        return values
    checks.warn(
        f"the column {name} of the table of frames holds more than numbers, and is not used"
    )
    return values[:0]


def _lacks_true_north(table: Columns, files: list[Path]) -> bool:
    columns = [_numbers(table, name) for name in ("DEROT ANGLE", "PARANG", "PUPIL OFFSET")]
    if not all(map(len, columns)):
        return bool(named(files, "(science|starcenter)_parang" + FITS))
    offset = (columns[0] - columns[1] - columns[2] + 180) % 360 - 180
    return bool(abs(np.median(offset)) < 0.01)


def _between_pixels(cube: Path, found: Fields) -> str | None:
    """Return what shows that the star is at (n - 1) / 2, and not at n // 2."""
    # A run by hand, or a coarse centring, leaves the configuration saying otherwise.
    if "psf" in found and found["psf"][0].shape[-1] % 2 == 0:
        psf = np.nan_to_num(found["psf"][0]).sum(axis=(0, 1))
        middle = (len(psf) - 1) / 2
        offsets = np.array(fit_gaussian(psf, middle, middle, 4)[:2]) - middle
        if np.abs(offsets - 0.5).max() < 0.2:
            return None
        if np.abs(offsets).max() < 0.2:
            return "the centre of psf_cube.fits"
    for folder in (cube.absolute().parent, cube.absolute().parent.parent):
        if (config := folder / "reduction_config.ini").is_file():
            false = {
                name: value.lower() == "false"
                for name, value in re.findall(
                    r"^\s*combine_(\w+)\s*[=:]\s*(\w+)", decoded(config), re.M
                )
            }
            between = false.get("cpix") and false.get("coarse_centering", True)
            return f"combine_cpix in {config.name}" if between else None
    return None
