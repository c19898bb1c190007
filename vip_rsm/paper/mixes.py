"""The search that a recipe asks for: a mix of techniques in each zone of separation.

Each ingredient's matched-filter S/N is divided by its scatter at that radius in null realisations,
and a zone's ingredients are averaged and scaled again.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core import checks
from ..core.execution import Runner
from ..core.geometry import distance_image, paint, radius_image, to_pixel
from ..core.parallel import progress
from ..data.sequence import Sequence
from ..inference.findings import Findings
from ..inference.fit import Fit
from ..inference.known import without
from ..inference.leftovers import widening
from ..inference.residuals import Field
from ..model.sky import Sky
from ..noise.false_alarms import FalseAlarms
from ..noise.profile import FINEST
from ..noise.realisations import null_speeds
from .point_fit import fit_point
from .recipe import Zone, evidence, rings_of
from .techniques.whitening import Whitening
from .workspace import Workspace

LEFT = 0.007  # of a source's flux: the largest σ left of it on a band, whose beam is wide
Signals = list[list[list[np.ndarray]]]  # zone, ingredient, ring: the filter's S/N, 0 if unseen


@dataclass(frozen=True, eq=False)
class MixedSearch:
    """`weights` (ingredient, ring) turn each zone's S/N into a score of unit variance.

    The whitened search's `fit` has found the sources; the sequence is `cleaned` of that `sky`.
    """

    cleaned: Sequence
    zones: list[Zone]
    fit: Fit
    sky: Sky
    weights: list[np.ndarray]
    false_alarms: FalseAlarms

    @classmethod
    def of(
        cls, sequence: Sequence, zones: list[Zone], n_nulls: int, runner: Runner, verbose: bool
    ) -> "MixedSearch":
        rings = rings_of(zones)
        if not sequence.gives_nulls:
            raise ValueError(
                "recipe needs nulls from reversed angles, and cube has too little rotation for "
                "them; leave it out"
            )
        fit = Fit.of([Field.of(sequence, rings)])
        cleaned = without(sequence, sky := _on_bands(sequence, fit))
        bar = progress("calibration", n_nulls, verbose, "null")
        with runner:
            nulls = runner.map(partial(_null, zones, cleaned), null_speeds(n_nulls), bar)
        weights = [_weights(each, sequence.fwhm) for each in zip(*nulls, strict=True)]
        scores = [paint(sequence.shape, rings, _score(weights, null)) for null in nulls]
        false_alarms = FalseAlarms.measured(scores, sequence.searched(rings))
        return cls(cleaned, zones, fit, sky, weights, false_alarms)

    def scorer(self) -> Callable[[Workspace], np.ndarray]:
        return partial(_map, self.zones, self.weights)

    def findings(self, nproc: int) -> Findings:
        sequence, workspace = self.cleaned, Workspace(self.cleaned, nproc)
        maps, radius = self._maps(workspace), radius_image(sequence.shape)
        ring_of = radius.astype(int)
        flux_norm, score_norm = (
            np.bincount(ring_of.ravel(), each.ravel() ** 2) for each in maps[1::-1]
        )
        noise = np.sqrt(flux_norm / np.maximum(score_norm, 1e-300))[ring_of] * (maps[0] != 0)
        residuals = self.fit.residuals[0]
        places, factor = residuals.field.pixels.index(sequence.shape), np.ones(sequence.shape)
        factor[places] = widening(residuals, maps[0][places], noise[places], LEFT)
        maps[0] /= factor
        # Each source is seen with the others subtracted, and the rest of the map with all.
        for source in self.sky.sources:
            x, y = to_pixel(source.r, source.theta, sequence.shape)
            near = distance_image(sequence.shape, x, y) <= sequence.fwhm
            maps[:, near] = self._maps(workspace.with_source(source))[:, near]
        (score, flux, snr), passed = maps, sequence.passed()
        return Findings(
            score, snr, flux / passed, noise * factor / passed, score, self.false_alarms
        )

    def _maps(self, workspace: Workspace) -> np.ndarray:
        """Return the score, and the ingredients' mean flux and S/N."""
        rings = evidence(self.zones, workspace)
        means = [np.mean([(each.flux, each.snr) for each in ring], axis=0) for ring in rings]
        shape = self.cleaned.shape
        flux, snr = (paint(shape, rings_of(self.zones), m) for m in zip(*means, strict=True))
        return np.array([self.scorer()(workspace), flux, snr])


def _on_bands(sequence: Sequence, fit: Fit) -> Sky:
    """Return the sky as the band techniques see it, so that they see nothing left of it."""
    sources = fit.sky.sources
    for index in range(len(sources) * sequence.adi_alone):
        with suppress(checks.NoSourceError):
            source, covariance = fit_point([sequence], fit, index, Whitening())
            sources[index] = sources[index] if covariance is None else source
    return replace(Sky.of(sources, sequence), light_curves=fit.sky.light_curves)


def _map(zones: list[Zone], weights: list[np.ndarray], workspace: Workspace) -> np.ndarray:
    return paint(
        workspace.sequence.shape, rings_of(zones), _score(weights, _signals(zones, workspace))
    )


def _signals(zones: list[Zone], workspace: Workspace) -> Signals:
    return [
        [ingredient.snr(workspace, zone.rings) for ingredient in zone.ingredients] for zone in zones
    ]


def _null(zones: list[Zone], sequence: Sequence, speed: float) -> Signals:
    return _signals(zones, Workspace(sequence.scrambled(speed)))


def _weights(realisations: tuple[list[list[np.ndarray]], ...], fwhm: float) -> np.ndarray:
    # Per ring, every null pixel of every ingredient.
    by_ring = zip(*(zip(*ingredients, strict=True) for ingredients in realisations), strict=True)
    rings = [np.hstack(ring) for ring in by_ring]
    alone = 1 / _smooth_rms(rings, fwhm)
    mixed = [w[None] @ ring for w, ring in zip(alone, rings, strict=True)]
    return (alone / _smooth_rms(mixed, fwhm)).T


def _score(weights: list[np.ndarray], signals: Signals) -> list[np.ndarray]:
    rings = [
        weight @ np.array(ring)
        for zone_weights, zone in zip(weights, signals, strict=True)
        for weight, ring in zip(zone_weights.T, zip(*zone, strict=True), strict=True)
    ]
    # The nulls give the noise at each radius, and each map its own level, sources aside.
    squares = np.minimum(np.concatenate(rings) ** 2, 9)
    level = np.sqrt(squares.sum() / max(np.count_nonzero(squares), 1)) or 1
    return [ring / level for ring in rings]


def _smooth_rms(rings: list[np.ndarray], fwhm: float) -> np.ndarray:
    """Return the rms (ring, row) of the seen pixels, averaged over neighbouring rings."""
    seen = np.array([np.count_nonzero(ring, axis=1) / ring.shape[1] for ring in rings])
    squares = np.array([np.mean(ring**2, axis=1) for ring in rings])
    offsets = np.subtract.outer(*[np.arange(len(rings))] * 2)
    kernel = np.exp(-0.5 * (offsets / (FINEST * fwhm)) ** 2)
    return np.sqrt(np.maximum(kernel @ squares / np.maximum(kernel @ seen, 1e-300), 1e-12))
