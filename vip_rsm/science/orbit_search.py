"""The orbit along which several epochs' scores add up best.

A stack that is significant has two epochs near 3σ or over, however many epochs there are. So the
search starts from pairs of peaks, and then draws each promising orbit to the peaks that it passes.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from .epochs import Search
from .orbit_bank import Bank, Joined, Maps
from .orbits import GM_SUN

SAMPLES = 9.0  # pixels per FWHM, at least, so that the nearest one has a peak's height
LOW_PEAK, SEED_PEAK = 1.0, 2.0  # scores of a peak that draws an orbit, and of one that starts it
SOURCE = 1e-3  # false-alarm probability in one epoch, under which a peak is taken to be no noise
PAIRS_PER_PEAK = 1.5
REFINED = (0.1, 0.25)  # shares of the orbits that go on to each further round
NEAR = 0.6  # FWHM from an orbit, within which a peak is the planet's


class Peaks(NamedTuple):
    """An epoch's `places` in au, `scores`, and `precisions`, which are 1 / σ²."""

    places: np.ndarray
    scores: np.ndarray
    precisions: np.ndarray

    def rows(self, which: np.ndarray) -> "Peaks":
        return Peaks(*(each[which] for each in self))


@dataclass(frozen=True)
class EpochMap:
    """A `score` in which sources are dimmed to the `cap`, and its `weight`, on fine pixels.

    Without the cap, one bright star in one epoch would outweigh any orbit. A place is at the pixel
    `star` + i place × `scale`. The `roughness` is the variance of the score's slope, per pixel.
    """

    score: np.ndarray
    weight: np.ndarray
    star: complex
    scale: float
    fwhm: float
    roughness: float
    cap: float

    @classmethod
    def of(cls, search: Search, parallax: float) -> "EpochMap":
        result, law, fwhm = search.result, search.result._false_alarms, search.result._fwhm
        assert result.noise is not None and law is not None
        seen = result.searched & (result.noise > 0) & np.isfinite(result.score)
        box = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(seen))
        unit = result._scales(None, None)["star_flux"] or 1
        weight = np.divide(unit, result.noise, where=seen, out=np.zeros(seen.shape, np.float32))
        zoom, cap = math.ceil(SAMPLES / fwhm), law.threshold(SOURCE)
        weight = weight[box].repeat(zoom, 0).repeat(zoom, 1)
        score = np.where(seen, result.score, 0)[box].astype(np.float32)
        score = ndimage.zoom(score, zoom, grid_mode=True, mode="grid-constant") * (weight > 0)
        score *= cap / ndimage.maximum_filter(score, 2 * round(zoom * fwhm) + 1).clip(cap)
        corner = complex(box[1].start - 0.5, box[0].start - 0.5)
        star = (complex(*result.star_xy) - corner) * zoom - (0.5 + 0.5j)
        scale = zoom * parallax / 1000 / search.setting("pixel_scale")
        roughness = (law.roughness or 8 / fwhm**2) / zoom**2
        return cls(score, weight, star, scale, zoom * fwhm, roughness, cap)

    @cached_property
    def peaks(self) -> Peaks:
        tops = (self.score > LOW_PEAK) & (self.score == ndimage.maximum_filter(self.score, 3))
        (y, x), scores = np.nonzero(tops), self.score[tops].astype(float)
        precisions = self.scale**2 / (1 / (self.roughness * scores**2) + 1 / 12)
        return Peaks(-1j * (x + 1j * y - self.star) / self.scale, scores, precisions)

    @cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(np.c_[self.peaks.places.real, self.peaks.places.imag])

    def peaks_near(self, places: np.ndarray) -> Peaks:
        """Return the peak at each place, or else zeros."""
        reach = NEAR * self.fwhm / self.scale
        rows = self._tree.query(np.c_[places.real, places.imag], distance_upper_bound=reach)[1]
        return Peaks(*(np.r_[each, 0] for each in self.peaks)).rows(rows)

    def without(self, place: complex) -> "EpochMap":
        y, x = np.ogrid[: len(self.score), : len(self.score.T)]
        clear = np.abs(x + 1j * y - self.star - 1j * place * self.scale) > 1.5 * self.fwhm
        return replace(self, score=self.score * clear)

    def without_source(self, place: complex) -> "EpochMap":
        """Remove a peak only if it is significant in this epoch alone, and so is no noise."""
        significant = self.peaks_near(np.array([place])).scores[0] > 0.999 * self.cap
        return self.without(place) if significant else self


@dataclass(frozen=True)
class OrbitSearch:
    """The `epochs` at `times` in years, about a star of at most this `mass`."""

    epochs: list[EpochMap]
    times: np.ndarray
    groups: np.ndarray
    bank: Bank
    mass: float

    def best(self, turns: np.ndarray | complex = 1) -> Joined:
        """Return the best orbit, with each epoch turned about the star by a unit complex number.

        Its statistic is 0 if no two peaks can be joined.
        """
        turns = np.broadcast_to(turns, len(self.epochs)).astype(complex)
        sharp, wide = (each._replace(scale=each.scale / turns) for each in self._maps)
        found = Joined.of(self.bank, wide, *self._pairs(turns))
        for share in REFINED:
            kept = np.argsort(-found.statistic)[: math.ceil(share * len(found.places))]
            near = map(EpochMap.peaks_near, self.epochs, (found.places[kept] / turns).T)
            places, _, precisions = (np.transpose(each) for each in zip(*near, strict=True))
            found = Joined.of(self.bank, sharp, (places * turns).copy(), precisions.copy())
        return Joined(*(each[found.statistic.argmax()] for each in found))

    def scrambled(self, seed: int) -> float:
        """Return the best statistic with each epoch turned at random, which breaks every orbit."""
        angles = np.random.default_rng(seed).uniform(0, 2 * math.pi, len(self.epochs))
        return float(self.best(np.exp(1j * angles)).statistic)

    @cached_property
    def _maps(self) -> tuple[Maps, Maps]:
        """The scores; and those with wider peaks, as a pair fixes an orbit only roughly."""
        shape = np.max([each.score.shape for each in self.epochs], axis=0)

        def stacked(images: list[np.ndarray]) -> np.ndarray:
            return np.array([np.pad(each, np.c_[[0, 0], shape - each.shape]) for each in images])

        sharp = Maps(
            stacked([each.score for each in self.epochs]),
            stacked([each.weight for each in self.epochs]),
            np.array([each.star for each in self.epochs]),
            np.array([each.scale for each in self.epochs]),
            self.groups,
        )
        wide = [ndimage.maximum_filter(e.score, 2 * round(e.fwhm / 4) + 1) for e in self.epochs]
        return sharp, sharp._replace(scores=stacked(wide))

    def _pairs(self, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the places and precisions, by epoch, of the highest pairs that orbits join."""
        seeds = [each.peaks.rows(each.peaks.scores > SEED_PEAK) for each in self.epochs]
        count = math.ceil(PAIRS_PER_PEAK * sum(len(each.scores) for each in seeds))
        listed = []
        for a, b in combinations(range(len(seeds)), 2):
            slack = sum(self.epochs[k].fwhm / self.epochs[k].scale for k in (a, b)) / 4
            first, second = turns[a] * seeds[a].places[:, None], turns[b] * seeds[b].places
            chord, radii = (np.abs(first - second) - slack).clip(0), np.abs(first) + np.abs(second)
            # Euler's equation for the time on a parabola, which no bound orbit beats.
            least = ((radii + chord) ** 1.5 - (radii - chord) ** 1.5) / 6
            elapsed = abs(self.times[a] - self.times[b])
            i, j = np.nonzero(least <= elapsed * math.sqrt(GM_SUN * self.mass))
            heights = seeds[a].scores[i] ** 2 + seeds[b].scores[j] ** 2
            rows = np.c_[heights, np.full(len(i), a), i, np.full(len(j), b), j]
            listed.append(rows[np.argsort(-heights)[:count]])
        rows = np.concatenate(listed)
        precisions = np.zeros((max(min(count, len(rows)), 1), len(seeds)))
        places = precisions.astype(complex)
        for k, (a, i, b, j) in enumerate(rows[np.argsort(-rows[:, 0])[:count], 1:].astype(int)):
            places[k, a], places[k, b] = seeds[a].places[i], seeds[b].places[j]
            precisions[k, a], precisions[k, b] = seeds[a].precisions[i], seeds[b].precisions[j]
        return places * turns, precisions
