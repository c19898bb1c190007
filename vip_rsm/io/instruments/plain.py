"""A cube, angles and a PSF, in files of any format that say so in their names."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from astropy import units
from numpy.typing import ArrayLike

from ...data.night.fields import guessed_microns
from ..arrays import Name, read_stored
from ..columns import ROTATIONS, WAVELENGTHS, WEIGHTS
from ..sequence_files import FITS_NAME, joined_frames, read_frames, read_sequence
from ..series import read_series
from ..transmission_file import read_transmission_file
from .base import Fields, Reader, listing, only

# In the order in which they claim a name: psf_cube.fits is a PSF.
WORDS = {
    "psf": "psf",
    "angle_list": "angle|parang|derot|(?<![a-z])pas?(?![a-z])",
    "wavelengths": "wave|lambda|(?<![a-z])(wls?|lam)(?![a-z])",
    "cube_ref": "(?<![a-z])ref(s|erences?)?(?![a-z])|refcube|cuberef",
    "cube": "cube",
}
DATA = r".*\.(fits?|fts|npy|npz|txt|csv|tsv|dat|ecsv)(\.(gz|fz|bz2))?"


@dataclass(frozen=True)
class PlainFiles(Reader):
    """Files with cube, angle and psf in their names; without a cube, the others are its frames."""

    name = "plain"
    angle_keyword: str | None = None

    def recognises(self, files: list[Path]) -> bool:
        roles = _roles(files)
        return bool((roles["cube"] or _frames(files)) and roles["angle_list"])

    def read(self, files: list[Path], given: Collection[str]) -> Fields:
        found: Fields = {}
        if "cube" not in given and (frames := _frames(files)):
            needed = "angle_list" not in given and not _roles(files)["angle_list"]
            cube, angles = joined_frames(frames, self.angle_keyword, needed)
            found["cube"] = cube, f"{len(frames)} files, in the order of their names"
            if angles is not None:
                found["angle_list"] = angles * units.deg, self.angle_keyword or "the same"
        elif self.angle_keyword is not None:
            raise ValueError(
                f"angle_keyword={self.angle_keyword!r} needs a folder or glob of frames"
            )
        paths, given = {}, {*given, *found}
        for field, candidates in _roles(files).items():
            if field not in given and (path := only(candidates, ".*", field)):
                paths[field] = path
        for field in {"cube", "angle_list"} - paths.keys() - set(given):
            word = WORDS[field].partition("|")[0]
            raise FileNotFoundError(
                f"no file has '{word}' in its name; add one, or give {field}="
                + " or angle_keyword=" * bool(found)
                + f". Found: {listing(files)}"
            )
        return found | {field: (from_file(field, path), path.name) for field, path in paths.items()}


def in_order(files: list[Name], given: Collection[str]) -> Fields:
    """Read the files of `read_sequence`, in its order."""
    if "angle_list" in given and len(files) == 1:
        return {"cube": (from_file("cube", files[0]), Path(files[0]).name)}
    values = read_sequence(*files)._asdict()
    origins = [Path(files[place if place < len(files) else 0]).name for place in range(4)]
    return {
        f: (v, origin)
        for (f, v), origin in zip(values.items(), origins, strict=True)
        if v is not None
    }


def from_file(field: str, name: Name) -> ArrayLike:
    """Read one field of an `Observation`."""
    if field in ("cube", "cube_ref"):
        return read_frames(name, field)
    if field == "psf":
        return read_stored(name, ("psfn", "psf"), (2, 3, 4), "PSF")
    if field == "transmission":
        return read_transmission_file(name, None)
    if field == "wavelengths":
        values = read_series(name, 0, WAVELENGTHS)
        return values if hasattr(values, "unit") else guessed_microns(values)
    kinds = {"angle_list": (), "weights": (WEIGHTS,), "exposure_rotation": (ROTATIONS,)}
    if field not in kinds:
        raise TypeError(f"{field}={name!r} must be a value, and not a file")
    return read_series(name, 0, *kinds[field])


def _frames(files: list[Path]) -> list[Path]:
    """Return the FITS files that are left over, if they are many and no one file is the cube."""
    roles = _roles(files)
    if len(roles["cube"]) == 1:
        return []
    taken = {path for field, paths in roles.items() if field != "cube" for path in paths}
    frames = [path for path in files if path not in taken and FITS_NAME.fullmatch(path.name)]
    series = {re.sub(r"[\d.]+", "", path.name) for path in frames}
    return frames if len(frames) > 2 and len(series) == 1 else []


def _roles(files: list[Path]) -> dict[str, list[Path]]:
    roles: dict[str, list[Path]] = {field: [] for field in WORDS}
    for path in files:
        name = path.name.lower()
        if re.fullmatch(DATA, name):
            for field in [field for field, word in WORDS.items() if re.search(word, name)][:1]:
                roles[field].append(path)
    return roles
