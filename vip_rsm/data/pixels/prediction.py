"""What the other frames of a sequence predict of each one, which is most of its speckles."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...core.parallel import slices

BLOCK = 32  # frames that predict each other
SAMPLES = 40  # pixels per frame in the innermost zone of a prediction; further zones are larger
MOST_SAMPLES = 2000  # that measure a covariance
STRIP = 1 << 19  # values that are predicted at a time


class Zone(NamedTuple):
    """A ring out to `outer`: a `window` of the frames, its `share` there, a `sample` of pixels."""

    window: tuple[slice, ...]
    share: np.ndarray
    sample: np.ndarray
    outer: float


class Prediction(NamedTuple):
    """For each of some `zones`, the matrix that takes from a frame what the others predict."""

    zones: list[Zone]
    matrices: list[np.ndarray]

    @classmethod
    def fitted(cls, images: np.ndarray, zones: list[Zone], steady: bool = False) -> "Prediction":
        """Learn it from an image for each frame. What is the same in all is removed if `steady`."""
        count, matrices = len(images), []
        for zone in zones:
            sample = np.nan_to_num(images.reshape(count, -1)[:, zone.sample]).astype(float)
            scales = np.abs(sample).mean(axis=1, keepdims=True)
            scales[scales == 0] = scales.max() or 1
            sample /= scales
            # No pixel, and so no outlier, may weigh much more than the rest.
            sizes = np.sqrt(np.mean(sample**2, axis=0))
            sample /= np.maximum(sizes, np.quantile(sizes, 0.8) or 1)
            covariance = sample @ sample.T
            ridge = 1e-5 * (covariance.trace() or 1) / count
            if steady:
                covariance += 1e8 * ridge * scales.mean() ** 2 / (scales * scales.T)
            precision = np.linalg.inv(covariance + ridge * np.eye(count))
            matrices.append(
                (precision / np.diag(precision)[:, None] * scales / scales.T).astype(np.float32)
            )
        return cls(zones, matrices)

    def left(self, frames: np.ndarray) -> np.ndarray:
        """Return what is not predicted. A pixel that any frame lacks is NaN in all."""
        left = np.tensordot(self.matrices[-1], frames, 1)
        # The zones fade into each other, as a step between them would be sharp.
        for zone, matrix in zip(self.zones[-2::-1], self.matrices[-2::-1], strict=True):
            given, blended = frames[zone.window], left[zone.window]
            for rows in slices(len(zone.share), math.ceil(STRIP / given[:, 0].size)):
                own = np.tensordot(matrix, given[:, rows], 1)
                own -= blended[:, rows]
                own *= zone.share[rows]
                blended[:, rows] += own
        return left


def blocks_of(frames: np.ndarray) -> list[np.ndarray]:
    """Return views of the runs of frames that predict each other."""
    return np.array_split(frames, math.ceil(len(frames) / BLOCK))


def zones_of(radius: np.ndarray, n_frames: int) -> list[Zone]:
    """Return rings whose radii double, as the speckles fade; the last takes the rest."""
    zones, inner, outer = (
        list[Zone](),
        0.0,
        math.sqrt(max(SAMPLES * min(n_frames, BLOCK), 300) / math.pi),
    )
    while not zones or inner < math.inf:
        if np.count_nonzero(radius >= outer) < math.pi * outer**2:
            outer = math.inf
        pixels = np.flatnonzero((radius >= inner) & (radius < outer))
        share = (2.5 - 2 * radius / outer).clip(0, 1).astype(np.float32)
        window = slice(None), *ndimage.find_objects((share > 0).astype(np.int8))[0]
        zones.append(
            Zone(window, share[window[1:]], pixels[:: 1 + len(pixels) // MOST_SAMPLES], outer)
        )
        inner, outer = outer, 2 * outer
    return zones
