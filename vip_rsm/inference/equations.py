"""The normal equations of all sources together.

A source's parameters are its mean flux times its shifts in r and in theta, and the change of its
flux in each channel. So they are linear, even for a new source that has no flux yet.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from ..model.sky import Sky
from .normal_matrix import normal_matrix
from .probes import Probed, response_ratios
from .residuals import Residuals

RIDGE = 1e-6  # of the diagonal, against parameters that the data do not tell apart
LONGEST_STEP = 0.25  # FWHM, over which the equations stay linear


@dataclass(frozen=True, eq=False)
class Equations:
    """`information` · change = `score`, scaled so that the score's covariance is about the former.

    They are (source, parameter) and (source, parameter, source, parameter). `weights` (source,
    parameter, parameter) take the scatter of the frames' overlaps to the score's.
    """

    score: np.ndarray
    information: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        residuals: Residuals,
        sky: Sky,
        colours: np.ndarray,
        noise: np.ndarray,
        probed: Probed | None,
    ) -> Self:
        """Set them up for sources whose spectra are `colours`, of mean 1.

        `noise` is the first dirty image's, on the field's pixels. Once they have been `probed`,
        the responses allow for what a new fit of the noise model takes of them.
        """
        ranks, n_channels = residuals.nearest(sky.places), colours.shape[1]
        if not len(sky):
            width = 2 + n_channels
            return cls(np.empty((0, width)), np.empty((0, width) * 2), np.empty((0, width, width)))
        kinds = np.minimum(np.arange(2 + n_channels), 2)
        score = as_score(residuals.overlaps(sky.r, sky.theta, summed=True), colours)
        normal = normal_matrix(residuals.noise, sky.r, sky.theta, colours)

        # The noise model predicts the score's variance up to a factor, which the nulls give.
        excess = noise[ranks] ** 2 / residuals.frozen_responses[0, ranks]
        kept, shaded = np.ones((len(sky), len(kinds))), response_ratios(residuals, sky, colours)
        if probed is not None:
            kept, shaded = probed.efficiency[kinds][:, ranks].T, shaded / probed.shading[ranks]
        passed, slope = residuals.instrument.throughput(sky.r)
        to_behind = passed[:, None, None] * np.eye(2 + n_channels)
        to_behind[:, 2:, 0] = slope[:, None] * colours
        weights = to_behind.mT * (kept / excess[:, None])[:, None]
        exposure = residuals.exposure[ranks]
        roots = to_behind.mT * (kept * np.sqrt(exposure * shaded / excess)[:, None])[:, None]
        score = np.einsum("spq,sq->sp", weights, score)
        information, fwhm = transformed(normal, roots), residuals.field.sequence.fwhm
        for index, (own, block) in _by_their_wings(residuals, sky, colours).items():
            score[index] = to_behind[index].T @ own / excess[index]
            information[index] = information[:, :, index] = 0
            information[index, :, index] = block / excess[index] + _restraint(
                sky[index : index + 1], fwhm
            )
        return cls(score, information, weights * np.sqrt(shaded)[:, None, None])

    @classmethod
    def sum(cls, parts: list[Self]) -> Self:
        """Return those of several sequences together, with the first one's `weights`."""
        score = np.sum([each.score for each in parts], axis=0)
        return cls(score, np.sum([each.information for each in parts], axis=0), parts[0].weights)

    def __getitem__(self, chosen: np.ndarray) -> Self:
        information = self.information[chosen][:, :, chosen]
        return type(self)(self.score[chosen], information, self.weights[chosen])

    def restored(self, flux: np.ndarray) -> Self:
        """Return the equations once these fluxes (source, channel) are put back into the frames."""
        score = self.score + np.tensordot(self.information[..., 2:], flux, 2)
        return type(self)(score, self.information, self.weights)

    def solution(self) -> np.ndarray:
        return (self.inverse() @ self.score.ravel()).reshape(self.score.shape)

    def inverse(self) -> np.ndarray:
        return regular_inverse(self.information.reshape(self.score.size, -1))

    @property
    def blocks(self) -> np.ndarray:
        """Each source's information by itself."""
        return np.einsum("spsq->spq", self.information)

    def sizes(self, change: np.ndarray, colours: np.ndarray) -> np.ndarray:
        """Return each source's change in standard deviations; its colours count as one."""
        blocks = self.blocks
        squares = np.einsum("sp,spq,sq->s", change, blocks, change) * 3 / change.shape[1]
        along, own = (
            np.einsum("sc,scd,sd->s", colours, blocks[:, 2:, 2:], each)
            for each in (change[:, 2:], colours)
        )
        return np.sqrt(np.maximum(squares, along**2 / own.clip(1e-300)))

    def as_spectra(self, flux: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (source, spectrum): the multiple nearest to `flux`, and its information."""
        blocks = self.blocks[:, 2:, 2:]
        information = np.einsum("kc,scd,kd->sk", spectra, blocks, spectra).clip(1e-300)
        return np.einsum("kc,scd,sd->sk", spectra, blocks, flux) / information, information

    def blending(self, colours: np.ndarray) -> np.ndarray:
        """Return the factor by which neighbours widen the error of each source's flux."""
        by_flux = np.einsum("sc,sctd,td->st", colours, self.information[:, 2:, :, 2:], colours)
        return np.sqrt(np.diag(regular_inverse(by_flux)) * np.diag(by_flux)).clip(1)


def _by_their_wings(
    residuals: Residuals, sky: Sky, colours: np.ndarray
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return the score and the information of each source that is off the map, by its rank.

    The closed form needs a core on whole rings, so their images are weighted like any frames.
    """
    if not len(ranks := np.flatnonzero(residuals.unseen(sky.places))):
        return {}
    r, theta, colours = sky.r[ranks], sky.theta[ranks], colours[ranks]
    sequence = residuals.field.sequence

    def read(each: Residuals) -> np.ndarray:
        return as_score(each.overlaps(r, theta, summed=True, wings=True), colours)

    frames = replace(sky, light_curves=np.ones((len(sky), len(sequence))))
    columns = []
    for sizes in np.eye(3):
        moved = frames.linearised(r, theta, colours, np.tile(sizes, (len(r), 1)), sequence)
        columns.append(read(residuals.of_measured(moved)))
    by_place, by_flux = np.stack(columns[:2], axis=2), columns[2]
    blocks = np.zeros((len(r), *by_flux.shape[1:] * 2))
    blocks[:, :, :2], blocks[:, :2] = by_place, by_place.mT
    # The channels are taken to be independent, each with its share of the information.
    shares = np.sum(by_flux[:, 2:] * colours, axis=1) / np.sum(colours**2, axis=1)
    blocks[:, 2:, 2:] = shares[:, None, None] * np.eye(colours.shape[1])
    along = np.einsum("scp,sc->sp", by_place[:, 2:], colours) / np.sum(colours**2, axis=1)[:, None]
    blocks[:, 2:, :2] = colours[:, :, None] * along[:, None]
    blocks[:, :2, 2:] = blocks[:, 2:, :2].mT
    blocks *= sequence.transmission(r)[:, None, None] ** 2
    return dict(zip(ranks.tolist(), zip(read(residuals), blocks, strict=True), strict=True))


def _restraint(source: Sky, fwhm: float) -> np.ndarray:
    """Return a prior on a source's step; its wings alone may not tell its flux from its place."""
    longest = max(abs(source.flux.mean()), np.finfo("f4").eps) * LONGEST_STEP * fwhm
    of_place = np.array([1, np.radians(source.r[0])]) / longest
    return np.diag(np.pad(of_place**2, (0, source.flux.shape[1])))


def as_score(overlaps: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Turn overlaps (source, 3, channel) into (source, parameter)."""
    return np.hstack([np.sum(overlaps[:, :2] * colours[:, None], axis=2), overlaps[:, 2]])


def transformed(matrix: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Return B·matrix·Bᵀ, B being block-diagonal; the matrix has the axes of `information`."""
    for _ in range(2):
        matrix = (blocks @ matrix.reshape(*blocks.shape[:2], -1)).reshape(matrix.shape)
        matrix = matrix.transpose(2, 3, 0, 1)
    return matrix


def regular_inverse(matrix: np.ndarray, ridge: float = RIDGE) -> np.ndarray:
    """Invert a symmetric matrix whose rows differ in unit, and which may be nearly singular."""
    if not len(matrix):  # older versions of scipy refuse it
        return matrix
    diagonal = np.diag(matrix)
    scales = np.outer(*[np.where(diagonal > 0, diagonal, np.inf) ** -0.5] * 2)
    correlations, identity = matrix * scales, np.eye(len(matrix))
    try:
        return (
            linalg.cho_solve(linalg.cho_factor(correlations + ridge * identity), identity) * scales
        )
    except linalg.LinAlgError:  # N is approximate, and so may be slightly indefinite
        values, vectors = np.linalg.eigh(correlations)
        return (vectors / np.maximum(values, ridge - values[0])) @ vectors.T * scales
