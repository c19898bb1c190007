"""What the noise model takes of a source by being fitted to it, measured by injection."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.geometry import Annulus
from ..model.sky import Sky
from ..noise.realisations import LARGE
from .normal_matrix import normal_matrix, normal_product
from .residuals import Residuals

SCORES = np.array([0.4, 0.4, 1.0])  # of a probe's shifts in r and theta, and of its flux
SPACING = 1.6  # FWHM between the rings of probes in one cube
CUBES = 3  # whose rings are interleaved
NEAR = 5.0  # FWHM of radius, beyond which a costly sequence gets only the first cube
# σ in radius over which their outcomes are averaged: in FWHM, and further out over the radius.
POOLING, WIDE_POOLING = 0.4, 0.15
FURTHEST = 50.0  # factor by which a response may differ from that of N


class Probed(NamedTuple):
    """The `efficiency` (r, theta or flux; pixel) is the true response over the frozen one.

    It includes the `shading`, the mean of the `response_ratios` round each ring. A source raises
    the variance of the whole map by `crowding` times its score squared.
    """

    efficiency: np.ndarray
    shading: np.ndarray
    crowding: float

    def widened(self, inner: Annulus, whole: Annulus) -> "Probed":
        """Go on outwards as at the edge: far out, a source weighs next to nothing in the noise."""
        radii, ranks = np.unique(inner.radius, return_index=True)
        *efficiency, shading = (
            np.interp(whole.radius, radii, each[ranks]) for each in (*self.efficiency, self.shading)
        )
        return Probed(np.array(efficiency), shading, self.crowding * len(inner) / len(whole))


class Probes:
    """What has been probed of each sequence and spectrum of a fit; the first may be `known`."""

    def __init__(self, known: Probed | None = None) -> None:
        self._known = known
        self.forget()

    @property
    def measured(self) -> bool:
        return bool(self._found)

    def of(self, residuals: Residuals, part: int, spectrum: int) -> Probed:
        if (part, spectrum) not in self._found:
            self._found[part, spectrum] = probe(residuals, spectrum)
        return self._found[part, spectrum]

    def measure(self, residuals: list[Residuals]) -> None:
        for part, each in enumerate(residuals):
            self.of(each, part, 0)

    def so_far(self, part: int) -> Probed | None:
        return self._found.get((part, 0))

    def forget(self) -> None:
        self._found = {} if self._known is None else {(0, 0): self._known}

    def copy(self) -> "Probes":
        other = Probes(self._known)
        other._found |= self._found
        return other


def probe(residuals: Residuals, index: int = 0) -> Probed:
    """Inject faint sources of one of the spectra, and fit the noise model again."""
    field, calibration = residuals.field, residuals.calibrations[index]
    if (inner := field.near_the_star()) is not None:
        return probe(Residuals.of(inner, residuals.sky), index).widened(inner.pixels, field.pixels)

    trials = list(_trials(residuals, index))
    if not trials:
        return Probed(np.ones((3, len(field.pixels))), np.ones(len(field.pixels)), 0.0)
    ranks, in_map, rises, expected, ratios, crowdings = map(
        np.concatenate, zip(*trials, strict=True)
    )

    def pooled(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums, counts = (np.bincount(ranks, each, len(field.pixels)) for each in (values, weights))
        widths = POOLING * field.sequence.fwhm, WIDE_POOLING
        return calibration.rings.pooled(sums, counts, *widths).clip(0.1, 3)

    efficiency, shading = pooled(in_map, expected[:, 2]), pooled(ratios, np.ones(len(ranks)))
    # The shifts' differ from the flux's by a factor, which takes all the probes to measure.
    factors = rises.sum(axis=0) / (efficiency[ranks] @ expected)
    factors = (factors / factors[2]).clip(0.5, 2)
    return Probed(
        np.outer(factors, efficiency), shading, float(crowdings.sum() / max(len(crowdings), 1))
    )


def response_ratios(residuals: Residuals, sky: Sky, colours: np.ndarray) -> np.ndarray:
    """Return each source's frozen response over that of N, which is for a steady point.

    Behind a mask that is fixed to the detector it is not steady, and may be much like the noise.
    """
    sequence = residuals.field.sequence
    if sequence.detector is None and not sky.resolved.any():
        return np.ones(len(sky))
    roots = np.sqrt(residuals.exposure[residuals.nearest(sky.places)])
    normal = normal_matrix(residuals.noise, sky.r, sky.theta, colours, False)[:, 2, :, 2]
    normal *= np.outer(roots, roots)
    sizes = np.sqrt(sequence.unit / np.diag(normal).clip(1e-30))
    flux = colours * (sizes / sequence.transmission.floored(sky.r))[:, None]
    flux[residuals.unseen(sky.places)] = 0
    steady = np.ones((len(sky), len(sequence)))
    alone = residuals.of_sky(replace(sky, flux=flux, light_curves=steady))
    found = np.sum(alone.overlaps(sky.r, sky.theta, summed=True)[:, 2] * colours, axis=1)
    # What its neighbours add is known only roughly, and is taken as N has it.
    sizes = sizes * flux.any(axis=1)
    excess = np.divide(
        found - normal @ sizes,
        np.diag(normal) * sizes,
        np.zeros(len(sky)),
        where=np.diag(normal) * sizes > 0,
    )
    return (1 + excess).clip(1 / FURTHEST, FURTHEST)


class _Trial(NamedTuple):
    """Probes at some `ranks`, and what they add to the map and to their three overlaps.

    Those and the `expected` rises, by the frozen noise model, are over each probe's own.
    """

    ranks: np.ndarray
    in_map: np.ndarray
    rises: np.ndarray
    expected: np.ndarray
    ratios: np.ndarray
    crowding: np.ndarray


def _trials(residuals: Residuals, index: int) -> Iterator[_Trial]:
    """Probe a costly sequence densely only near the star, where the outcome changes quickly."""
    field, near = residuals.field, NEAR * residuals.field.sequence.fwhm
    costly = field.sequence.nbytes * len(field.sequence.channels) > LARGE
    searched = field.pixels.radius if field.focus is None else field.focus
    thinned = costly and searched.min(initial=np.inf) < near < field.pixels.outer / 1.5
    for each in _patterns(residuals, index, range(1 if thinned else CUBES)):
        yield _trial(residuals, index, *each)
    if thinned:
        inner = Residuals.of(field.within(near), residuals.sky[residuals.sky.r < 2 * near])
        ranks = field.pixels.ranks(inner.field.pixels.dx, inner.field.pixels.dy)
        for each in _patterns(inner, index, range(1, CUBES)):
            trial = _trial(inner, index, *each)
            yield trial._replace(ranks=ranks[trial.ranks], crowding=np.zeros(0))


def _trial(residuals: Residuals, index: int, ranks: np.ndarray, signs: np.ndarray) -> _Trial:
    field, calibration = residuals.field, residuals.calibrations[index]
    r, theta = field.pixels.radius[ranks], field.pixels.azimuth[ranks]
    colours = np.tile(field.spectra[index], (len(r), 1))
    # Roughly the diagonal of N, which only sets the probes' sizes and weights.
    slopes = residuals.curvature * np.c_[np.ones(len(r)), np.radians(r) ** 2]
    diagonal = residuals.frozen_responses[index, ranks, None] * np.c_[slopes, np.ones(len(r))]
    sizes = signs * SCORES * calibration.noise[ranks, None] / np.sqrt(diagonal * diagonal[:, 2:])

    alone = field._replace(spectra=field.spectra[[index]], n_nulls=0)
    probes = residuals.sky.linearised(r, theta, colours, sizes, field.sequence)
    probed = Residuals.of(alone, residuals.sky, probes=probes)
    after, before = (each.overlaps(r, theta, summed=True) for each in (probed, residuals))
    rises, own = np.sum((after - before) * colours[:, None], axis=2), sizes * diagonal
    in_map = probed.calibrations[0].images.own.values - calibration.images.own.values
    scores = in_map / calibration.noise
    squares = np.sum(scores[ranks] ** 2) * np.sum(SCORES**2) / SCORES[2] ** 2
    crowding = np.mean(scores[calibration.images.observed] ** 2) / (squares or np.inf)
    roots = np.sqrt(residuals.exposure[ranks, None])
    expected = roots * normal_product(residuals.noise, r, theta, colours[0], roots * sizes) / own
    ratios = response_ratios(
        residuals, residuals.sky.beside(r * np.exp(1j * np.radians(theta))), colours
    )
    in_map = in_map[ranks] / own[:, 2]
    return _Trial(ranks, in_map, rises / own, expected, ratios, np.array([crowding]))


def _patterns(
    residuals: Residuals, index: int, cubes: range
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the pixels and signs of each cube's probes, in a pattern that turns with the map.

    The signs alternate, so that what leaks from one probe to another cancels.
    """
    field, calibration = residuals.field, residuals.calibrations[index]
    sequence, pixels, step = field.sequence, field.pixels, SPACING * field.sequence.fwhm
    searched = pixels.radius if field.focus is None else field.focus
    narrow = np.ptp(searched) < 1.5 * step  # which one cube serves
    # The brightest speckle stays the same, whatever sources or outliers the frames hold.
    usual = pixels.take(
        np.median(sequence.channels[0].cube[:: math.ceil(len(sequence) / 5)], 0)[None]
    )
    first = math.radians(pixels.azimuth[usual.argmax()] + sequence.angles.mean())
    response, exposure = residuals.frozen_responses[index], residuals.exposure
    usable = response > 1e-9 * response.max()
    usable &= exposure > 0.3 * np.median(exposure[calibration.images.observed])
    for cube in cubes[:1] if narrow else cubes:
        start = searched.mean() if narrow else pixels.inner + 0.7 + cube * step / CUBES
        radii = np.arange(pixels.inner + (start - pixels.inner) % step, pixels.outer, step)
        # An odd number in each ring, as opposite speckles are twins.
        counts = np.minimum(1 + 2 * (radii / step + 0.1).astype(int), 5)
        rings = np.arange(len(radii)).repeat(counts)
        turns = rings + cube + 2 * np.hstack([[], *(np.arange(n) / n for n in counts)])
        ranks = residuals.nearest(radii[rings] * np.exp(1j * (first + np.pi * turns)))
        ranks, kept = np.unique(ranks, return_index=True)
        signs = (-1) ** (np.c_[kept, kept, rings[kept]] // [1, 2, 2])
        if usable[ranks].any():
            yield ranks[usable[ranks]], signs[usable[ranks]]
