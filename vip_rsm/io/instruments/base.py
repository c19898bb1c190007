"""The contract that readers fulfil, and what they share."""

import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np
from astropy.io import fits

from ...core import checks
from ...core.docstrings import documented
from ...data.optics.psf_preparation import psf_and_fluxes
from ..fits_input import opened

Fields: TypeAlias = dict[str, tuple[Any, str]]
FITS = r"\.fits?(\.gz|\.fz)?"
DIM_VISIT = 0.7  # of the brightest visit's flux, under which one of a few PSFs is left out


class Reader:
    """Base class for your own pipeline's layout of files, for `read_observation`.

    A subclass has a `name`, `recognises` and `read`. A plugin offers it by ``vip_rsm_readers``.

    Examples
    --------
    >>> import numpy as np, vip_rsm
    >>> class Mine(vip_rsm.Reader):
    ...     name = "mine"
    ...
    ...     def recognises(self, files):
    ...         return any(path.name == "night.npz" for path in files)
    ...
    ...     def read(self, files, given):
    ...         stored = np.load(files[0])
    ...         return {key: (stored[key], "night.npz") for key in ("cube", "angle_list", "psf")}
    """

    name: ClassVar[str]

    @documented
    def recognises(self, files: list[Path]) -> bool:
        """Say, quickly and without raising, whether these files are in this layout.

        Parameters
        ----------
        files : list of Path
            All files in the folder.

        Returns
        -------
        bool
        """
        raise NotImplementedError(f"reader {self.name!r} does not define recognises()")

    @documented
    def read(self, files: list[Path], given: Collection[str]) -> Fields:
        """Read the files.

        Parameters
        ----------
        files : list of Path
            All files in the folder.
        given : collection of str
            The keywords that the caller has given already, whose files may be missing.

        Returns
        -------
        dict
            For each keyword of `Observation` that the files know, its value and a few words on its
            origin.
        """
        raise NotImplementedError(f"reader {self.name!r} does not define read()")


def named(files: Iterable[Path], pattern: str) -> list[Path]:
    return [path for path in files if re.fullmatch(pattern, path.name, re.IGNORECASE)]


def listing(files: Collection[Path]) -> str:
    names = [path.name for path in files]
    more = f" and {len(names) - 30} more" * (len(names) > 30)
    return ", ".join(names[:30]) + more or "nothing"


def only(files: list[Path], pattern: str, what: str, keyword: str | None = None) -> Path | None:
    """Return the one file with such a name. With the `keyword` that replaces it, it must exist."""
    found = named(files, pattern)
    if len(found) > 1:
        raise ValueError(
            f"several files could be the {what}: {listing(found)}. Keep one target and filter in a "
            "folder, or name the files"
        )
    if not found and keyword:
        raise FileNotFoundError(
            f"the {what} is missing; add it, or give {keyword}=. Found: {listing(files)}"
        )
    return found[0] if found else None


def image(path: Path) -> tuple[np.ndarray, fits.Header]:
    """Return a file's first image, mapped and with all its axes, and its primary header."""
    with opened(path) as hdus:
        for hdu in hdus:
            if hdu.is_image and hdu.shape:
                return hdu.data, hdus[0].header
    raise ValueError(f"{path} holds no image")


def require_alike(what: str, values: Mapping[Path, object]) -> None:
    """Refuse files that differ in a value, where they have one."""
    groups: dict[str, list[Path]] = {}
    for path, value in values.items():
        if value is not None:
            groups.setdefault(str(value).strip(), []).append(path)
    if len(groups) > 1:
        found = "; ".join(f"{value} in {listing(paths)}" for value, paths in groups.items())
        raise ValueError(f"the files mix {what}: {found}. Keep one in a folder, or name the files")


def star_from_psf(psf: np.ndarray, path: Path, caveat: str = "") -> Fields:
    """Return the PSF (channel, y, x) or (channel, visit, y, x), and the star's flux in it."""
    visits = np.array(psf, float).reshape(len(psf), -1, *psf.shape[-2:])
    fluxes = np.zeros(visits.shape[:2])
    for index, exposures in enumerate(visits):
        if np.nan_to_num(exposures).max() > 0:
            with checks.unheard():  # its faults are told when it is used
                fluxes[index] = psf_and_fluxes(exposures, None, max(psf.shape))[1]
    good = fluxes.sum(axis=0) >= DIM_VISIT * fluxes.sum(axis=0).max()
    if not good.all():
        checks.warn(
            f"left out the dim visit(s) at index {checks.listed(np.flatnonzero(~good))} of "
            f"{path.name}"
        )
    return {
        "psf": (visits[:, good], path.name),
        "star_flux": (fluxes[:, good].mean(axis=1), f"{path.name}, within one FWHM{caveat}"),
    }


def not_per_frame(found: Fields) -> Fields:
    """Average visits that happen to be as many as the frames, and would pass for theirs."""
    if (
        "psf" in found
        and "cube" in found
        and found["psf"][0].shape[1] == found["cube"][0].shape[-3]
    ):
        return found | {"psf": (found["psf"][0].mean(axis=1), found["psf"][1])}
    return found
