"""Outliers of any width that last one frame: large cosmic rays, and those that were resampled.

A flash is light that the other frames do not predict, and that the frames before and after lack
wherever the rotation could have carried it. It is replaced by the prediction.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...core.geometry import radius_image, star_pixel
from ...core.parallel import shared
from ..channel import Channel
from ..pixels.pixel_noise import Brightness, Noise
from ..pixels.prediction import Prediction, blocks_of, zones_of
from ..pixels.sharpness import left_of
from ..sequence import Sequence

# In σ of two by two pixels. Where there are outliers, one is likelier than noise from the second.
SURE, LIKELY, SKIRT = 10.0, 6.0, 2.0
OVER_MOVING = 3.0  # times what moves near a flash in the frames beside it
OVER_STATIC = 0.5, 0.15  # times what stays put under it: if that may be a source, and if not
FLANK = 3.0  # times its height, that its skirt's light may reach
NEAR = 1.2  # FWHM
DIMMED = 0.5  # of a source's light, with less of which a frame is no witness
ROUNDS = 6  # as a pixel is mended in one frame at a time


def without_flashes(sequence: Sequence) -> Sequence:
    """Return the sequence itself if it has none."""

    def mended(channel: Channel) -> tuple[Channel, int]:
        found = {"cube": flashes_in(sequence, channel, channel.cube)}
        if channel.references is not None:
            found["references"] = flashes_in(sequence, channel, channel.references)
        changes = {name: getattr(channel, name) - e for name, e in found.items() if e is not None}
        count = sum(np.count_nonzero(each) for each in found.values() if each is not None)
        return replace(channel, **changes) if changes else channel, int(count)

    channels, counts = zip(*shared(mended, sequence.channels), strict=True)
    if not any(counts):
        return sequence
    return replace(sequence, channels=channels, rejected=sequence.rejected + sum(counts))


def flashes_in(
    sequence: Sequence, channel: Channel, given: np.ndarray, sky: np.ndarray | None = None
) -> np.ndarray | None:
    """Return the light of those in a channel's frames or references, if there are any.

    If a `sky` has been subtracted from them, only those near its light are sought.
    """
    frames = given
    for numbers in blocks_of(np.arange(len(given))) if len(given) > 1 else ():
        block = slice(numbers[0], numbers[-1] + 1)
        noise = None  # as the frames were given, since what is mended has none
        for _ in range(ROUNDS):
            least = LIKELY if sequence.rejected or frames is not given else SURE
            turning = None if given is channel.references else numbers
            run = _Run(sequence, channel, _binned(frames[block]), turning)
            noise = noise or run.noise()
            lit = run.lit(noise, least, None if sky is None else _binned(sky[block]))
            if not lit.any():
                break
            mask = np.zeros(frames[block].shape, bool)
            mask[:, : 2 * lit.shape[1], : 2 * lit.shape[2]] = lit.repeat(2, 1).repeat(2, 2)
            mask = ndimage.maximum_filter(mask, (1, 3, 3)) & channel.known
            frames = frames.copy() if frames is given else frames
            frames[block] -= _unpredicted(frames[block] - _static(frames[block])) * mask
    return None if frames is given else given - frames


@dataclass(frozen=True, eq=False)
class _Run:
    """Some frames of a `channel`, `binned`. They have `numbers`, unless they are references."""

    sequence: Sequence
    channel: Channel
    binned: np.ndarray
    numbers: np.ndarray | None

    def noise(self) -> Noise:
        whole = _binned(self.channel.known[None].astype(np.uint8)) == 4
        left, light = (np.where(whole, each, np.nan) for each in (self._left, self.binned))
        return Noise(left, Brightness(light))

    def lit(self, noise: Noise, least: float, sky: np.ndarray | None) -> np.ndarray:
        """Return the mask of the flashes from a score of `least` on."""
        left, lit, side = self._left, np.zeros(self.binned.shape, bool), self._side
        scores = left / (noise.by_frame.astype(np.float32)[:, None, None] * noise.by_pixel)
        # A flash spoils the predictions of the other frames, so only the brightest is judged.
        heights = np.minimum(left, self._moving) * (scores > least)
        if sky is not None:
            places = np.nonzero(heights)
            heights[places] *= heights[places] > left_of(sky, np.array(places))
        if not (tops := heights.max(axis=0)).any():
            return lit
        contrast = ndimage.morphological_gradient(self._static, side)
        peaks = tops > OVER_STATIC[sky is not None] * contrast
        peaks &= tops == ndimage.maximum_filter(tops, 3)
        for y, x in np.argwhere(peaks):
            frame = int(heights[:, y, x].argmax())
            sigma = noise.by_frame[frame] * noise.by_pixel[y, x]
            near = _window(x + 1j * y, side)
            # Stray light may change from frame to frame too, but it is not compact.
            moving = self._moving[frame][near]
            around = max(self._beside(frame, x + 1j * y), np.median(moving))
            if tops[y, x] > OVER_MOVING * (around - SKIRT * sigma):
                light = np.minimum(left[frame][near], moving)
                labels = ndimage.label(light > SKIRT * sigma, np.ones((3, 3)))[0]
                skirt = labels == labels[y - near[0].start, x - near[1].start]
                # It may lie on the flank of a source, which is no part of it.
                lit[frame][near] |= skirt & (np.abs(moving[skirt]).max() < FLANK * tops[y, x])
        return lit

    @cached_property
    def _static(self) -> np.ndarray:
        return _static(self.binned)

    @cached_property
    def _moving(self) -> np.ndarray:
        return self.binned - self._static

    @cached_property
    def _left(self) -> np.ndarray:
        return _unpredicted(self._moving)

    @property
    def _side(self) -> int:
        return 2 * max(round(NEAR * self.sequence.fwhm / 2), 1) + 1

    def _beside(self, frame: int, place: complex) -> float:
        """Return the median light of the three nearest frames, where a frame's source would be."""
        star, levels = complex(*star_pixel(self.channel.known.shape)), []
        offset = 2 * place + 0.5 + 0.5j - star
        for other in np.argsort(np.abs(np.arange(len(self.binned)) - frame), kind="stable")[1:4]:
            turn = 1
            if self.numbers is not None:
                own, its = self.sequence.angles[self.numbers[[frame, other]]]
                turn = np.exp(1j * np.radians(own - its))
                if not self._shows(self.numbers[other], offset * turn, offset):
                    continue
            # Either way round, as the angles' sign may be wrong.
            places = (offset * np.array([turn, 1, 1 / turn]) + star) / 2
            windows = (self._moving[other][_window(each, self._side // 2)] for each in places)
            levels.append(max(np.abs(each).max(initial=0) for each in windows))
        return float(np.median(levels or np.inf))

    def _shows(self, number: int, there: complex, here: complex) -> bool:
        """Say whether a frame shows, at the offset `there`, a source that another has `here`."""
        known, gaps, detector = (
            self.channel.known,
            self.channel.coverage.gaps,
            self.sequence.detector,
        )
        pixel = there + complex(*star_pixel(known.shape))
        x, y = round(pixel.real), round(pixel.imag)
        if not (0 <= x < known.shape[1] and 0 <= y < known.shape[0] and known[y, x]):
            return False
        if gaps is not None and gaps[number, y, x]:
            return False
        both = np.array([[there, here]])
        passed = np.ones(2) if detector is None else detector.at(both.real, both.imag)[0, 0]
        return bool(passed[0] > DIMMED * passed[1])


def _binned(frames: np.ndarray) -> np.ndarray:
    rows = frames[:, :-1:2] + frames[:, 1::2]
    return rows[:, :, :-1:2] + rows[:, :, 1::2]


def _static(frames: np.ndarray) -> np.ndarray:
    """Return the lower median of a few of them."""
    some = np.sort(frames[:: 1 + len(frames) // 8], axis=0)
    return some[(len(some) - 1) // 2]


def _unpredicted(moving: np.ndarray) -> np.ndarray:
    zones = zones_of(radius_image(moving.shape), len(moving))
    return Prediction.fitted(moving, zones, steady=True).left(moving)


def _window(place: complex, reach: int) -> tuple[slice, ...]:
    middles = int(place.imag), int(place.real)
    return tuple(slice(max(each - reach, 0), max(each + reach + 1, 0)) for each in middles)
