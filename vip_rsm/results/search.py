"""A search of one or more sequences of a star, in the caller's pixels."""

from typing import NamedTuple

import numpy as np

from ..core import checks
from ..core.geometry import ring_mask, star_pixel
from ..core.parallel import single_blas_thread
from ..data.searched_area import SearchedArea
from ..data.sequence import Sequence
from ..disk.fit import DiskFit
from ..disk.glance import shows_belt
from ..inference.field import USUAL, Field, SearchOptions
from ..inference.findings import Findings, combined
from ..inference.fit import Fit
from ..inference.known import in_unit, same_channels
from ..inference.maps import Maps
from ..inference.peaks import find_peaks
from ..inference.ridges import shows_extended_light
from ..inference.sources import Sources
from ..noise.false_alarms import SIGNIFICANT, FalseAlarms
from ..noise.templates import picked

HINT = 4.5  # score with the angles negated, in the residuals, that is worth a look if significant
STRONG = 7.0  # score with the angles negated, which must also be
STRONGER = 1.5  # times that of anything with the angles as they are


class Searched(NamedTuple):
    """One `sequence`: its `findings` for each of the `spectra` on some `rings`, and its `fit`.

    If a `disk` was fitted, all these are of the frames less that.
    """

    sequence: Sequence
    rings: range
    spectra: np.ndarray
    options: SearchOptions
    findings: list[Findings]
    fit: Fit
    disk: DiskFit | None = None

    @classmethod
    def whitened(
        cls,
        sequence: Sequence,
        rings: range,
        spectra: np.ndarray,
        options: SearchOptions = USUAL,
        with_disk: bool = False,
    ) -> "Searched":
        sequence.transmission.require(rings[0], rings[-1])
        field = Field.of(sequence, rings, spectra, options)
        disk, fit = DiskFit.with_points(field) if with_disk else (None, Fit.of([field]))
        findings = [Maps(fit, index).findings() for index in range(len(spectra))]
        left = sequence if disk is None else disk.taken_from(sequence)
        return cls(left, rings, spectra, options, findings, fit, disk)


class Search(NamedTuple):
    """Maps for the `best` spectrum at each pixel, but `noise` for the first; and the `sources`.

    `negated` describes a strong source that shows only with the sign of the angles changed.
    So many outlying pixels were `rejected`. The `working_score` has the star at its centre.
    """

    score: np.ndarray
    flux: np.ndarray
    noise: np.ndarray
    best: np.ndarray
    false_alarms: FalseAlarms
    sources: Sources
    area: SearchedArea
    negated: dict[str, float] | None
    rejected: int
    working_score: np.ndarray

    @classmethod
    def of(cls, parts: list[Searched], stars: list[float]) -> "Search":
        """Combine sequences, in which the star has these fluxes, on the first one's pixels."""
        sequence, rings = parts[0].sequence, parts[0].rings
        inside = ring_mask(sequence.shape, rings) & sequence.wanted
        # A sequence of one channel looks the same for every template.
        found = [
            combined([each.findings[index % len(each.findings)] for each in parts], stars, inside)
            for index in range(max(len(each.findings) for each in parts))
        ]
        area = SearchedArea(sequence, rings, found[0].noise > 0)
        best = np.argmax([each.merit for each in found], axis=0)
        false_alarms = max(each.false_alarms for each in found)
        score, flux = (
            picked([getattr(each, n) for each in found], best) for n in ("score", "flux")
        )
        sources = _sources(parts, stars, score, flux, best, false_alarms)
        if parts[0].disk is None and (
            shows_extended_light(score, sources, sequence.fwhm) or shows_belt(parts[0].fit)
        ):
            checks.warn(
                "the frames seem to hold extended light, such as a disk, whose knots may be listed "
                "as candidates; auto_rsm(..., disk=True), or --disk, images it and searches on it"
            )
        best, working = area.labels(best), score
        score, flux = (
            picked([area.smooth(getattr(each, name)) for each in found], best)
            for name in ("score", "flux")
        )
        noise = area.smooth(found[0].noise)
        negated = next(filter(None, (_negated(each.fit) for each in parts)), None)
        if negated:
            checks.warn(wrong_sign(negated))
        rejected = sum(each.fit.residuals[0].field.sequence.rejected for each in parts)
        return cls(
            score, flux, noise, best, false_alarms, sources, area, negated, rejected, working
        )


def _sources(
    parts: list[Searched],
    stars: list[float],
    score: np.ndarray,
    flux: np.ndarray,
    best: np.ndarray,
    false_alarms: FalseAlarms,
) -> Sources:
    """Fit all that is significant in the maps to the sequences with the first one's channels."""
    first, fit = parts[0], parts[0].fit
    x, y = find_peaks(score, first.sequence.fwhm, false_alarms.threshold(SIGNIFICANT)).T
    if len(x) and len(parts) > 1:
        fit = Fit.of(
            [
                Field.of(
                    in_unit(each.sequence, stars[0] / own), each.rings, first.spectra, each.options
                )
                for each, own in zip(parts, stars, strict=True)
                if same_channels(each.sequence, first.sequence)
            ]
        )
    places = x + 1j * y - complex(*star_pixel(score.shape))
    if (new := ~fit.sky.covers(places, first.sequence.fwhm)).any():
        spectra = first.spectra[best[y, x] % len(first.spectra)]
        fit = fit.including(places[new], (flux[y, x, None].clip(0) * spectra)[new])
    return Sources.of(fit)


def wrong_sign(negated: dict[str, float]) -> str:
    return (
        f"a strong source (score {negated['score']:.0f}, at r = {negated['r']:.0f} px) shows only "
        "with the angles negated, so their sign is probably wrong; run again with -angle_list, or "
        "--negate-angles"
    )


def _negated(fit: Fit) -> dict[str, float] | None:
    residuals = fit.residuals[0]
    sequence, pixels, calibration = (
        residuals.field.sequence,
        residuals.field.pixels,
        residuals.calibrations[0],
    )
    if np.radians(np.ptp(sequence.angles)) * pixels.outer < sequence.fwhm:
        return None
    hint = max(HINT, residuals.false_alarms.threshold(SIGNIFICANT))
    with single_blas_thread():
        if calibration.robust_score(-sequence.angles).max() < hint:
            return None
        if len(fit.sky):  # which, if the sign is wrong, has taken parts of the source
            calibration = residuals.of(residuals.field, fit.sky[:0]).calibrations[0]
        negated, own = (calibration.robust_score(sign * sequence.angles) for sign in (-1, 1))
    if (top := negated.max()) < max(STRONG, STRONGER * own.max()):
        return None
    r, theta = pixels.radius[negated.argmax()], pixels.azimuth[negated.argmax()]
    return {"score": float(top), "r": float(r), "theta": float(theta)}
