"""Results and likelihood cubes as FITS files; docs/formats.md describes them."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..detection.likelihoods import LikelihoodCube
from ..detection.result import AutoResult, RSMResult, current_versions
from ..geometry import star_pixel
from ..registry import as_technique
from ..techniques.base import Technique
from .atomic import atomic_path
from .fits_input import opened

FORMAT = 1


def write_result(result: RSMResult, path: str | PathLike, overwrite: bool) -> None:
    images = {"SEARCHED": result.searched.astype(np.uint8)}
    for number, label in enumerate(result.flux, 1):
        images |= {f"FLUX{number}": result.flux[label], f"SNR{number}": result.snr[label]}
    if isinstance(result, AutoResult):
        images |= {"PROBABILITY": result.probability, "SCORE": result.score}
    wcs = _offsets(result.map.shape, result.settings["pixel_scale"])
    candidates = result.candidates()
    candidates.meta.clear()
    hdus = [
        fits.PrimaryHDU(result.map, wcs.copy()),
        *(fits.ImageHDU(image, wcs.copy(), name) for name, image in images.items()),
        fits.BinTableHDU(candidates, name="CANDIDATES"),
    ]
    kind = "auto" if isinstance(result, AutoResult) else "result"
    notes = {"settings": result.settings, "labels": list(result.flux), "versions": result.versions}
    _write(hdus, kind, notes, path, overwrite)


def write_likelihood(cube: LikelihoodCube, path: str | PathLike, overwrite: bool) -> None:
    hdus = [
        fits.PrimaryHDU(cube.log_ratio),
        fits.ImageHDU(cube.flux, name="FLUX"),
        fits.ImageHDU(cube.snr, name="SNR"),
    ]
    notes: dict[str, Any] = {"technique": cube.technique, "rings": [cube.rings[0], cube.rings[-1]]}
    notes |= {"settings": cube.settings, "versions": current_versions()}
    _write(hdus, "likelihood", notes, path, overwrite)


def load(path: str | PathLike) -> Any:
    """Read back the `RSMResult`, `AutoResult` or `LikelihoodCube` that was saved to a file."""
    with opened(Path(path).expanduser()) as hdus:
        header = hdus[0].header
        if "RSMKIND" not in header:
            raise ValueError(f"{path} was not saved by vip_rsm: it has no RSMKIND keyword")
        if header["RSMFORM"] > FORMAT:
            raise ValueError(
                f"{path} has format {header['RSMFORM']} and this release reads up to {FORMAT}; "
                "upgrade vip_rsm"
            )
        if "NOTES" not in hdus:
            raise ValueError(f"{path} is truncated: its last extension, NOTES, is missing")
        notes = json.loads(hdus["NOTES"].data["JSON"][0])
        images = {h.name: h.data.astype(h.data.dtype.newbyteorder("=")) for h in hdus if h.is_image}

    settings = notes["settings"]
    if header["RSMKIND"] == "likelihood":
        rings = range(notes["rings"][0], notes["rings"][1] + 1)
        maps = images["PRIMARY"], images["FLUX"], images["SNR"]
        return LikelihoodCube(_technique(notes["technique"]), rings, *maps, settings)
    flux, snr = (
        {label: images[f"{name}{number}"] for number, label in enumerate(notes["labels"], 1)}
        for name in ("FLUX", "SNR")
    )
    common = images["PRIMARY"], images["SEARCHED"].astype(bool), flux, snr, settings
    if header["RSMKIND"] == "auto":
        return AutoResult(
            *common, images["PROBABILITY"], images["SCORE"], versions=notes["versions"]
        )
    settings["techniques"] = list(map(_technique, settings["techniques"]))
    return RSMResult(*common, versions=notes["versions"])


def _technique(text: str) -> Technique | str:
    try:
        return as_technique(text)
    except ValueError:  # its plugin is not installed, which is no reason to refuse the file
        return text


def _write(hdus: list, kind: str, notes: dict, path: str | PathLike, overwrite: bool) -> None:
    hdus[0].header["RSMKIND"] = kind, "what vip_rsm saved"
    hdus[0].header["RSMFORM"] = FORMAT, "version of this layout"
    # As JSON in a table, any name survives, whatever its length or alphabet.
    text = json.dumps(notes, default=lambda v: v.item() if isinstance(v, np.generic) else str(v))
    column = fits.Column("JSON", f"{len(text)}A", array=[text])
    with atomic_path(path, overwrite) as partial:
        fits.HDUList([*hdus, fits.BinTableHDU.from_columns([column], name="NOTES")]).writeto(
            partial
        )


def _offsets(shape: tuple[int, ...], pixel_scale: float | None) -> fits.Header:
    """Return a linear WCS of offsets from the star, east (which is left) and north."""
    header = fits.Header()
    if pixel_scale is not None:
        for axis, name, sign, star in zip(
            (1, 2), ("EAST", "NORTH"), (-1, 1), star_pixel(shape), strict=True
        ):
            header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = name, "arcsec"
            header[f"CRPIX{axis}"], header[f"CRVAL{axis}"] = star + 1.0, 0.0
            header[f"CDELT{axis}"] = sign * pixel_scale
    return header
