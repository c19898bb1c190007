"""Results and likelihood cubes as FITS files; docs/formats.md describes them."""

import json
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from os import PathLike

import numpy as np
from astropy.io import fits
from astropy.table import QTable

from ..core.atomic import atomic_path

FORMAT = 6
Images = dict[str, np.ndarray]
_version = cache(version)  # which reads files


def current_versions() -> dict[str, str]:
    packages = ("vip_rsm", "vip_hci", "numpy", "scipy", "astropy", "numba")
    return {package: _version(package) for package in packages}


def save_archive(
    path: str | PathLike,
    overwrite: bool,
    kind: str,
    images: Images,
    notes: Mapping[str, object],
    tables: Mapping[str, QTable] | None = None,
    wcs: fits.Header | None = None,
    matrices: Images | None = None,
) -> None:
    """Write images, the first as the primary HDU, then `matrices`, tables and the notes."""
    wcs = fits.Header() if wcs is None else wcs
    (_, first), *others = images.items()
    hdus = fits.HDUList([fits.PrimaryHDU(first, wcs.copy())])
    hdus[0].header["RSMKIND"] = kind, "what vip_rsm saved"
    hdus[0].header["RSMFORM"] = FORMAT, "version of this layout"
    for name, image in others:
        hdus.append(fits.ImageHDU(image, wcs.copy(), name))
    hdus += [fits.ImageHDU(each, name=name) for name, each in (matrices or {}).items()]
    for name, table in (tables or {}).items():
        bare = table.copy()
        bare.meta.clear()
        for column in bare.colnames:
            if bare[column].dtype.kind == "U":  # FITS holds ASCII only; NOTES has the names whole
                bare[column] = np.char.encode(bare[column], "ascii", "backslashreplace")
        hdus.append(fits.BinTableHDU(bare, name=name))
    # As JSON in a table, any name survives, whatever its length or alphabet.
    text = json.dumps(notes, default=lambda v: v.item() if isinstance(v, np.generic) else str(v))
    column = fits.Column("JSON", f"{len(text)}A", array=[text])
    hdus.append(fits.BinTableHDU.from_columns([column], name="NOTES"))
    with atomic_path(path, overwrite) as partial:
        hdus.writeto(partial, checksum=True)


def sky_offsets(star_xy: tuple[float, float], pixel_scale: float | None) -> fits.Header:
    """Return a linear WCS of offsets from the star, east (which is left) and north."""
    header = fits.Header()
    if pixel_scale is not None:
        for axis, name, sign, star in zip((1, 2), ("EAST", "NORTH"), (-1, 1), star_xy, strict=True):
            header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = name, "arcsec"
            header[f"CRPIX{axis}"], header[f"CRVAL{axis}"] = star + 1.0, 0.0
            header[f"CDELT{axis}"] = sign * pixel_scale
    return header
