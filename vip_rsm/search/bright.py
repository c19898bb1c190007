"""Sources that would disturb the nulls and hide their neighbours, fitted and subtracted."""

import warnings

import numpy as np
from scipy import ndimage

from ..characterization.model_fit import fit_point
from ..core import checks
from ..core.geometry import distance_image, paint, radius_image, to_pixel
from ..detection.glare import crude_flux
from ..detection.peaks import RINGS, find_peaks
from ..detection.workspace import Workspace
from ..observation.sequence import ADISequence, Source
from ..techniques.whitening import Whitening
from .calibration import Calibration, zone_signals
from .recipe import Zone
from .tuning import default_channel

BRIGHT = 6.0  # score
MAX_BRIGHT = 8
RESIDUE = 0.02  # the most of a source's flux that its subtraction is taken to leave
SCOUTING_SPEEDS = (0.8, 1.25)


def bright_sources(
    sequence: ADISequence, rings: range, nproc: int
) -> tuple[list[Source], ADISequence]:
    """Subtract the brightest source and look again, until none stands out."""
    found: list[Source] = []
    while len(found) < MAX_BRIGHT and len(peaks := _outstanding(sequence, rings, found, nproc)):
        try:
            with warnings.catch_warnings(action="ignore", category=checks.RSMWarning):
                source, light_curve, covariance = fit_point(sequence, Whitening(), *peaks[0])
        except checks.NoSourceError:
            break
        if covariance is None:  # not a point source
            break
        found.append(source)
        sequence = sequence.without([source], light_curve)
    return found, sequence


def _outstanding(
    sequence: ADISequence, rings: range, found: list[Source], nproc: int
) -> np.ndarray:
    workspace = Workspace(sequence, nproc)
    # The very brightest may have been whitened away, so a crude map has the first word.
    crude = crude_flux(workspace, rings)
    if len(
        peaks := find_peaks(
            crude, sequence.fwhm, max((RESIDUE * each.flux for each in found), default=0)
        )
    ):
        return peaks
    zones = [Zone(rings, (default_channel(sequence),))]
    nulls = [
        zone_signals(zones, Workspace(sequence.scrambled(speed), nproc))
        for speed in SCOUTING_SPEEDS
    ]
    calibration = Calibration.measured(nulls, zones, sequence.shape, sequence.fwhm)
    score = calibration.score(zone_signals(zones, workspace))
    fluxes = [ring.flux for ring in zones[0].channels[0].evidence(workspace, rings)]
    score = discounted(score, paint(sequence.shape, rings, fluxes), found, sequence.fwhm)
    return find_peaks(score, sequence.fwhm, BRIGHT)


def discounted(
    score: np.ndarray, flux: np.ndarray, sources: list[Source], fwhm: float
) -> np.ndarray:
    """Add to the noise around subtracted sources what an imperfect PSF has left of them.

    That is measured, as the excess scatter of the `flux` map at each distance from the source. It
    is capped at a small share of the source, so that a real neighbour cannot discount itself.
    """
    searched = score != 0
    rings = radius_image(score.shape).astype(int)
    norms = (np.bincount(rings.ravel(), np.square(image).ravel()) for image in (flux, score))
    noise = np.sqrt(next(norms) / np.maximum(next(norms), 1e-300))[rings]
    added = np.zeros(score.shape)
    for r, theta, own in sources:
        distance = distance_image(score.shape, *to_pixel(r, theta, score.shape)) / fwhm
        shell = np.rint(4 * distance).astype(int)
        sums = (
            np.bincount(shell[searched], each[searched], shell.max() + 1)
            for each in (score**2, searched)
        )
        squares, counts = (ndimage.gaussian_filter1d(each, 1) for each in sums)
        # Twice the variance, since what is left is patchy; noise alone may reach 1.5.
        excess = 2 * np.maximum(squares / np.maximum(counts, 1e-9) - 1.5, 0)[shell]
        most = own * np.minimum(RESIDUE, RINGS / np.maximum(distance, 1) ** 3) / 3
        added += np.minimum(excess, (most / np.where(searched, noise, np.inf)) ** 2 - 1).clip(0)
    return score / np.sqrt(1 + added)
