"""An `Observation` from any files that a reader knows."""

import glob
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy.time import Time
from numpy.typing import ArrayLike

from ...core import checks
from ...core.docstrings import documented
from ...core.plugins import provided
from ...data.night.observation import Observation, stands_alone
from ..arrays import Name
from ..fits_input import split_extension
from .base import Fields, Reader, listing
from .plain import from_file, in_order

USEFUL = ("pixel_scale", "star_flux", "transmission", "epoch")


@documented
def read_observation(
    path: Any,
    *others: str | PathLike,
    instrument: str | None = None,
    verbose: bool = True,
    filter: str | None = None,
    roles: Mapping[str, str] | None = None,
    angle_keyword: str | None = None,
    **fields: ArrayLike | Name | Time | None,
) -> Observation:
    """Read a pipeline's folder, or some files, with all that they know.

    Parameters
    ----------
    path, *others : path, glob or list of them
        A folder, or the files to take from it. Files that no reader knows are those of
        `read_sequence`, in its order. `path` may also be a pyKLIP data object.
    instrument : {"sphere-dc", "vlt-sphere", "jwst", "data-challenge", "plain"}, optional
        Or a plugin's reader. By default, the one that recognises the files.
    verbose : bool
        Print what was taken from where.
    filter : str, optional
        Of a JWST folder that has several, such as "F444W".
    roles : dict, optional
        For JWST files whose headers mislead: "science", "reference" or "background" for each name
        of a target or a file, which may hold ``*``.
    angle_keyword : str, optional
        For a folder of single frames, the header keyword that gives each one's angle.
    **fields
        Keywords of `Observation`, which override what is read. Arrays may be given as files.

    Returns
    -------
    Observation

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> folder = tempfile.TemporaryDirectory()
    >>> paths = [pathlib.Path(folder.name, f"{name}.npy") for name in ("cube", "angles", "psf")]
    >>> for path, array in zip(paths, data.inputs):
    ...     np.save(path, array)
    >>> vip_rsm.read_observation(folder.name, pixel_scale=0.027, verbose=False).cube.shape
    (12, 41, 41)
    >>> folder.cleanup()
    """
    for name in fields:
        checks.choice(
            "keyword",
            name,
            [each for each in vars(Observation)["__annotations__"] if each[0] != "_"],
        )
    given: Fields = {
        name: (from_file(name, value), Path(value).name)
        if isinstance(value, str | PathLike) and name not in ("epoch", "band")
        else (value, "given")
        for name, value in fields.items()
        if value is not None
    }
    options = {"filter": filter, "roles": roles, "angle_keyword": angle_keyword}
    options = {name: value for name, value in options.items() if value is not None}
    if stands_alone(path):
        if options:
            raise ValueError(f"{next(iter(options))}= has no effect on a {type(path).__name__}")
        night, found = (
            Observation(path, **{name: value for name, (value, _) in given.items()}),
            given,
        )
        title = f"Converted a {type(path).__name__}"
    else:
        names = [*path, *others] if isinstance(path, list | tuple) else [path, *others]
        reader, found = _read(names, instrument, set(given), options)
        if np.ndim(found.get("star_xy", [0])[0]) == 2 and np.shape(
            given.get("star_xy", [0])[0]
        ) == (2,):
            stars = found["star_xy"][0]
            moved = stars - stars.mean(axis=0) + checks.floats("star_xy", fields["star_xy"])
            given["star_xy"] = moved, "given, with the frames aligned on their speckles"
        found, title = found | given, f"Read {names[0]} as {reader}"
        if "psf" in given and "star_flux" not in given:
            found.pop("star_flux", None)  # it was that of the other PSF
        if "wavelengths" in given and "scale_list" not in given:
            found.pop("scale_list", None)
        night = Observation(**{name: value for name, (value, _) in found.items()})
    if verbose:
        lines = [f"  {name:19}{origin}" for name, (_, origin) in found.items()]
        if unknown := [f"{name}=" for name in USEFUL if getattr(night, name) is None]:
            lines.append(f"  not known, and may be given: {', '.join(unknown)}")
        print("\n".join([title, *lines]))
    return night


def recognised(names: list[Name]) -> tuple[Reader, list[Path]] | None:
    """Return the reader that knows these paths, or the folders just inside them, and the files."""
    readers = [kind() for kind in reversed(available_readers().values())]
    for deeper in (False, True):
        files = files_of(names, deeper)
        for reader in readers:
            try:
                if reader.recognises(files):
                    return reader, files
            except Exception as error:
                checks.warn(f"reader {reader.name!r} is broken and was skipped: {error!r}")
    return None


def available_readers() -> dict[str, type[Reader]]:
    return provided("vip_rsm_readers", Reader)


def _read(
    names: list[Name], instrument: str | None, given: set[str], options: Mapping[str, object]
) -> tuple[str, Fields]:
    readers = available_readers()
    if not names or not all(isinstance(name, str | PathLike) for name in names):
        raise TypeError(f"path={names!r} must be a folder, files, or a pyKLIP data object")
    if instrument is not None:
        reader = readers[checks.choice("instrument", instrument, readers)]()
        files = files_of(names, not reader.recognises(files_of(names, False)))
    elif found := recognised(names):
        reader, files = found
    else:
        reader, files = readers["plain"](), files_of(names, False)
    for name in options:
        if not hasattr(reader, name):
            raise ValueError(f"{name}= has no effect on files that are read as {reader.name}")
    reader = type(reader)(**options)
    listed = len(names) <= 3 and all(split_extension(name)[0].is_file() for name in names)
    if reader.name == "plain" and listed and not options and not reader.recognises(files):
        return reader.name, in_order(names, given)
    if (
        instrument is None
        and not reader.recognises(files)
        and not (options or given & {"cube", "angle_list"})
    ):
        raise ValueError(
            f"no reader recognises {names[0]}; the readers are {', '.join(readers)}, and plain "
            f"files need 'cube', 'angle' and 'psf' in their names, or else angle_list= or "
            f"angle_keyword=. Found: {listing(files)}"
        )
    return reader.name, reader.read(files, given)


def files_of(names: list[Name], deeper: bool) -> list[Path]:
    files = []
    for name in names:
        path = split_extension(name)[0]
        matches = [path] if path.exists() else map(Path, glob.glob(str(Path(name).expanduser())))  # noqa: PTH207
        if not (listed := list(matches)):
            raise FileNotFoundError(f"path={str(name)!r} does not exist")
        for match in listed:
            inside = (
                [*match.iterdir(), *(match.glob("*/*") if deeper else ())]
                if match.is_dir()
                else [match]
            )
            files += [each for each in inside if each.is_file() and not each.name.startswith(".")]
    return sorted(set(files))
