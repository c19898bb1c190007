"""A cube, its angles and its PSF from files."""

import glob
import re
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.io import fits

from ..core import checks
from ..core.docstrings import documented
from ..data.grid import recentred
from .arrays import Name, numpy_entry, read_stored
from .fits_input import opened, read_image, split_extension
from .series import read_series
from .text_tables import as_number

DATES = ("MJD-OBS", "MJD", "EXPMID", "JD", "DATE-OBS")
FITS_NAME = re.compile(r".+\.(fits?|fts)(\.(gz|fz|bz2))?", re.IGNORECASE)


class Inputs(NamedTuple):
    """The first arguments of every algorithm: ``rsm(*inputs)``."""

    cube: np.ndarray
    angle_list: np.ndarray
    psf: np.ndarray | None
    fwhm: float | None


@documented
def read_sequence(
    cube: Name,
    angles: Name | None = None,
    psf: Name | None = None,
    *,
    angle_keyword: str | None = None,
    star_xy: tuple[float, float] | None = None,
) -> Inputs:
    """Read an ADI sequence. Nothing is ever unpickled.

    Parameters
    ----------
    cube : path
        A FITS cube (``file.fits[EXT]`` picks an HDU), a folder or glob of frames or cubes,
        a ``.npy`` array, or the ``.npz`` of a VIP dataset, which also gives the PSF and FWHM.
    angles : path, optional
        FITS, ``.npy``, text or CSV (``file.csv[COLUMN]`` picks a column). By default they are
        looked for in the cube's file, or in each of a folder's cubes.
    psf : path, optional
        An image or a stack of exposures.
    angle_keyword : str, optional
        The header keyword that gives the angle of each single frame.
    star_xy : (float, float), optional
        The star's position, counted from 0, if it is not the central pixel. The frames are cropped
        around it, resampled if need be, and positions then refer to the cropped frames. To keep
        your own pixels, give it to `Observation` instead.

    Returns
    -------
    tuple
        ``(cube, angle_list, psf, fwhm)``, so ``rsm(*read_sequence(...))`` maps the files.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> folder = tempfile.TemporaryDirectory()
    >>> paths = [pathlib.Path(folder.name, f"{name}.npy") for name in ("cube", "angles", "psf")]
    >>> for path, array in zip(paths, data.inputs):
    ...     np.save(path, array)
    >>> vip_rsm.read_sequence(*paths).cube.shape
    (12, 41, 41)
    >>> folder.cleanup()
    """
    path, _ = split_extension(cube)
    if angles is not None and angle_keyword is not None:
        raise ValueError(f"angles={angles!r} and angle_keyword={angle_keyword!r}: give only one")
    angle_list = psf_image = fwhm = None
    if _is_several(path):
        frames, angle_list = _read_frames(cube, angle_keyword, angles is None)
    elif angle_keyword is not None:
        raise ValueError(f"angle_keyword={angle_keyword!r} needs a folder or glob of frames")
    else:
        frames = read_stored(cube, ("cube",), (3, 4), "cube")
        frames = frames.squeeze() if frames.ndim > 3 else frames
        if frames.ndim < 3:
            raise ValueError(f"{cube} has shape {frames.shape}; it must be a cube of frames")
        if angles is None and not path.name.endswith(".npy"):
            angle_list = read_series(path, frames.shape[-3])
        if path.suffix == ".npz":
            psf_image = numpy_entry(path, ("psfn", "psf"))
            stored = numpy_entry(path, ("fwhm",))
            fwhm = None if stored is None or psf is not None else float(stored.mean())
    if angles is not None:
        angle_list = read_series(angles, frames.shape[-3])
    if angle_list is None:
        raise ValueError(f"{cube} gives no angles; name a file of angles, or an angle keyword")
    if psf is not None:
        psf_image = read_stored(psf, ("psfn", "psf"), (2, 3, 4), "PSF")
    return Inputs(
        frames if star_xy is None else cropped_around(frames, star_xy), angle_list, psf_image, fwhm
    )


def read_frames(name: Name, field: str) -> np.ndarray:
    """Read the frames of a file, a folder or a glob, without any angles."""
    if _is_several(split_extension(name)[0]):
        return _read_frames(name, None, False)[0]
    return read_stored(name, (field.replace("_", ""), field), (2, 3, 4), field)


def _is_several(path: Path) -> bool:
    return path.is_dir() or (not path.exists() and re.search(r"[*?\[]", str(path)) is not None)


def _read_frames(
    name: Name, angle_keyword: str | None, need_angles: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Join the frames and cubes of several files, and their angles if they have any."""
    where, extension = split_extension(name)
    if where.is_dir():
        paths = [path for path in where.iterdir() if FITS_NAME.fullmatch(path.name)]
    else:
        paths = [Path(match) for match in glob.glob(str(where))]  # noqa: PTH207
    if not (paths := [path for path in paths if not path.name.startswith(".")]):
        raise FileNotFoundError(f"cube={str(name)!r} matches no FITS file")
    return joined_frames(paths, angle_keyword, need_angles, extension)


def joined_frames(
    paths: list[Path], angle_keyword: str | None, need_angles: bool, extension: str | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Join files in the order of their names."""
    parts, angles, dates, paths = list[np.ndarray](), [], [], sorted(paths, key=_natural_order)
    for path in paths:
        data, header = _frames_of(f"{path}[{extension}]" if extension else path)
        dates.append(next((header[key] for key in DATES if header.get(key)), None))
        if parts and data.shape[1:] != parts[0].shape[1:]:
            raise ValueError(
                f"{path} has frames of shape {data.shape[1:]} but {paths[0].name} has "
                f"{parts[0].shape[1:]}; use a glob that matches the frames alone"
            )
        parts.append(data)
        if angle_keyword is not None:
            if (angle := as_number(str(header.get(angle_keyword)).strip())) is None:
                raise ValueError(f"{path} has no number under the keyword {angle_keyword!r}")
            angles.append(np.full(len(data), angle))
        elif need_angles and len(data) > 1:
            angles.append(units.Quantity(read_series(path, len(data)), units.deg).value)
            if angles[-1].size != len(data):
                raise ValueError(f"{path} has {len(data)} frames but {angles[-1].size} angles")
    if angle_keyword is not None and max(map(len, parts)) > 1:
        checks.warn(
            f"angle_keyword={angle_keyword!r} gives all frames of a cube one angle; if the field "
            "turned meanwhile, give a file with an angle per frame"
        )
    if not angles:  # else each frame has brought its own
        _check_order(paths, dates)
    return np.concatenate(parts), np.concatenate(angles) if angles else None


def _check_order(paths: list[Path], dates: list) -> None:
    if None in dates or len({isinstance(each, str) for each in dates}) > 1:
        return
    for (first, early), (second, late) in pairwise(zip(paths, dates, strict=True)):
        if late < early:
            checks.warn(
                f"{first.name} comes before {second.name} by its name, and after it by the date in "
                "its header. The frames are in the order of their names; if the angles are not, "
                "rename the files, or give angle_keyword"
            )
            return


def _frames_of(name: Name) -> tuple[np.ndarray, fits.Header]:
    with opened(split_extension(name)[0]) as hdus:
        has_cube = any(hdu.is_image and sum(n > 1 for n in hdu.shape) == 3 for hdu in hdus)
    data, header = read_image(name, (3,), "cube") if has_cube else read_image(name, (2,), "frame")
    if data.ndim > 3:
        raise ValueError(f"{name} has shape {data.shape}; it must hold a frame or a 3-D cube")
    return np.array(data, ndmin=3), header


def _natural_order(path: Path) -> list[str | Decimal]:
    """Sort frame_2 before frame_10, and the Julian date 60311.102 before 60311.11."""
    parts = re.split(r"([0-9]{5,}\.[0-9]+|[0-9]+)", str(path).lower())
    return [Decimal(part) if index % 2 else part for index, part in enumerate(parts)]


def cropped_around(frames: np.ndarray, star_xy: tuple[float, float]) -> np.ndarray:
    height, width = frames.shape[-2:]
    x, y = checks.position("star_xy", star_xy)
    x, y = (
        checks.number("star_xy's x", x, 0, width - 1),
        checks.number("star_xy's y", y, 0, height - 1),
    )
    half = int(min(x, y, width - 1 - x, height - 1 - y))
    if x.is_integer() and y.is_integer():
        return frames[..., int(y) - half : int(y) + half + 1, int(x) - half : int(x) + half + 1]
    shape = 2 * half + 1, 2 * half + 1
    moved = recentred(frames.reshape(-1, height, width), np.array([x, y]), shape)
    return moved.reshape(*frames.shape[:-2], *shape)
