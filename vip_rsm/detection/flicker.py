"""The light curve of a bright source, fitted with its position and mean flux.

Whitening takes whatever the model leaves for noise. If a bright source flickers, that is the
source itself, which then has no weight left. So each frame gets a flux of its own, drawn from a
Gaussian whose width is fitted too; the data decide whether that width is 0.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.parallel import single_blas_thread
from ..forward.band import fit_band
from ..observation.filtering import band_passed
from ..observation.sequence import ADISequence, Source
from ..regime.noise import estimate_noise
from ..techniques.whitening import Whitening

BRIGHT = 20.0  # S/N below which no flicker can be told from the noise
DAZZLING = 100.0  # S/N above which even a steady source needs a better start than its pixel
SPREADS = np.geomspace(1e-3, 1, 31)  # of the light curve, relative to its mean
FREE_ROUNDS, ROUNDS = 3, 16  # the first have a wide prior, as the noise still holds the source
# Whitening would learn a dazzling source's misplacement too, so it is first held back.
STIFF = (1e8, 1e8, 1e5, 1e3)
STEP = 0.1  # pixels, for derivatives


class Flicker(NamedTuple):
    """A `source` with its mean flux, and what its `light_curve`, of mean 1, adds to its errors.

    For a steady source the light curve is 1 and the `covariance`, of (r, theta, flux), is 0.
    """

    source: Source
    light_curve: np.ndarray
    covariance: np.ndarray
    snr: float


def fit_flicker(sequence: ADISequence, start: Source) -> Flicker:
    """Refine a source that is within a pixel of `start`, if it is bright enough to need it."""
    steady = Flicker(start, np.ones(len(sequence)), np.zeros((3, 3)), 0)
    found = fit_light_curve(sequence, start, BRIGHT)
    return found if found and (found.covariance.any() or found.snr > DAZZLING) else steady


def fit_light_curve(sequence: ADISequence, start: Source, least_snr: float = 0) -> Flicker | None:
    """Fit a source near `start`; return None if there is none, or it is under `least_snr`."""
    sequence = sequence.cropped(start.r + 3 * sequence.fwhm)
    source, departures = start, np.zeros(len(sequence))
    shrinkages: dict[int, float] = {}
    for number in range(ROUNDS):
        with single_blas_thread():
            problem = _Linearised.at(
                sequence, source, departures, int(start.r), shrinkages.get(number, 1)
            )
        if not number:
            if source.flux < least_snr * problem.flux_error:
                return None
            free_rounds = FREE_ROUNDS if source.flux > BRIGHT * problem.flux_error else 0
            if source.flux > DAZZLING * problem.flux_error:
                shrinkages, free_rounds = dict(enumerate(STIFF, 1)), len(STIFF) + FREE_ROUNDS
        variances = (SPREADS * source.flux) ** 2
        evidence = problem.evidence(variances)
        variance = (
            (0.3 * source.flux) ** 2 if number < free_rounds else variances[evidence.argmax()]
        )
        change, departures = problem.solution(variance)
        limits = np.array([0.5, math.degrees(0.5 / source.r), np.inf]) * sequence.fwhm / 3
        r, theta, flux = np.add(source, change.clip(-limits, limits))
        if not (flux > 0 and abs(r - start.r) < sequence.fwhm):
            return None
        source = Source(r, theta, flux)
        settled = (np.abs(change) < 0.3 * np.sqrt(np.diag(problem.steady_covariance))).all()
        if number > free_rounds and settled:
            break
    snr = source.flux / problem.flux_error
    # Fitting the noise along the track gains a little evidence for each frame.
    if evidence.max() < 10 + len(sequence) / 2:
        return Flicker(source, np.ones(len(sequence)), np.zeros((3, 3)), snr)
    light_curve = np.maximum(1 + departures / source.flux, 0.01)
    return Flicker(source, light_curve, problem.added_covariance(variance), snr)


def without_sources(sequence: ADISequence, sources: list[Source]) -> ADISequence:
    """Subtract sources at the given places and mean fluxes, with their flicker if they have any."""
    for source in sorted(sources, key=lambda source: -source.flux):
        measurable = source.flux > 0 and max(2, sequence.inner) <= source.r < sequence.outer - 2
        light_curve = fit_flicker(sequence, source).light_curve if measurable else 1.0
        sequence = sequence.without([source], light_curve)
    return sequence


@dataclass(frozen=True)
class _Linearised:
    """Normal equations for changes of (r, theta, flux), and for each frame's departure in flux.

    The former are eliminated from the latter, which are then diagonal in the basis `modes`.
    """

    steady_covariance: np.ndarray
    steady_change: np.ndarray
    coupling: np.ndarray
    modes: np.ndarray
    information: np.ndarray
    scores: np.ndarray

    @classmethod
    def at(
        cls,
        sequence: ADISequence,
        source: Source,
        departures: np.ndarray,
        ring: int,
        shrinkage: float,
    ) -> "_Linearised":
        r, theta, flux = source
        cleaned = band_passed(sequence.without([source], 1 + departures / flux), Whitening.highpass)
        fit = fit_band(cleaned, Whitening(shrinkage), ring, widths=2)
        precision = estimate_noise(fit.residuals, "gaussian", True).precision[:, None]
        whitener = np.zeros((len(sequence),) * 2)
        for block in fit.blocks:
            whitener[block.span, block.used] = precision[block.span] * block.subtraction
        metric, pull = whitener.T @ whitener, whitener.T @ (precision * fit.residuals)
        scale = fit.weights.max(axis=0) * sequence.gains[:, None] / sequence.unit

        def images(r: float, theta: float) -> np.ndarray:
            return cleaned.images(r, theta, fit.band, cleaned.psf.core) * scale

        unit, turn = images(r, theta), math.degrees(STEP / r)
        fluxes = (flux + departures)[:, None]
        outwards = fluxes * (images(r + STEP, theta) - images(r - STEP, theta)) / (2 * STEP)
        onwards = fluxes * (images(r, theta + turn) - images(r, theta - turn)) / (2 * turn)
        steady = np.array([outwards, onwards, unit])
        weighted = metric @ steady

        # Neighbouring pixels are not independent: elsewhere on the ring, scores show by how much.
        elsewhere = (images(r, theta + offset) for offset in range(60, 301, 40))
        ratios = [
            np.sum(np.sum(each * pull, axis=1) ** 2) / expected
            for each in elsewhere
            if (expected := np.diag(metric) @ np.sum(each**2, axis=1)) > 0
        ]
        excess = max(np.median(ratios) if ratios else sequence.fwhm**2, 1e-6)

        cross = np.einsum("itp,tp->it", weighted, unit) / excess
        normal = metric * (unit @ unit.T) / excess
        units = np.outer([1, 1, flux], [1, 1, flux])  # so that the flux unit spoils no inverse
        steady_normal = np.einsum("itp,jtp->ij", weighted, steady) / excess
        covariance = np.linalg.pinv(steady_normal * units) * units
        change = covariance @ (np.einsum("itp,tp->i", steady, pull) / excess + cross @ departures)
        scores = np.sum(unit * pull, axis=1) / excess + normal @ departures - cross.T @ change
        information, modes = np.linalg.eigh(normal - cross.T @ covariance @ cross)
        coupling = covariance @ cross @ modes
        return cls(covariance, change, coupling, modes, information.clip(0), scores @ modes)

    @property
    def flux_error(self) -> float:
        return math.sqrt(self.steady_covariance[2, 2]) or math.inf

    def evidence(self, variances: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each variance of the departures, over that of none."""
        ratios = 1 + np.outer(variances, self.information)
        return np.sum(variances[:, None] * self.scores**2 / ratios - np.log(ratios), axis=1) / 2

    def solution(self, variance: float) -> tuple[np.ndarray, np.ndarray]:
        amplitudes = self.scores / (self.information + 1 / variance)
        return self.steady_change - self.coupling @ amplitudes, self.modes @ amplitudes

    def added_covariance(self, variance: float) -> np.ndarray:
        return self.coupling / (self.information + 1 / variance) @ self.coupling.T
