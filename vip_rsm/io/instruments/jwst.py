"""JWST's coronagraphic exposures, of NIRCam and MIRI, from the pipeline or from spaceKLIP."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from astropy import units

from ...core import checks
from ...core.geometry import distance_image
from ...data.speckles.alignment import star_positions
from .base import FITS, Fields, Reader, listing, named, require_alike
from .jwst_exposure import ROLES, Exposure
from .jwst_psf import model_psf

EXPOSURE = ".*_calints" + FITS
SETUP = ("DETECTOR", "FILTER", "PUPIL", "CORONMSK", "SUBARRAY")


@dataclass(frozen=True)
class JWST(Reader):
    """The files *_calints.fits of one target and filter, with its references and backgrounds."""

    name = "jwst"
    filter: str | None = None
    roles: Mapping[str, str] = field(default_factory=dict)

    def recognises(self, files: list[Path]) -> bool:
        return bool(named(files, EXPOSURE))

    def filters(self, files: list[Path]) -> list[str]:
        """Return those of the science exposures, from blue to red."""
        return _filters(self._sorted(files, False)[0])

    def read(self, files: list[Path], given: Collection[str]) -> Fields:
        science, references, backgrounds = self._of_one_setup(files, "cube_ref" in given)
        first, stars = science[0], [each.star(science) for each in science]
        frames, note = _less_backgrounds(science, references, backgrounds, stars[0])
        counts = [len(each) for each in frames[: len(science)]]
        cube = np.concatenate(frames[: len(science)])
        found: Fields = {"cube": (cube, listing([each.path for each in science]) + note)}
        if "angle_list" not in given:
            angles = np.repeat([each.angle for each in science], counts)
            found["angle_list"] = angles * units.deg, "ROLL_REF - V3I_YANG * VPARITY"
        if references:
            origin = listing([each.path for each in references])
            found["cube_ref"] = np.concatenate(frames[len(science) :]), origin
        if dates := [each["EXPMID"] for each in science if "EXPMID" in each.header]:
            found["epoch"] = float(np.mean(dates)), "the mean of EXPMID"
        if "transmission" not in given:
            masks = [mask for each in science if (mask := each.throughput()) is not None]
            if masks:
                found["transmission"] = np.mean(masks, axis=0), "the files *_psfmask.fits"
        found |= _optics(first, given)
        band, scale = first.band, first.pixel_scale
        fwhm = 1.1 * band.resolution(scale) if band and scale else 3.0  # near enough to align
        keyword = "STARCEN" if "STARCENX" in first.header else "CRPIX and the offsets"
        aligned = star_positions(cube, np.repeat(stars, counts, axis=0), fwhm)
        return found | {
            "star_xy": (aligned, f"{keyword}, with the frames aligned on their speckles")
        }

    def _sorted(self, files: list[Path], referenced: bool) -> list[list[Exposure]]:
        """Return the science, references and backgrounds; `referenced` if others are given."""
        exposures = list(map(Exposure.read, named(files, EXPOSURE)))
        if not isinstance(self.roles, Mapping):
            raise TypeError(f"roles={self.roles!r} must be a dict, such as {{'HD 1*': 'science'}}")
        for pattern, role in self.roles.items():
            checks.choice(f"roles[{pattern!r}]", role, ROLES)
            if not any(each.matches(pattern) for each in exposures):
                targets = ", ".join(sorted({each.target for each in exposures}))
                raise ValueError(
                    f"roles has {pattern!r}, which matches no file, nor the targets {targets}"
                )
        groups = [[each for each in exposures if each.role(self.roles) == role] for role in ROLES]
        if referenced and not groups[0]:
            groups[:2] = groups[1], []
        if not groups[0]:
            roles = ", ".join(f"{each.path.name} ({each.role(self.roles)})" for each in exposures)
            raise FileNotFoundError(
                "there is no science exposure; say which it is with roles={'NAME': 'science'}, or "
                f"--role. Found: {roles or listing(files)}"
            )
        return groups[:3]

    def _of_one_setup(self, files: list[Path], referenced: bool) -> list[list[Exposure]]:
        groups = self._sorted(files, referenced)
        filters = _filters(groups[0])
        if self.filter is None and len(filters) > 1:
            raise ValueError(
                f"the files mix filters: {', '.join(filters)}. Choose one with filter=; the "
                "command vip-rsm detect searches each"
            )
        if self.filter is not None or filters:
            chosen = checks.choice("filter", str(self.filter or filters[0]).upper(), filters)
            groups = [[e for e in each if e.band and e.band.name == chosen] for each in groups]
        used = [each for group in groups for each in group]
        setups = {e.path: " ".join(str(e.header[k]) for k in SETUP if k in e.header) for e in used}
        require_alike("filters or masks", setups)
        require_alike("targets", {each.path: each.target for each in groups[0]})
        require_alike("sizes of frame", {each.path: each.shape for each in used})
        return groups


def _filters(science: list[Exposure]) -> list[str]:
    bands = filter(None, {each.band for each in science})
    return [band.name for band in sorted(bands, key=lambda band: band.microns)]


def _optics(exposure: Exposure, given: Collection[str]) -> Fields:
    found: Fields = {}
    if scale := exposure.pixel_scale:
        found["pixel_scale"] = scale, "the root of PIXAR_A2"
    if band := exposure.band:
        found["wavelengths"] = [band.microns], f"the filter {band.name}"
        found["band"] = band.name, "the keywords FILTER and PUPIL"
    if band and scale and "psf" not in given:
        found["psf"] = model_psf(exposure.header, band, scale)
        checks.warn(
            f"the files hold no PSF, so {found['psf'][1]} stands in. Unless a bright source "
            "corrects it, fluxes are rough; give psf="
        )
    return found


def _less_backgrounds(
    science: list[Exposure],
    references: list[Exposure],
    backgrounds: list[Exposure],
    star: np.ndarray,
) -> tuple[list[np.ndarray], str]:
    """Return the frames of the science and then of the references, and what was done to them."""
    exposures, count = science + references, 0
    frames = [each.frames() for each in exposures]
    radius = distance_image(science[0].shape, *star)
    if not backgrounds and len({each.lacks_sky for each in exposures}) > 1:
        kept = [each.path for each in exposures if not each.lacks_sky]
        checks.warn(
            f"{listing(kept)} kept the background that the other exposures have lost, and no file "
            "gives it, so a constant was subtracted; add the background exposures"
        )
    elif not backgrounds:
        return frames, ""
    for exposure, own in zip(exposures, frames, strict=True):
        if exposure.lacks_sky:
            continue
        mean = np.ma.masked_invalid(own).mean(axis=0).filled(np.nan)
        background = _background(exposure, backgrounds) if backgrounds else np.zeros(mean.shape)
        known = np.isfinite(mean + background)
        far = known & (radius >= np.median(radius[known]))
        background += 0 if backgrounds else np.median(mean[far])
        # spaceKLIP leaves no keyword when it has subtracted it, so the far field has to tell.
        if np.median(np.abs(mean - background)[far]) < np.median(np.abs(mean[far])):
            own -= background
            count += 1
    return frames, f"; backgrounds subtracted from {count} exposure(s)"


def _background(exposure: Exposure, backgrounds: list[Exposure]) -> np.ndarray:
    def likeness(other: Exposure) -> tuple[bool, ...]:
        # IS_PSF comes last, as it may be false even for a reference's background.
        keys = "EFFINTTM", "NINTS", "IS_PSF"
        same = (other.header.get(key) == exposure.header.get(key) for key in keys)
        return bool(exposure.target and exposure.target in other.target), *same

    best = max(map(likeness, backgrounds))
    frames = np.concatenate([each.frames() for each in backgrounds if likeness(each) == best])
    return np.ma.median(np.ma.masked_invalid(frames), axis=0).filled(np.nan)
