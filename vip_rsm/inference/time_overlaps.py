"""K = (Hₙ e)ᵀ(Hₘ e) of `normal_matrix`: a turning source, whitened in time at two nodes.

It is a matrix between channels for each harmonic, and is the same for every source. So it is kept
for as long as its noise model lives.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from ..core.parallel import shared, slices
from ..noise.model import NoiseModel
from .harmonics import turns

SAMPLING = 0.04  # step between the harmonics that stand for their neighbours, over their number
COARSE = 0.12  # the same for K, which changes more slowly than a source's light
FEW_CHANNELS = 2  # with more, K costs so much that it is only sampled
CHUNK = 1 << 20  # values of one node's whitened phases at a time

_known: WeakKeyDictionary[NoiseModel, dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]]
_known = WeakKeyDictionary()


def sampled_numbers(count: int, sampling: float = SAMPLING) -> np.ndarray:
    """Return some of the first harmonics, in odd steps, as S differs between even and odd ones."""
    numbers = [0]
    while (following := numbers[-1] + 1 + 2 * int(sampling * numbers[-1])) < count:
        numbers.append(following)
    return np.array(numbers)


class TimeOverlaps:
    """K for the harmonics with these rising `numbers`, and some rising `pairs` of nodes."""

    def __init__(
        self, noise: NoiseModel, numbers: np.ndarray, pairs: list[tuple[int, int]]
    ) -> None:
        size = len(noise.sequence.channels)
        self._numbers, self._slots = np.arange(numbers[-1] + 1), numbers  # places in the tables
        if size > FEW_CHANNELS:
            self._numbers = sampled_numbers(2 * numbers[-1] + 2, COARSE)
            self._slots = np.abs(self._numbers - numbers[:, None]).argmin(axis=1)
        self._noise, self._known = noise, _known.setdefault(noise, {})
        none = np.zeros(0, bool), np.zeros((0, size, size), np.float32)
        wanted = np.unique(self._slots)
        for pair in pairs:
            had, values = self._known.get(pair, none)
            if (more := wanted[-1] + 1 - len(had)) > 0:
                fresh = np.zeros(more, bool), np.empty((more, size, size), np.float32)
                self._known[pair] = np.r_[had, fresh[0]], np.concatenate([values, fresh[1]])
        step = math.ceil(CHUNK / (2 * size**2 * noise.band_pass.rows))
        shared(lambda some: self._fill(wanted[some], pairs), slices(len(wanted), step))

    def between(self, one: int, other: int, some: slice) -> np.ndarray:
        """Return (harmonic, channel, channel) for two nodes and `some` of the numbers."""
        if one > other:
            return self.between(other, one, some).mT
        return self._known[one, other][1][self._slots[some]]

    def _fill(self, slots: np.ndarray, pairs: list[tuple[int, int]]) -> None:
        if not (pairs := [each for each in pairs if not self._known[each][0][slots].all()]):
            return
        sequence, in_time = self._noise.sequence, self._noise.in_time
        phases = turns(sequence, self._numbers[slots])
        series = np.stack([phases.real, phases.imag], axis=1).reshape(-1, len(sequence))
        series = np.pad(series, [(0, 0), (0, sequence.n_references)])
        whitened: dict[int, list[np.ndarray]] = {}
        for pair in pairs:
            whitened = {node: each for node, each in whitened.items() if node >= pair[0]}
            for node in set(pair) - set(whitened):
                blocks = zip(in_time.whiteners[node], in_time.blocks, strict=True)
                whitened[node] = [each.by_channel(series[:, block]) for each, block in blocks]
            total = sum(a @ b.mT for a, b in zip(*(whitened[n] for n in pair), strict=True))
            had, values = self._known[pair]
            had[slots], values[slots] = True, np.reshape(total, (-1, 2, *values.shape[1:])).sum(1)
