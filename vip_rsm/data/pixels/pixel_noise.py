"""A robust measure of each pixel's noise, which follows its usual brightness."""

import math

import numpy as np

MOST_SAMPLES = 2000  # that measure a noise level
MEDIAN_CURVATURE = 0.754  # of white noise of unit σ, over its 4 neighbours' mean


class Brightness:
    """Each pixel's `usual` light, and `samples` of the pixels at some rising `levels` of it."""

    def __init__(self, frames: np.ndarray) -> None:
        count = len(frames)
        # The second lowest is no outlier, of either sign; a sort would take far longer.
        lowest, second = frames[0].copy(), np.full_like(frames[0], np.nan)
        for frame in frames[:: math.ceil(count / 4)][1:]:
            np.fmin(second, np.maximum(lowest, frame), out=second)
            np.fmin(lowest, frame, out=lowest)
        self.usual = second if count > 2 else lowest
        usual = self.usual.ravel()
        order = np.argsort(-usual)[: max(1, np.count_nonzero(np.isfinite(usual)))]
        ends = np.geomspace(max(16, 200 // count), max(len(order), 200), 10).astype(int)
        groups = [each for each in np.split(order, ends[:-1])[::-1] if len(each)]
        self.samples = [each[:: 1 + len(each) * count // MOST_SAMPLES] for each in groups]
        self.levels = np.nan_to_num([usual[each[len(each) // 2]] for each in groups])


class Noise:
    """A pixel's σ: a factor `by_frame`, times one `by_pixel` that follows its usual brightness."""

    def __init__(self, curvature: np.ndarray, brightness: Brightness) -> None:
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


def _median(values: np.ndarray) -> np.ndarray:
    """Return that of the last axis, without NaN; 0 if nothing is left."""
    ranked = np.sort(values)
    if ranked.size and np.isfinite(ranked[..., -1]).all():
        return ranked[..., ranked.shape[-1] // 2][()]
    middles = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True) // 2
    return np.nan_to_num(np.take_along_axis(ranked, middles, -1)[..., 0])
