"""Maximum likelihood with a band technique's forward model, iterated with negative injection.

The current estimate is subtracted from the cube, and what is left is projected on the forward
model's derivatives: the score. Newton's method takes it to zero. By then the source is gone from
the speckle model too, so brightness causes no bias.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..core import checks
from ..core.derotation import derotate
from ..core.geometry import brightest_near, recentred_image, take_columns, to_pixel, to_polar
from ..core.parallel import single_blas_thread
from ..data.channel import Channel
from ..data.rings import rings_around
from ..data.sequence import Sequence
from ..inference.fit import Fit
from ..inference.known import without
from ..model.sky import Sky
from ..model.source import Source
from .forward.band import fit_band
from .forward.templates import forward_templates
from .matched_filter import matched_maps
from .regime.noise import estimate_noise
from .settings import Settings
from .subtraction.patches import seen_only, seen_share
from .techniques.base import BandTechnique
from .workspace import Workspace

STEP = 0.25  # pixels, for the derivatives of the template
MAX_ITERATIONS = 15
NULL_SPEEDS = (0.7, 1.0, 1.4)
DAZZLING = 100.0  # S/N above which the technique's own map is no start


def fit_point(
    sequences: list[Sequence], fit: Fit, index: int, technique: BandTechnique
) -> tuple[Source, np.ndarray | None]:
    """Fit one source of a `fit` again, with the others subtracted and with its light curve.

    Return it with its covariance, or with None if it does not converge.
    """
    skies = fit.sky.split(list(map(len, sequences)))
    others = np.arange(len(fit.sky)) != index
    sequences = [
        _steadied(without(each, sky[others]), sky.light_curves[index])
        for each, sky in zip(sequences, skies, strict=True)
    ]
    techniques = [technique.adapted(len(each), each.fwhm) for each in sequences]
    start = fit.sky.sources[index]
    if fit.step.scores[index] < DAZZLING and not fit.step.flicker[index].any():
        start = _first_guess(sequences, techniques, start.r, start.theta)
    problems = [
        _Problem(each.cropped(start.r + 3 * each.fwhm), own, int(start.r))
        for each, own in zip(sequences, techniques, strict=True)
    ]
    with single_blas_thread():
        found, covariance = _solve(problems, np.array(start))
    if covariance is not None:
        # A free position climbs the nearest noise peak, which adds σ²/flux on average.
        found[2] -= min(covariance[2, 2] / found[2], found[2] / 2)
        levers = np.array([found[2], found[2], 1])
        covariance = covariance + fit.step.flicker[index] / np.outer(levers, levers)
    return Source(*found), covariance


def _steadied(sequence: Sequence, light_curve: np.ndarray) -> Sequence:
    """Return the same data, scaled so that a source with this light curve is constant."""
    curve = np.maximum(light_curve, 0.01)

    def steadied(channel: Channel) -> Channel:
        cube = channel.cube / curve[:, None, None].astype(np.float32)
        return replace(channel, cube=cube, gains=channel.gains * curve)

    return sequence.mapped(steadied)


def _first_guess(
    sequences: list[Sequence], techniques: list[BandTechnique], r: float, theta: float
) -> Source:
    """Return the best pixel nearby in the technique's own map."""
    first, maps = sequences[0], []
    for sequence, technique in zip(sequences, techniques, strict=True):
        rings = rings_around(sequence, *to_pixel(r, theta, sequence.shape), 0.75)
        settings = Settings.resolve(sequence, technique, rings[0], rings[-1])
        own = matched_maps(Workspace(sequence), technique, settings)
        maps.append([recentred_image(image, first.shape) for image in own])
    flux, snr = np.mean(maps, axis=0)
    column, row = brightest_near(snr, *to_pixel(r, theta, first.shape), 0.75 * first.fwhm)
    if not flux[row, column] > 0:
        x, y = np.add((column, row), first.grid.offset)
        raise checks.NoSourceError(
            f"xy=({x:g}, {y:g}) has no positive flux within its PSF core to fit"
        )
    r, theta = to_polar(column, row, first.shape)
    return Source(r, theta, flux[row, column] / first.transmission.at(r))


def _solve(problems: list["_Problem"], start: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Take the sum of the problems' scores to zero, each weighted by its real scatter."""
    weights, first = np.ones(len(problems)), problems[0]

    def scored(estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, informations = zip(*(each.score(estimate, start) for each in problems), strict=True)
        return weights @ scores, np.array(informations)

    estimate = start
    for _ in range(3):
        score, informations = scored(estimate)
        estimate = first.moved(estimate, np.linalg.solve(informations.sum(axis=0), score), start)

    score, informations = scored(estimate)
    scatters = np.array(
        [p.scatter(estimate, i) for p, i in zip(problems, informations, strict=True)]
    )
    if len(problems) > 1:
        weights = informations[:, 2, 2] / scatters[:, 2, 2]
        score, _ = scored(estimate)
    information, scatter = (
        np.tensordot(weights, informations, 1),
        np.tensordot(weights**2, scatters, 1),
    )

    # The speckle model follows the source a little, so the score's slope is measured too.
    steps = np.sqrt(np.diag(_sandwich(information, scatter)))
    steps = np.clip(steps, 1e-3 * first.limits(estimate), first.limits(estimate) / 2)
    ahead = [scored(estimate + step)[0] for step in np.diag(steps)]
    behind = [scored(estimate - step)[0] for step in np.diag(steps)]
    slope = (np.transpose(behind) - np.transpose(ahead)) / (2 * steps)

    for _ in range(MAX_ITERATIONS):
        change = np.linalg.solve(slope, score)
        estimate = first.moved(estimate, change, start)
        if np.all(np.abs(change) < 0.1 * steps):
            return estimate, _sandwich(slope, scatter)
        score, _ = scored(estimate)
    return estimate, None


@dataclass(frozen=True)
class _Problem:
    """The fit of (r, theta, flux) on the band of one `ring`."""

    sequence: Sequence
    technique: BandTechnique
    ring: int

    def limits(self, estimate: np.ndarray) -> np.ndarray:
        """Return the largest trusted step of each parameter."""
        reach = self.sequence.fwhm / 5
        return np.array([reach, math.degrees(reach / estimate[0]), 0.7 * estimate[2]])

    def moved(self, estimate: np.ndarray, change: np.ndarray, start: np.ndarray) -> np.ndarray:
        moved = estimate + change / max(1, np.abs(change / self.limits(estimate)).max())
        room = np.minimum(3 * self.limits(start)[:2], [start[0] / 2, 90])
        moved[:2] = moved[:2].clip(start[:2] - room, start[:2] + room)
        return moved

    def score(self, estimate: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and the Fisher information of a unit source, patch fixed at `start`."""
        cleaned = self._without(estimate)
        score, information = self._project(
            cleaned, estimate[0], estimate[1:2], start[0], start[1:2]
        )
        return score[0], information[0] * [estimate[2], estimate[2], 1]

    def scatter(self, estimate: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Return the score's covariance: the information, scaled to the score's real variance."""
        r, cleaned = estimate[0], self._without(estimate)
        theta = np.linspace(0, 360, math.ceil(4 * math.pi * r / cleaned.fwhm), endpoint=False)
        ratios = []
        for speed in NULL_SPEEDS:
            scores, expected = self._project(cleaned.scrambled(speed), r, theta, r, theta)
            variances = np.einsum("sii->si", expected)
            # Places that the frames hardly see say nothing of the noise.
            seen = variances[:, 2] > 0.01 * variances[:, 2].max()
            ratios += list(scores[seen] ** 2 / variances[seen])
        excess = np.sqrt(np.mean(ratios, axis=0))
        return information / [estimate[2], estimate[2], 1] * np.outer(excess, excess)

    def _without(self, estimate: np.ndarray) -> Sequence:
        return without(self.sequence, Sky.of([Source(*estimate)], self.sequence))

    def _project(
        self,
        sequence: Sequence,
        r: float,
        theta: np.ndarray,
        patch_r: float,
        patch_theta: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Jᵀx/σ² and JᵀJ/σ² at each azimuth, J being (∂p/∂r, ∂p/∂θ, p)."""
        (sequence,) = Workspace(sequence).filtered(self.technique.highpass).by_channel()
        fit = fit_band(sequence, self.technique, self.ring, widths=2)
        derotated = derotate(fit.residuals, fit.band, sequence.angles, fit.band)
        dx, dy = np.rint(to_pixel(patch_r, patch_theta, (0, 0))).astype(int)
        ranks = fit.band.patches(dx, dy, 2 * round(sequence.fwhm) + 1)
        patches = take_columns(derotated, ranks.ravel()).reshape(-1, *ranks.shape)

        turn = math.degrees(STEP / r)
        radii = np.tile(r + STEP * np.array([1, -1, 0, 0, 0]), len(theta))
        azimuths = (theta[:, None] + turn * np.array([0, 0, 1, -1, 0])).ravel()
        p = forward_templates(fit, sequence.psf, r - 0.5, radii, azimuths, ranks.repeat(5, axis=1))
        outer, inner, ahead, behind, centre = np.moveaxis(p.reshape(*patches.shape, 5), -1, 0)
        jacobian = np.stack([(outer - inner) / (2 * STEP), (ahead - behind) / (2 * turn), centre])

        noise = seen_only(derotated, seen_share(sequence, fit.band))
        precision = estimate_noise(noise, "gaussian", True).precision[:, None, None]
        jacobian = (jacobian * precision).astype(float) * sequence.transmission(r) / sequence.unit
        score = np.einsum("itns,tns->si", jacobian, patches * precision)
        return score, np.einsum("itns,jtns->sij", jacobian, jacobian)


def _sandwich(slope: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    inverse = np.linalg.inv(slope)
    return inverse @ scatter @ inverse.T
