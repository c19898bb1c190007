"""Cosmic rays, and hot, dead or wandering pixels, on the pixels of the detector.

Nothing that has come through the telescope is sharper than the PSF. So a pixel is an outlier if it
stands out from its neighbours by more than the noise, and by more than a source could that lit
them as they are lit. The frames are judged as they are, which finds what stays put, and then less
what the other frames predict, which takes the speckles away.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.geometry import distance_image
from ...core.parallel import shared
from . import sharpness
from .pixel_noise import MEDIAN_CURVATURE, Brightness, Noise
from .prediction import Prediction, Zone, blocks_of, zones_of

# In σ. Where there are sure outliers, one is likelier than noise from the lower score on.
SURE, LIKELY = 8.0, 4.5
# Outliers spoil a map if one adds so many σ to it, or all so much to the frames' variance.
SPOILING_SCORE, SPOILING_VARIANCE = 2.5, 0.1
HARMLESS_SCORE = 1.0  # under which frames that are not spoiled are left as they are
GRAIN, WINGS = 0.02, 6.0  # of its top, that a bright source's wings may be rough, out to these FWHM
SPARED = 0.3  # of a moving source's light: what the other frames leave of it may be sharp
ROUNDS = 4  # as a pixel is mended in one frame at a time, and a large hit from its rim inwards


class Rejected(NamedTuple):
    """A number of `pixels`, and whether they would have `spoiled` a map."""

    pixels: int
    spoiled: bool


def reject_outliers(
    frames: np.ndarray,
    star_xy: tuple[float, float],
    fwhm: float,
    sky: np.ndarray | None = None,
) -> Rejected:
    """Replace the outliers of frames, NaN where missing, in place, unless they are harmless.

    If a `sky` has been subtracted from them, only those near its light are sought.
    """
    zones = zones_of(radius := distance_image(frames.shape, *star_xy), len(frames))
    blocks = blocks_of(frames)
    pairs = zip(blocks, [None] * len(blocks) if sky is None else blocks_of(sky), strict=True)
    judges = shared(lambda pair: _Judge(*pair, radius, zones, fwhm), pairs)
    for look in (_Judge.plain_ones, _Judge.sure_ones):
        found = shared(look, judges)
        scores = np.hstack([each.score for each in found])
        # A pixel is one of about 0.6 FWHM² in each frame that a matched filter sums. Those on a
        # source's track are all in one such sum.
        together = max(scores.max(initial=0), sum(map(_Judge.on_track, judges, found)))
        in_map = together / math.sqrt(0.6 * fwhm**2 * len(frames))
        spoiled = bool(in_map > SPOILING_SCORE or scores @ scores > SPOILING_VARIANCE * frames.size)
        if spoiled:
            break
    count = sum(shared(_Judge.mend, judges)) if spoiled or in_map > HARMLESS_SCORE else 0
    return Rejected(count, spoiled)


class _Outliers(NamedTuple):
    """Their (frame, y, x) `places`, and their `excess` over their neighbours, also as a `score`."""

    places: tuple[np.ndarray, ...]
    excess: np.ndarray
    score: np.ndarray


class _Judge:
    def __init__(
        self,
        frames: np.ndarray,
        sky: np.ndarray | None,
        radius: np.ndarray,
        zones: list[Zone],
        fwhm: float,
    ) -> None:
        self._frames, self._radius, self._zones, self._fwhm = frames, radius, zones, fwhm
        self._sky = sky
        self._brightness = Brightness(frames)
        curvature = sharpness.curvature_of(frames)
        self._plain = self._found(frames, SURE, curvature)
        self._first = Prediction.fitted(curvature, zones) if len(frames) > 1 else None

    def plain_ones(self) -> _Outliers:
        """Return the sure outliers that show without a prediction."""
        return self._plain

    def sure_ones(self) -> _Outliers:
        if self._first is None:
            return self._plain
        more = self._unforeseen(self._first, SURE)
        return max(self._plain, more, key=lambda found: found.score @ found.score)

    def on_track(self, found: _Outliers) -> float:
        """Return the sum of their scores, each weighted by the sky's light over its top."""
        if self._sky is None:
            return 0.0
        return float(np.abs(self._sky[found.places]) @ found.score / (self._sky.max() or 1))

    def mend(self) -> int:
        """Replace the outliers, and return their number."""
        frames = self._frames
        rejected = self._removed(partial(self._found, frames, SURE), self._plain)
        if len(frames) > 1:
            prediction = Prediction.fitted(sharpness.curvature_of(frames), self._zones)
            self._predict(rejected & (rejected.sum(axis=0) <= len(frames) / 2), prediction)
            rejected |= self._removed(partial(self._unforeseen, prediction, LIKELY))
        return int(rejected.sum())

    def _removed(self, find: Callable[[], _Outliers], first: _Outliers | None = None) -> np.ndarray:
        """Take outliers off the frames until no more are found, and return their mask."""
        rejected = np.zeros(self._frames.shape, bool)
        for number in range(ROUNDS):
            if not len((found := find() if number or first is None else first).score):
                break
            self._frames[found.places] -= found.excess
            rejected[found.places] = True
        return rejected

    def _unforeseen(self, prediction: Prediction, least: float) -> _Outliers:
        found = self._found(prediction.left(self._frames), least)
        return _worst_of_each_pixel(found, self._frames.shape)

    def _predict(self, lost: np.ndarray, prediction: Prediction) -> None:
        """The other frames tell better than its neighbours what a `lost` pixel has held."""
        frames, y, x = places = np.nonzero(lost)
        excess = sharpness.excess_at(prediction.left(self._frames), np.array(places))
        pixels, counts = y * lost.shape[2] + x, lost.sum(axis=0)
        # The frames that have lost the same pixel predict each other.
        for pixel in np.flatnonzero(counts > 1):
            own, zone = (
                np.flatnonzero(pixels == pixel),
                sum(e.outer <= self._radius.flat[pixel] for e in self._zones),
            )
            excess[own] = np.linalg.solve(
                prediction.matrices[zone][np.ix_(frames[own], frames[own])], excess[own]
            )
        self._frames[places] -= np.nan_to_num(excess)

    def _found(
        self, images: np.ndarray, least: float, curvature: np.ndarray | None = None
    ) -> _Outliers:
        """Return the outliers of `images` from a score of `least` on."""
        curvature = sharpness.curvature_of(images) if curvature is None else curvature
        noise = Noise(curvature, self._brightness)
        bars = (0.6 * least * noise.by_frame).astype(np.float32)
        suspect = [
            np.flatnonzero(np.abs(own) > bar * noise.by_pixel) + index * own.size
            for index, (own, bar) in enumerate(zip(curvature, bars, strict=True))
        ]
        places = np.unravel_index(np.concatenate(suspect), images.shape)
        if not len(places[0]):
            return _Outliers(places, np.empty(0, np.float32), np.empty(0))
        sigma = noise.by_frame[places[0]] * noise.by_pixel[places[1:]]
        excess, allowed, scatter = sharpness.surroundings(
            images, curvature, np.array(places), least * sigma, self._fwhm
        )
        light = self._frames[places] - excess
        allowed = np.maximum(allowed, SPARED * (light - self._brightness.usual[places[1:]]))
        if self._sky is not None:
            light += self._sky[places]
            allowed = np.maximum(allowed, sharpness.left_of(self._sky, np.array(places)))
        # A bright source brings photon noise of its own.
        lit = noise.by_frame[places[0]] * noise.at(light)
        score = np.abs(excess) / np.max([sigma, lit, scatter / MEDIAN_CURVATURE], axis=0)
        found = (score > least) & (np.abs(excess) > allowed)
        sure, reach = np.array(places)[:, found], int(WINGS * self._fwhm)
        moving = sharpness.brightest_near(self._frames, self._brightness.usual, sure, reach)
        found[found] = np.abs(excess[found]) > GRAIN * moving
        return _Outliers(tuple(each[found] for each in places), excess[found], score[found])


def _worst_of_each_pixel(found: _Outliers, shape: tuple[int, ...]) -> _Outliers:
    """An outlier spoils the predictions of the other frames. Of two, the brighter is to blame."""
    order = np.argsort(-found.score * np.where(found.excess > 0, 1.3, 1))
    pixels = np.ravel_multi_index(found.places[1:], shape[1:])[order]
    worst = order[np.unique(pixels, return_index=True)[1]]
    return _Outliers(tuple(e[worst] for e in found.places), found.excess[worst], found.score[worst])
