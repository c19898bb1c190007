"""K = (Hₙ e)ᵀ(Hₘ e) of `normal_matrix`: a turning source, whitened in time at two nodes.

It is a matrix between channels for each harmonic, and is the same for every source. So it is kept
for as long as its noise model lives.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ..noise.model import NoiseModel
from .harmonics import turns

SAMPLING = 0.04  # step between the harmonics that stand for their neighbours, over their number
COARSE = 0.12  # the same for K, which changes more slowly than a source's light
FEW_CHANNELS = 2  # with more, K costs so much that it is only sampled

_known: WeakKeyDictionary[NoiseModel, dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]]
_known = WeakKeyDictionary()


def sampled_numbers(count: int, sampling: float = SAMPLING) -> np.ndarray:
    """Return some of the first harmonics, in odd steps, as S differs between even and odd ones."""
    numbers = [0]
    while (following := numbers[-1] + 1 + 2 * int(sampling * numbers[-1])) < count:
        numbers.append(following)
    return np.array(numbers)


class TimeOverlaps:
    """K for the harmonics with these rising `numbers`."""

    def __init__(self, noise: NoiseModel, numbers: np.ndarray) -> None:
        some, slots = np.arange(numbers[-1] + 1), numbers
        if len(noise.sequence.channels) > FEW_CHANNELS:
            some = sampled_numbers(2 * numbers[-1] + 2, COARSE)
            slots = np.abs(some - numbers[:, None]).argmin(axis=1)
        self._noise, self._known = noise, _known.setdefault(noise, {})
        self._slots, self._distinct = slots, np.unique(slots)  # places in the tables of K
        self._numbers = some[self._distinct]
        self._whitened: dict[int, list[np.ndarray]] = {}

    def between(self, one: int, other: int) -> np.ndarray:
        """Return (harmonic, channel, channel) for two nodes."""
        if one > other:
            return self.between(other, one).mT
        slots, size = self._distinct, len(self._noise.sequence.channels)
        none = np.zeros(0, bool), np.zeros((0, size, size), np.float32)
        had, values = self._known.get((one, other), none)
        if (more := slots[-1] + 1 - len(had)) > 0:
            had = np.concatenate([had, np.zeros(more, bool)])
            values = np.concatenate([values, np.empty((more, size, size), np.float32)])
            self._known[one, other] = had, values
        if not had[slots].all():
            total = sum(a @ b.mT for a, b in zip(self._at(one), self._at(other), strict=True))
            had[slots], values[slots] = True, np.reshape(total, (-1, 2, size, size)).sum(axis=1)
        return values[self._slots]

    def leave(self, node: int) -> None:
        """Free what only pairs with this node need."""
        self._whitened.pop(node, None)

    def _at(self, node: int) -> list[np.ndarray]:
        """Return the phases of the frames, whitened, block by block."""
        if node not in self._whitened:
            in_time, series = self._noise.in_time, self._series
            pairs = zip(in_time.whiteners[node], in_time.blocks, strict=True)
            self._whitened[node] = [each.by_channel(series[:, block]) for each, block in pairs]
        return self._whitened[node]

    @cached_property
    def _series(self) -> np.ndarray:
        phases = turns(sequence := self._noise.sequence, self._numbers)
        series = np.stack([phases.real, phases.imag], axis=1).reshape(-1, len(sequence))
        return np.pad(series, [(0, 0), (0, sequence.n_references)])
