"""Outliers of any width that last one frame: large cosmic rays, and those that were resampled.

A flash is light that the other frames do not predict, and that the frames before and after lack
wherever the rotation could have carried it. It is replaced by the prediction.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.geometry import distance_image, radius_image, star_pixel
from ..core.parallel import shared
from .channel import Channel
from .pixel_noise import Brightness, Noise
from .prediction import Prediction, blocks_of, zones_of
from .sequence import Sequence

SURE, SKIRT = 10.0, 2.5  # σ of two by two pixels: at a flash's top, and out to which it reaches
# A flash is so many times what moves near it in the frames beside it, and what stays put under it.
OVER_MOVING, OVER_STATIC = 3.0, 0.5
NEAR = 1.2  # FWHM
DIMMED = 0.5  # of a source's light, with less of which a frame is no witness
ROUNDS = 6  # as a pixel is mended in one frame at a time


def without_flashes(sequence: Sequence, left: Sequence | None = None) -> Sequence:
    """Return the sequence itself if it has none. They are sought in what a sky has `left` of it."""

    def mended(pair: tuple[Channel, Channel]) -> tuple[Channel, int]:
        (channel, own), changes, count = pair, {}, 0
        for name, frames in (("cube", own.cube), ("references", own.references)):
            if frames is not None and (left is None or name == "cube"):
                flashes = _Search(sequence, own, frames).flashes()
                if flashes is not None:
                    changes[name] = getattr(channel, name) - flashes
                    count += np.count_nonzero(flashes)
        return replace(channel, **changes) if changes else channel, int(count)

    pairs = list(zip(sequence.channels, (left or sequence).channels, strict=True))
    channels, counts = zip(*shared(mended, pairs), strict=True)
    if not any(counts):
        return sequence
    return replace(sequence, channels=channels, rejected=sequence.rejected + sum(counts))


@dataclass(frozen=True, eq=False)
class _Search:
    """Of the science `frames` of a `channel`, or of its references, in bins of two by two."""

    sequence: Sequence
    channel: Channel
    frames: np.ndarray

    def flashes(self) -> np.ndarray | None:
        if len(self.frames) < 2:
            return None
        frames, binned = self.frames, _binned(self.frames)
        star = (np.array(star_pixel(frames.shape)) - 0.5) / 2
        zones = zones_of(distance_image(binned.shape, *star), len(frames))
        for numbers in blocks_of(np.arange(len(frames))):
            block = slice(numbers[0], numbers[-1] + 1)
            for _ in range(ROUNDS):
                left = Prediction.fitted(binned[block], zones).left(binned[block])
                if not (lit := self._lit(binned[block], left, numbers)).any():
                    break
                frames = frames.copy() if frames is self.frames else frames
                frames[block] -= _unpredicted(frames[block], lit) * self.channel.known
                binned[block] = _binned(frames[block])
        return None if frames is self.frames else self.frames - frames

    def _lit(self, binned: np.ndarray, left: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the mask of the flashes in some frames, of which a prediction has `left` so much."""
        noise, lit = Noise(left, Brightness(binned)), np.zeros(left.shape, bool)
        scores = left / (np.float32(noise.by_frame)[:, None, None] * noise.by_pixel)
        # A flash spoils the predictions of the other frames, so only the highest is judged.
        tops, side = scores.max(axis=0), 2 * round(NEAR * self.sequence.fwhm / 2) + 1
        if tops.max() < SURE:
            return lit
        static = np.sort(binned[:: 1 + len(binned) // 8], axis=0)
        static = static[(len(static) - 1) // 2]
        y, x = np.nonzero((tops > SURE) & (tops == ndimage.maximum_filter(tops, 5)))
        own = np.argmax((binned[:, y, x] - static[y, x]) * (scores[:, y, x] > SURE / 2), axis=0)
        heights = np.minimum(left[own, y, x], binned[own, y, x] - static[y, x])
        contrast = ndimage.maximum_filter(static, 3) - ndimage.minimum_filter(static, side)
        chosen = heights > OVER_STATIC * contrast[y, x]
        for frame, row, column, height in zip(*(e[chosen] for e in (own, y, x, heights)), strict=True):
            beside = self._beside(binned, static, numbers, frame, column + 1j * row, side)
            if height > OVER_MOVING * beside:
                near = tuple(slice(max(each - side, 0), each + side + 1) for each in (row, column))
                labels = ndimage.label(scores[frame][near] > SKIRT, np.ones((3, 3)))[0]
                label = labels[row - near[0].start, column - near[1].start]
                lit[frame][near] |= (labels == label) & (label > 0)
        return lit

    def _beside(
        self,
        binned: np.ndarray,
        static: np.ndarray,
        numbers: np.ndarray,
        frame: int,
        place: complex,
        side: int,
    ) -> float:
        """Return the light that both frames beside one show where its source would be."""
        sequence, star = self.sequence, complex(*star_pixel(self.frames.shape))
        offset, least = 2 * place + 0.5 + 0.5j - star, np.inf
        for other in np.argsort(np.abs(np.arange(len(binned)) - frame), kind="stable")[1:3]:
            turn = 0.0
            if self.frames is self.channel.cube:
                turn = np.radians(sequence.angles[numbers[frame]] - sequence.angles[numbers[other]])
                if not self._shows(numbers[other], offset * np.exp(1j * turn), offset):
                    continue
            # Either way round, as the angles' sign may be wrong.
            places = (offset * np.exp(1j * turn * np.array([-1, 0, 1])) + star) / 2
            windows = (
                tuple(slice(max(int(k) - side // 2, 0), int(k) + side // 2 + 1) for k in (e.imag, e.real))
                for e in places
            )
            least = min(least, max(np.abs(binned[other][e] - static[e]).max(initial=0) for e in windows))
        return least

    def _shows(self, frame: int, there: complex, here: complex) -> bool:
        """Say whether a frame would show, at the offset `there`, a source that is `here` in another."""
        known, gaps, detector = self.channel.known, self.channel.coverage.gaps, self.sequence.detector
        pixel = there + complex(*star_pixel(known.shape))
        x, y = round(pixel.real), round(pixel.imag)
        if not (0 <= x < known.shape[1] and 0 <= y < known.shape[0] and known[y, x]):
            return False
        if gaps is not None and gaps[frame, y, x]:
            return False
        both = np.array([[there, here]])
        passed = np.ones(2) if detector is None else detector.at(both.real, both.imag)[0, 0]
        return bool(passed[0] > DIMMED * passed[1])


def _binned(frames: np.ndarray) -> np.ndarray:
    rows = frames[:, :-1:2] + frames[:, 1::2]
    return rows[:, :, :-1:2] + rows[:, :, 1::2]


def _unpredicted(frames: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Return what the others do not predict of some frames, on and beside their `lit` bins."""
    mask = np.zeros(frames.shape, bool)
    mask[:, : 2 * lit.shape[1], : 2 * lit.shape[2]] = lit.repeat(2, axis=1).repeat(2, axis=2)
    mask = ndimage.maximum_filter(mask, (1, 3, 3))
    prediction = Prediction.fitted(frames, zones_of(radius_image(frames.shape), len(frames)))
    return prediction.left(frames) * mask
