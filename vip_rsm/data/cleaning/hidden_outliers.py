"""Outliers that a source has hidden, judged in what the fit's sky leaves of the frames.

They are replaced by the sky plus what the other frames and pixels predict, which gives them no
weight. That also restores a pixel under a source that was replaced before the sky was known.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...core.geometry import central_square, half_size, star_pixel
from ..channel import Channel
from ..grid import recentred
from ..pixels.outliers import reject_outliers
from ..sequence import Sequence
from .flashes import flashes_in


def without_hidden_outliers(
    sequence: Sequence, left: Iterable[Channel], skies: Iterable[np.ndarray]
) -> Sequence:
    """Return the sequence itself if it has none near the light of each channel's sky.

    Those `skies`, and what they have `left`, may be a central part of the frames.
    """
    channels, count = list(sequence.channels), 0
    for index, (own, sky) in enumerate(zip(left, skies, strict=True)):
        sharp, number = _sharp_ones(own, sky)
        wide = flashes_in(sequence, own, own.cube - sharp, sky)
        if number := number + (0 if wide is None else int(np.count_nonzero(wide))):
            cube = channels[index].cube.copy()
            central_square(cube, half_size(sky.shape))[:] -= sharp if wide is None else sharp + wide
            channels[index], count = replace(channels[index], cube=cube), count + number
    if not count:
        return sequence
    return replace(sequence, channels=tuple(channels), rejected=sequence.rejected + count)


def _sharp_ones(left: Channel, sky: np.ndarray) -> tuple[np.ndarray, int]:
    """Return their light and their number. They are sharp only on the detector's own pixels."""
    seen, star = left.seen(), star_pixel(sky.shape)
    frames = _shifted(np.where(seen, left.cube, np.float32(np.nan)), left.phases)
    mended, on_detector = frames.copy(), np.nan_to_num(_shifted(sky, left.phases))
    if not (count := reject_outliers(mended, star, left.psf.fwhm, sky=on_detector).pixels):
        return np.zeros_like(sky), 0
    return np.nan_to_num(_shifted(np.nan_to_num(frames - mended), -left.phases)) * seen, count


def _shifted(frames: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    return recentred(frames, star_pixel(frames.shape) - shifts, frames.shape[1:])
