"""A cube, its angles and its PSF from files."""

import glob
import re
import zipfile
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units

from ..core import checks
from .fits_input import choose_hdu, opened, read_image, split_extension
from .text_angles import choose_column, read_text_angles

Name = str | PathLike
_FITS_NAME = re.compile(r".+\.(fits?|fts)(\.(gz|fz|bz2))?", re.IGNORECASE)


class Inputs(NamedTuple):
    """The first arguments of every algorithm: ``rsm(*inputs)``."""

    cube: np.ndarray
    angle_list: np.ndarray
    psf: np.ndarray | None
    fwhm: float | None


def read_sequence(
    cube: Name,
    angles: Name | None = None,
    psf: Name | None = None,
    *,
    angle_keyword: str | None = None,
    star_xy: tuple[int, int] | None = None,
) -> Inputs:
    """Read an ADI sequence. Nothing is ever unpickled.

    Parameters
    ----------
    cube : path
        A FITS cube (``file.fits[EXT]`` picks an HDU), a folder or glob of single frames, a
        ``.npy`` array, or the ``.npz`` of a VIP dataset, which also gives the PSF and FWHM.
    angles : path, optional
        FITS, ``.npy``, text or CSV (``file.csv[COLUMN]`` picks a column). By default they are
        looked for in the cube's file.
    psf : path, optional
        An image or a stack of exposures.
    angle_keyword : str, optional
        The header keyword that gives the angle of each single frame.
    star_xy : (int, int), optional
        The star's pixel, counted from 0, if it is not the central one. The frames are cropped
        around it, and positions then refer to the cropped frames.
    """
    path, _ = split_extension(cube)
    if angles is not None and angle_keyword is not None:
        raise ValueError(f"angles={angles!r} and angle_keyword={angle_keyword!r}: give only one")
    angle_list = psf_image = fwhm = None
    if path.is_dir() or (not path.exists() and re.search(r"[*?\[]", str(path))):
        frames, angle_list = _read_frames(cube, angle_keyword)
    elif angle_keyword is not None:
        raise ValueError(f"angle_keyword={angle_keyword!r} needs a folder or glob of frames")
    else:
        frames = _read(cube, ("cube",), (3, 4), "cube")
        if angles is None and not path.name.endswith(".npy"):
            angle_list = _read_angles(path, len(frames))
        if path.suffix == ".npz":
            psf_image = _numpy_entry(path, ("psfn", "psf"))
            stored = _numpy_entry(path, ("fwhm",))
            fwhm = None if stored is None or psf is not None else float(stored.mean())
    if angles is not None:
        angle_list = _read_angles(angles, len(frames))
    if angle_list is None:
        raise ValueError(f"{cube} gives no angles; name a file of angles, or an angle keyword")
    if psf is not None:
        psf_image = _read(psf, ("psfn", "psf"), (2, 3), "PSF")
    return Inputs(
        frames if star_xy is None else _around(frames, star_xy), angle_list, psf_image, fwhm
    )


def _read(
    name: Name, keys: tuple[str, ...], dimensions: tuple[int, ...], wanted: str
) -> np.ndarray:
    path, key = split_extension(name)
    if path.suffix not in (".npy", ".npz"):
        return read_image(name, dimensions, wanted)[0]
    keys = keys if key is None else (key,)
    array = _numpy_entry(path, keys)
    if array is None:
        raise ValueError(f"{path} has no {wanted}: no entry {keys[0]!r} that is a plain array")
    return array


def _numpy_entry(path: Path, keys: tuple[str, ...]) -> np.ndarray | None:
    """Return a .npy file's array, or the first of `keys` that a .npz file holds unpickled."""
    with path.open("rb") as file:
        try:
            stored = np.load(file, allow_pickle=False)
        except (ValueError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{path} is truncated, or pickled; pickles are never read") from None
        if isinstance(stored, np.ndarray):
            return stored
        for key in filter(stored.__contains__, keys):
            try:
                return stored[key]
            except ValueError:  # VIP pickles the attributes that are None
                continue
            except (zipfile.BadZipFile, EOFError) as error:
                raise ValueError(f"{path} is damaged: {error}") from None
    return None


def _read_angles(name: Name, n_frames: int) -> np.ndarray:
    path, part = split_extension(name)
    if path.suffix in (".npy", ".npz"):
        return _read(name, ("angles", "angle_list"), (1,), "angles")
    with path.open("rb") as file:
        if not file.read(6).startswith((b"SIMPLE", b"\x1f\x8b", b"BZh")):
            return read_text_angles(path, part, n_frames)
    with opened(path) as hdus:
        columns = [
            i for i, hdu in enumerate(hdus) if not hdu.is_image and part in hdu.columns.names
        ]
        lists = [
            index
            for index, hdu in enumerate(hdus)
            if not hdu.is_image or sum(length > 1 for length in hdu.shape) == 1
        ]
        fitting = columns or [i for i in lists if n_frames in hdus[i].data.shape] or lists
        hdu = hdus[choose_hdu(hdus, path, None if columns else part, fitting, "list of angles")]
        if hdu.is_image:
            values, unit = hdu.data, hdu.header.get("BUNIT")
        else:
            names = hdu.columns.names
            index = choose_column(path, names, len(names), part if columns else None)
            values, unit = hdu.data.field(index), hdu.columns[index].unit
        values = np.array(values, float).squeeze()
        return values * units.rad if str(unit).lower().startswith("rad") else values


def _read_frames(name: Name, angle_keyword: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    where, extension = split_extension(name)
    if where.is_dir():
        paths = [path for path in where.iterdir() if _FITS_NAME.fullmatch(path.name)]
    else:
        paths = [Path(match) for match in glob.glob(str(where))]  # noqa: PTH207
    paths = sorted((path for path in paths if not path.name.startswith(".")), key=_natural_order)
    if not paths:
        raise FileNotFoundError(f"cube={str(name)!r} matches no FITS file")

    frames: list[np.ndarray] = []
    angles = []
    for path in paths:
        frame, header = read_image(f"{path}[{extension}]" if extension else path, (2,), "frame")
        if frames and frame.shape != np.shape(frames[0]):
            raise ValueError(
                f"{path} has shape {frame.shape} but {paths[0].name} has {np.shape(frames[0])}; "
                "use a glob that matches the frames alone"
            )
        frames.append(np.array(frame))
        if angle_keyword is not None:
            try:
                angles.append(float(header[angle_keyword]))
            except (KeyError, TypeError, ValueError):
                raise ValueError(
                    f"{path} has no number under the keyword {angle_keyword!r}"
                ) from None
    return np.array(frames), np.array(angles) if angles else None


def _natural_order(path: Path) -> list[str | int]:
    """Sort frame_2 before frame_10."""
    parts = re.split(r"([0-9]+)", str(path).lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _around(frames: np.ndarray, star_xy: tuple[int, int]) -> np.ndarray:
    height, width = frames.shape[-2:]
    x = checks.integer("star_xy's x", star_xy[0], 0, width - 1)
    y = checks.integer("star_xy's y", star_xy[1], 0, height - 1)
    half = min(x, y, width - 1 - x, height - 1 - y)
    return frames[..., y - half : y + half + 1, x - half : x + half + 1]
