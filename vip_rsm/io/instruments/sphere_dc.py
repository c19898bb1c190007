"""The SPHERE Data Centre's products, of IRDIS and of the IFS."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits

from ...data.night.fields import guessed_microns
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

PIXEL_SCALES = {"IRDIS": 0.01225, "IFS": 0.00746}
BANDS = {"DB_H23": (1.593, 1.667), "DB_K12": (2.110, 2.251)}
SELECTION = ".*frame_selection_vector" + FITS
TARGET, FILTER, ARM = "ESO OBS TARG NAME", "ESO INS COMB IFLT", "ESO SEQ ARM"


class SphereDataCentre(Reader):
    """Files that end in center_im, rotnth, lam and median_unsat."""

    name = "sphere-dc"

    def recognises(self, files: list[Path]) -> bool:
        return bool(named(files, _stem("(center_im|rotnth)(_sorted)?")))

    def read(self, files: list[Path], given: Collection[str]) -> Fields:
        def find(stem: str, what: str, keyword: str, needed: bool = True) -> Path | None:
            needed = needed and keyword not in given
            return only(files, _stem(stem), f"{what} (*{stem}.fits)", keyword if needed else None)

        # Sorted files are already selected, and go only with each other.
        pair = [named(files, _stem(f"{stem}_sorted")) for stem in ("center_im", "rotnth")]
        suffix = "_sorted" * (all(pair) or (not named(files, _stem("center_im")) and bool(pair[0])))
        paths = {
            "cube": find("center_im" + suffix, "cube", "cube"),
            "angles": find("rotnth" + suffix, "list of angles", "angle_list"),
            "psf": find("median_unsat", "PSF", "psf", "fwhm" not in given),
            "lam": find("lam", "list of wavelengths", "wavelengths", False),
        }
        data, headers = {}, {}
        for kind, path in paths.items():
            if path is not None:
                data[kind], headers[path] = image(path)
        for what, key in (
            ("targets", TARGET),
            ("targets", "OBJECT"),
            ("filters", FILTER),
            ("arms", ARM),
        ):
            values = {path: header.get(key) for path, header in headers.items()}
            # Raw calibration frames have their type as their OBJECT.
            require_alike(
                what, {p: v for p, v in values.items() if not str(v).startswith("OBJECT")}
            )
        header = sum(headers.values(), fits.Header())

        found: Fields = {}
        keep, note = _selection(files, paths["cube"], header, data) if not suffix else (None, "")
        if path := paths["cube"]:
            found["cube"] = (
                data["cube"] if keep is None else data["cube"][..., keep, :, :],
                path.name + note,
            )
        if path := paths["angles"]:
            angles = -np.ravel(data["angles"]).astype(float)
            found["angle_list"] = (
                angles[... if keep is None else keep] * units.deg,
                f"{path.name}, negated",
            )
        if path := paths["psf"]:
            psf = data["psf"] if data["psf"].ndim > 2 else data["psf"][None]
            found |= star_from_psf(psf, path, ", taken to be on the cube's scale")
        n_channels = len(data["cube"]) if np.ndim(data.get("cube", 0)) == 4 else 1
        band = str(header.get(FILTER, "")).strip()
        if path := paths["lam"]:
            found["wavelengths"] = guessed_microns(np.ravel(data["lam"]).astype(float)), path.name
        elif n_channels == 2 and band in BANDS:
            found["wavelengths"] = BANDS[band], f"the filter {band}"
        elif n_channels == 2 and band.startswith("BB_"):
            found["scale_list"] = (1, 1), f"the broad filter {band}"
        elif n_channels > 1 and "scale_list" not in given:
            find("lam", "list of wavelengths", "wavelengths")

        arm = "IFS" if n_channels > 2 else "IRDIS"
        if isinstance(header.get("PIXSCAL"), float):
            found["pixel_scale"] = header["PIXSCAL"] / 1000, "the keyword PIXSCAL"
        else:
            found["pixel_scale"] = PIXEL_SCALES[arm], f"the nominal scale of {arm}"
        if arm == "IRDIS":
            found |= irdis_band(band, f"the keyword {FILTER}")
        if "MJD-OBS" in header:
            found["epoch"] = header["MJD-OBS"], "the keyword MJD-OBS"
        return not_per_frame(found)


def irdis_band(name: str, origin: str) -> Fields:
    """Return the band of a broad or a dual filter, as evolutionary models name it."""
    if dual := re.fullmatch(r"DB_([YJHK])(\d)(\d)", name):
        return {"band": (dual.expand(r"D_\1\2+D_\1\3"), origin)}
    return {"band": (name[1:], origin)} if name.startswith("BB_") else {}


def _stem(stem: str) -> str:
    return f"(.*[-_])?{stem}{FITS}"


def _selection(
    files: list[Path], cube: Path | None, header: fits.Header, data: dict[str, np.ndarray]
) -> tuple[np.ndarray | None, str]:
    """Return the frames to keep, unless that is all of them, and what to say of it."""
    if cube is None:
        return None, ""

    def ours(path: Path) -> bool:
        target = image(path)[1].get(TARGET)
        return (
            target == header[TARGET] if target and TARGET in header else "sortframes" in str(path)
        )

    beside = sorted(cube.absolute().parent.parent.glob("*/*frame_selection_vector.fit*"))
    vectors = named(files, SELECTION) or list(filter(ours, beside))
    if (path := only(vectors, SELECTION, "frame selection")) is None:
        return None, ""
    vector, n_frames = image(path)[0], data["cube"].shape[-3]
    keep = (vector[:, 0] if vector.ndim == 2 else vector) == 1
    if not len(keep) == n_frames == np.size(data.get("angles", keep)):
        raise ValueError(
            f"{path} selects among {len(keep)} frames, but {cube.name} has {n_frames} and there "
            f"are {np.size(data.get('angles', ()))} angles"
        )
    return (None, "") if keep.all() else (keep, f", the {keep.sum()} frames that {path.name} keeps")
