"""The pattern of the star that the frames share, and how much of it each one has."""

import math

import numpy as np
from scipy import ndimage

from ...core.geometry import radius_image
from ...core.robust import SIGMA_PER_MEDIAN, robust_rms
from ..grid import extended

LIKENESS_SIGMAS = 8  # by which the usual likeness must exceed chance to be of use
NOISY = 2.0  # times the usual noise, above which a frame gets less weight
SAMPLED_FRAMES = 32  # that give the usual variance of one


class StarPattern:
    """The mean frame, and each frame's amplitude of parts of it."""

    def __init__(self, frames: np.ndarray) -> None:
        self._raw, seen = frames, np.isfinite(frames)
        self.known = seen.mean(axis=0) > 0.5
        self.known |= not self.known.any()
        # Without gaps, one row of ones speaks for all frames.
        gapless, rows = seen.all(), len(frames)
        self._seen = seen[: 1 if gapless else rows].reshape(-1, self.known.size).astype(float)
        self._frames = (frames if gapless else np.where(seen, frames, 0)).astype(float)
        self._frames = self._frames.reshape(rows, -1)
        weights = noise_gains(self.scatter(frames)) ** 2
        totals = weights.sum() if gapless else np.maximum(weights @ self._seen, 1e-30)
        self.mean = extended((weights @ self._frames / totals).reshape(seen.shape[1:]), self.known)
        self._filled = frames if gapless else np.where(seen, frames, self.mean.astype(np.float32))

    def is_there(self) -> bool:
        """Say whether the frames have more in common than noise would, as residuals do not."""
        some = self._filled[:: math.ceil(len(self._filled) / SAMPLED_FRAMES)]
        usual = np.median([frame[self.known].var(dtype=float) for frame in some])
        return self.mean[self.known].var() > 2 / len(self._filled) * usual

    def amplitude(self, probe: np.ndarray) -> np.ndarray:
        """Return each frame's overlap with `probe` over the mean's; 1 if too little is seen.

        A stack of probes gives a row for each.
        """
        probe = (probe * self.known).reshape(*probe.shape[:-2], -1)
        overlap = probe * self.mean.ravel()
        expected, whole = overlap @ self._seen.T, overlap.sum(axis=-1, keepdims=True)
        usable = np.abs(expected - whole) < 0.7 * whole
        found = probe @ self._frames.T
        return np.divide(found, expected, out=np.ones(found.shape), where=usable)

    def likeness(self, fwhm: float) -> np.ndarray:
        """Return how far each frame's speckles are where the others have them, 1 being usual.

        Only signs count, so that no bright companion, core or stray frame can outvote the rest.
        """
        identity = np.eye(len(self.mean), dtype=np.float32)
        boxes = (ndimage.uniform_filter1d(identity, 2 * int(w * fwhm / 2) + 1) for w in (0.6, 2))
        signs, wide = (box.T @ self._filled @ box for box in boxes)
        signs -= wide
        signs = np.sign(signs, out=signs).reshape(len(signs), -1)
        signs *= self._seen > 0
        votes, own = signs.sum(axis=0, dtype=float), np.count_nonzero(signs, axis=1)
        rings = radius_image(self.mean.shape).astype(int).ravel()
        likeness = np.ones(len(signs))
        # Without its rings the pattern tells more, as the halo of an open loop has rings too.
        for pattern in (votes, votes - (np.bincount(rings, votes) / np.bincount(rings))[rings]):
            agreement = (
                (signs @ pattern.astype(np.float32) - own) / np.maximum(own, 1) / (len(signs) - 1)
            )
            chance = fwhm / 2 * math.sqrt(np.mean(pattern**2) / pattern.size) / len(signs)
            if (usual := np.percentile(agreement, 75)) > LIKENESS_SIGMAS * chance:
                likeness = np.minimum(likeness, agreement / usual)
        return likeness

    def halo_by_zone(self, fwhm: float) -> tuple[np.ndarray, float]:
        """Return the amplitude that annuli agree on, and its error. Each has its own offset."""
        zones = np.where(self.known, radius_image(self.mean.shape) // (0.7 * fwhm), -1)
        inside = (zones == zone for zone in np.unique(zones[self.known]))
        probes = [part * (self.mean - self.mean[part].mean()) for part in inside]
        curves = self.amplitude(np.array(probes))
        common = np.median(curves, axis=0)
        for _ in range(3):
            variance = robust_rms(curves - common, axis=1) ** 2
            weights = 1 / (variance + np.median(variance) / 4 + 1e-12)
            common = weights @ curves / weights.sum()
        few = 1 + 2 / len(common)  # variances from a few frames come out too small
        return relative_to_clear(common, 0.2), float(weights.sum() ** -0.5) * few

    def contrast(self, fwhm: float) -> np.ndarray:
        """Return the scatter among each frame's blocks of one FWHM, wherever its light lies."""
        frames = self._filled
        side = math.ceil(fwhm)
        count = len(self.mean) // side
        sums = (np.arange(len(self.mean)) // side == np.arange(count)[:, None]).astype(np.float32)
        return relative_to_clear((sums @ frames @ sums.T).std(axis=(1, 2), dtype=float), 0.2)

    def noise(self, brightness: np.ndarray) -> np.ndarray:
        scale = (brightness / brightness.mean()).astype(np.float32)
        return self.scatter(self._raw - scale[:, None, None] * self.mean.astype(np.float32))

    @staticmethod
    def scatter(frames: np.ndarray) -> np.ndarray:
        """Return each frame's noise from pixel to pixel."""
        curvature = np.abs(np.diff(frames[:, ::3], 2, axis=2)).reshape(len(frames), -1)
        ordered, counts = np.sort(curvature), np.isfinite(curvature).sum(axis=1)
        medians = np.nan_to_num(ordered[np.arange(len(frames)), counts // 2]).astype(float)
        return SIGMA_PER_MEDIAN * medians / np.sqrt(6)


def noise_gains(noise: np.ndarray) -> np.ndarray:
    """Return the factors that bring outstandingly noisy frames down to the usual noise."""
    usual = np.percentile(noise, 33)  # up to two thirds of the frames may be the noisy ones
    return np.divide(
        usual, noise, out=np.ones(len(noise)), where=(noise > NOISY * usual) & (usual > 0)
    )


def relative_to_clear(fluxes: np.ndarray, tolerance: float) -> np.ndarray:
    """Divide by the typical flux of the frames within `tolerance` of the brightest tenth.

    Cloud only dims. Fluxes with a tail on both sides are flicker, and are divided by their median.
    """
    least, low, median, high, most = np.percentile(fluxes, [0, 25, 50, 75, 100])
    if median > 0 and 1.2 * (high - low) < most - median < 2 * (median - least):
        return fluxes / median
    top = np.percentile(fluxes, 90, method="higher")
    if not top > 0:
        return np.ones(len(fluxes))
    return fluxes / np.median(fluxes[fluxes >= (1 - tolerance) * top])
