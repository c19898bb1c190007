"""Cosmic rays, and hot, dead or wandering pixels, found before the frames are resampled.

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
from scipy import ndimage

from ..core.geometry import distance_image
from ..core.parallel import shared
from . import sharpness

# In σ. Where there are sure outliers, one is likelier than noise from the lower score on.
SURE, LIKELY = 8.0, 4.5
# Outliers spoil a map if one adds so many σ to it, or all so much to the frames' variance.
SPOILING_SCORE, SPOILING_VARIANCE = 2.5, 0.1
HARMLESS_SCORE = 1.0  # under which frames that are not spoiled are left as they are
GRAIN, WINGS = 0.02, 6.0  # of its top, that a bright source's wings may be rough, out to these FWHM
BLOCK = 32  # frames that predict each other
SAMPLES = 40  # pixels per frame in the innermost zone of a prediction; further zones are larger
MOST_SAMPLES = 2000  # that measure a covariance or a noise level
ROUNDS = 4  # as a pixel is mended in one frame at a time, and a large hit from its rim inwards
MEDIAN_CURVATURE = 0.754  # of white noise of unit σ, over its 4 neighbours' mean


class Rejected(NamedTuple):
    """A number of `pixels`, and whether they would have `spoiled` a map."""

    pixels: int
    spoiled: bool


def reject_outliers(frames: np.ndarray, star_xy: tuple[float, float], fwhm: float) -> Rejected:
    """Replace the outliers of frames, NaN where missing, in place, unless they are harmless."""
    zones = _zones(radius := distance_image(frames.shape, *star_xy), min(len(frames), BLOCK))
    blocks = np.array_split(frames, math.ceil(len(frames) / BLOCK))
    judges = shared(lambda each: _Judge(each, radius, zones, fwhm), blocks)
    scores = np.hstack(shared(_Judge.sure_scores, judges))
    # A pixel is one of about 0.6 FWHM² in each frame that a matched filter sums.
    in_map = scores.max(initial=0) / math.sqrt(0.6 * fwhm**2 * len(frames))
    spoiled = bool(in_map > SPOILING_SCORE or scores @ scores > SPOILING_VARIANCE * frames.size)
    count = sum(shared(_Judge.mend, judges)) if spoiled or in_map > HARMLESS_SCORE else 0
    return Rejected(count, spoiled)


class _Zone(NamedTuple):
    """A ring out to `outer`: a `window` of the frames, its `share` there, a `sample` of pixels."""

    window: tuple[slice, ...]
    share: np.ndarray
    sample: np.ndarray
    outer: float


class _Outliers(NamedTuple):
    """Their (frame, y, x) `places`, and their `excess` over their neighbours, also as a `score`."""

    places: tuple[np.ndarray, ...]
    excess: np.ndarray
    score: np.ndarray


class _Judge:
    def __init__(
        self, frames: np.ndarray, radius: np.ndarray, zones: list[_Zone], fwhm: float
    ) -> None:
        self._frames, self._radius, self._zones, self._fwhm = frames, radius, zones, fwhm
        self._brightness = _Brightness(frames)

    def sure_scores(self) -> np.ndarray:
        found = self._found(self._frames, SURE)
        if len(self._frames) == 1:
            return found.score
        more = self._unforeseen(self._predictors(), SURE)
        return max(found.score, more.score, key=lambda scores: scores @ scores)

    def mend(self) -> int:
        """Replace the outliers, and return their number."""
        frames = self._frames
        rejected = self._removed(lambda: self._found(frames, SURE))
        if len(frames) > 1:
            predictors = self._predictors()
            self._predict(rejected & (rejected.sum(axis=0) <= len(frames) / 2), predictors)
            rejected |= self._removed(partial(self._unforeseen, predictors, LIKELY))
        return int(rejected.sum())

    def _removed(self, find: Callable[[], _Outliers]) -> np.ndarray:
        """Take outliers off the frames until no more are found, and return their mask."""
        rejected = np.zeros(self._frames.shape, bool)
        for _ in range(ROUNDS):
            if not len((found := find()).score):
                break
            self._frames[found.places] -= found.excess
            rejected[found.places] = True
        return rejected

    def _unforeseen(self, predictors: list[np.ndarray], least: float) -> _Outliers:
        found = self._found(self._unpredicted(predictors), least)
        return _worst_of_each_pixel(found, self._frames.shape)

    def _predict(self, lost: np.ndarray, predictors: list[np.ndarray]) -> None:
        """The other frames tell better than its neighbours what a `lost` pixel has held."""
        frames, y, x = places = np.nonzero(lost)
        excess = sharpness.excess_at(self._unpredicted(predictors), np.array(places))
        pixels, counts = y * lost.shape[2] + x, lost.sum(axis=0)
        # The frames that have lost the same pixel predict each other.
        for pixel in np.flatnonzero(counts > 1):
            own, zone = (
                np.flatnonzero(pixels == pixel),
                sum(e.outer <= self._radius.flat[pixel] for e in self._zones),
            )
            excess[own] = np.linalg.solve(
                predictors[zone][np.ix_(frames[own], frames[own])], excess[own]
            )
        self._frames[places] -= np.nan_to_num(excess)

    def _found(self, images: np.ndarray, least: float) -> _Outliers:
        """Return the outliers of `images` from a score of `least` on."""
        curvature = sharpness.curvature_of(images)
        noise = _Noise(curvature, self._brightness)
        bars = (0.6 * least * noise.by_frame).astype(np.float32)
        suspect = [
            np.abs(own) > bar * noise.by_pixel for own, bar in zip(curvature, bars, strict=True)
        ]
        places = np.unravel_index(np.flatnonzero(suspect), images.shape)
        sigma = noise.by_frame[places[0]] * noise.by_pixel[places[1:]]
        excess, allowed, scatter = sharpness.surroundings(
            images, curvature, np.array(places), least * sigma, self._fwhm
        )
        # A bright source brings photon noise of its own.
        lit = noise.by_frame[places[0]] * noise.at(self._frames[places] - excess)
        score = np.abs(excess) / np.max([sigma, lit, scatter / MEDIAN_CURVATURE], axis=0)
        found = (score > least) & (np.abs(excess) > allowed)
        moving = sharpness.brightest_near(
            self._frames,
            self._brightness.usual,
            np.array(places)[:, found],
            int(WINGS * self._fwhm),
        )
        found[found] = np.abs(excess[found]) > GRAIN * moving
        return _Outliers(tuple(each[found] for each in places), excess[found], score[found])

    def _predictors(self) -> list[np.ndarray]:
        """Return each zone's matrix that takes from a frame what the others predict of it."""
        count, predictors = len(self._frames), []
        sharp = sharpness.curvature_of(self._frames).reshape(count, -1)
        for zone in self._zones:
            sample = np.nan_to_num(sharp[:, zone.sample]).astype(float)
            scales = np.abs(sample).mean(axis=1, keepdims=True)
            scales[scales == 0] = scales.max() or 1
            sample /= scales
            # No pixel, and so no outlier, may weigh much more than the rest.
            sizes = np.sqrt(np.mean(sample**2, axis=0))
            sample /= np.maximum(sizes, np.quantile(sizes, 0.8) or 1)
            covariance = sample @ sample.T
            ridge = 1e-5 * (covariance.trace() or 1) / count
            precision = np.linalg.inv(covariance + ridge * np.eye(count))
            predictors.append(
                (precision / np.diag(precision)[:, None] * scales / scales.T).astype(np.float32)
            )
        return predictors

    def _unpredicted(self, predictors: list[np.ndarray]) -> np.ndarray:
        """The zones fade into each other, as a step between them would be sharp."""
        frames = self._frames  # a pixel that any frame lacks is NaN in all
        left = np.tensordot(predictors[-1], frames, 1)
        for zone, predictor in zip(self._zones[-2::-1], predictors[-2::-1], strict=True):
            own = np.tensordot(predictor, frames[zone.window], 1)
            left[zone.window] += zone.share * (own - left[zone.window])
        return left


class _Brightness:
    """Each pixel's `usual` light, and `samples` of the pixels at some rising `levels` of it."""

    def __init__(self, frames: np.ndarray) -> None:
        count = len(frames)
        # The second lowest is no outlier, of either sign.
        self.usual = np.sort(frames[:: math.ceil(count / 4)], axis=0)[int(count > 2)]
        usual = self.usual.ravel()
        order = np.argsort(-usual)[: max(1, np.count_nonzero(np.isfinite(usual)))]
        ends = np.geomspace(max(16, 200 // count), max(len(order), 200), 10).astype(int)
        groups = [each for each in np.split(order, ends[:-1])[::-1] if len(each)]
        self.samples = [each[:: 1 + len(each) * count // MOST_SAMPLES] for each in groups]
        self.levels = np.nan_to_num([usual[each[len(each) // 2]] for each in groups])


class _Noise:
    """A pixel's σ: a factor `by_frame`, times one `by_pixel` that follows its usual brightness."""

    def __init__(self, curvature: np.ndarray, brightness: _Brightness) -> None:
        values = curvature.reshape(len(curvature), -1)
        by_frame = _median(np.abs(values[:, :: 1 + 5 * values.shape[1] // MOST_SAMPLES]))
        self.by_frame = np.maximum(by_frame, by_frame.max() / 1e3 or 1)
        scaled = (np.abs(values[:, each]) / self.by_frame[:, None] for each in brightness.samples)
        # Without any noise, as in a model, nothing can be judged.
        noises = [_median(each.ravel()) or 1e10 for each in scaled]
        self._levels, self._noises = brightness.levels, np.array(noises) / MEDIAN_CURVATURE
        self.by_pixel = self.at(brightness.usual).astype(np.float32)

    def at(self, light: np.ndarray) -> np.ndarray:
        """Return the factor for so much `light`; beyond the samples, photons add to it."""
        beyond = (light - self._levels[0]) / (np.ptp(self._levels) or np.inf)
        return np.interp(light, self._levels, self._noises) * np.sqrt(beyond.clip(1))


def _zones(radius: np.ndarray, n_frames: int) -> list[_Zone]:
    """Return rings whose radii double, as the speckles fade; the last takes the rest."""
    zones, inner, outer = list[_Zone](), 0.0, math.sqrt(max(SAMPLES * n_frames, 300) / math.pi)
    while not zones or inner < math.inf:
        if np.count_nonzero(radius >= outer) < math.pi * outer**2:
            outer = math.inf
        pixels = np.flatnonzero((radius >= inner) & (radius < outer))
        share = (2.5 - 2 * radius / outer).clip(0, 1).astype(np.float32)
        window = slice(None), *ndimage.find_objects((share > 0).astype(np.int8))[0]
        zones.append(
            _Zone(window, share[window[1:]], pixels[:: 1 + len(pixels) // MOST_SAMPLES], outer)
        )
        inner, outer = outer, 2 * outer
    return zones


def _worst_of_each_pixel(found: _Outliers, shape: tuple[int, ...]) -> _Outliers:
    """An outlier spoils the predictions of the other frames. Of two, the brighter is to blame."""
    order = np.argsort(-found.score * np.where(found.excess > 0, 1.3, 1))
    pixels = np.ravel_multi_index(found.places[1:], shape[1:])[order]
    worst = order[np.unique(pixels, return_index=True)[1]]
    return _Outliers(tuple(e[worst] for e in found.places), found.excess[worst], found.score[worst])


def _median(values: np.ndarray) -> np.ndarray:
    """Return that of the last axis, without NaN; 0 if nothing is left."""
    middles = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(values), middles, -1)[..., 0])
