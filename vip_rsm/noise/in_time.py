"""Whitening between frames and channels, with a covariance that changes smoothly with the radius.

There are too many (channel, frame) pairs for their covariance to be measured. So time is
diagonalised first, with all channels pooled, and each of its modes has a covariance between
channels of its own: the static mode's is nearly singular, and that of photon noise diagonal.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from ..core.parallel import shared
from .pixel_grid import PixelGrid
from .tuning import Tuning

DENSE = 256  # (channel, frame) pairs up to which one matrix is quicker than its factors
CHUNK = 1 << 19  # values that are whitened at a time


@dataclass(frozen=True, eq=False)
class Whitener:
    """H = U R Uᵀ N, for one node and one block of frames.

    N, the `scales` (channel, frame), makes them alike, and is 0 for a channel that is left out;
    U holds the `modes` (frame, mode); and R, the `roots` (mode, channel, channel), is each mode's
    covariance to the power -½.
    """

    scales: np.ndarray
    modes: np.ndarray
    roots: np.ndarray

    @classmethod
    def fitted(
        cls, sample: np.ndarray, live: np.ndarray, elements: float, tuning: Tuning, rigid: float
    ) -> Self:
        """Fit a `sample` of so many independent `elements`.

        It is (plain or sharpened, pixel, live channel, frame), and is spoiled. Unless `rigid` is 0,
        only the strongest mode is damped, to the variance of the next over `rigid`.
        """
        power = np.einsum("pct,pct->ct", sample[1], sample[1]).astype(float)
        by_channel = _inverse_root(power.mean(axis=1))
        scales = np.outer(by_channel, _inverse_root(by_channel**2 @ power / len(power)))
        sample *= scales.astype(np.float32)
        plain, sharpened = sample.reshape(2, -1, sample.shape[3])
        # The static mode can have 10⁸ times the variance of the others.
        sharpened = sharpened.astype(float)
        values, modes = np.linalg.eigh(sharpened.T @ sharpened)
        values, shapes = np.maximum(values, 1e-14 * values[-1] or 1), np.ones((len(values), 1, 1))
        if len(power) > 1:
            amplitudes = (modes.T.astype(np.float32) @ plain.T).astype(float)
            amplitudes = amplitudes.reshape(len(values), *sample.shape[1:3])
            shapes = amplitudes.mT @ amplitudes
            shapes /= np.einsum("kcc->k", shapes).clip(1e-300)[:, None, None]
        offsets = np.subtract.outer(*[np.log(values)] * 2) / tuning.mode_pooling
        pooling = np.exp(-0.5 * offsets**2)
        covariances = np.tensordot(pooling * (values / pooling.sum(axis=1))[:, None], shapes, 1)

        by_noise = _inverse_root(np.median(np.einsum("kcc->kc", covariances), axis=0))
        variances, vectors = np.linalg.eigh(covariances * np.outer(by_noise, by_noise))
        # Repeated frames, or a band with fewer elements than frames, give modes without noise.
        measured = np.sort(variances[-math.ceil(elements * len(power)) :], axis=None)
        measured = measured[measured > 1e-12 * measured[-1]]
        typical = measured[(len(measured) - 1) // 2] if len(measured) else 1.0
        # Each pair of channels is a further sample of the modes in time.
        ridge = tuning.time_shrinkage / math.sqrt(max(1, len(power) / 2))
        if rigid and len(measured) > 1:
            typical, ridge = measured[-2], 1.0
            variances[variances > typical] *= rigid
        gains = (variances.clip(0) / typical + ridge) ** -0.5
        scales *= by_noise[:, None]

        all_scales = np.zeros((len(live), len(modes)), np.float32)
        roots = np.zeros((len(modes), len(live), len(live)), np.float32)
        all_scales[live] = scales / np.median(scales)  # so that two neighbours blend evenly
        roots[:, np.outer(live, live)] = ((vectors * gains[:, None]) @ vectors.mT).reshape(
            len(modes), -1
        )
        return cls(all_scales, modes.astype(np.float32), roots)

    def apply(self, values: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Whiten (pixel, channel, frame) values."""
        if self.scales.size > DENSE:
            return self._by_factors(values, adjoint)
        rows = values.reshape(len(values), -1)
        return (rows @ (self._matrix.T if adjoint else self._matrix)).reshape(values.shape)

    def by_channel(self, series: np.ndarray) -> np.ndarray:
        """Whiten each (series, frame) in each channel alone; return (series, that channel, -1)."""
        count, (n_channels, n_frames) = len(series), self.scales.shape
        if self.scales.size <= DENSE:
            return (series @ self._matrix.reshape(n_channels, n_frames, -1)).swapaxes(0, 1)
        amplitudes = (series[:, None] * self.scales) @ self.modes
        mixed = amplitudes[:, :, None] * self.roots.transpose(1, 2, 0)
        return (mixed.reshape(-1, n_frames) @ self.modes.T).reshape(count, n_channels, -1)

    def precision(self) -> tuple[np.ndarray, np.ndarray]:
        """Return HᵀH as a sum of products: (term, channel × channel) and (term, frame, frame)."""
        by_channel = self.scales.sum(axis=1)
        by_frame = self.modes * (self.scales.sum(axis=0) / by_channel.sum())[:, None]
        squares = self.roots @ self.roots * np.outer(by_channel, by_channel)
        squares = squares.reshape(len(squares), -1)
        if len(squares.T) < len(squares):
            return np.eye(len(squares.T), dtype="f4"), by_frame * squares.T[:, None] @ by_frame.T
        return squares, by_frame.T[:, :, None] * by_frame.T[:, None]

    @cached_property
    def _matrix(self) -> np.ndarray:
        units = np.eye(self.scales.size, dtype=np.float32).reshape(-1, *self.scales.shape)
        return self._by_factors(units, False).reshape(len(units), -1)

    def _by_factors(self, values: np.ndarray, adjoint: bool) -> np.ndarray:
        rows = (values if adjoint else values * self.scales).reshape(-1, values.shape[2])
        mixed = (self.modes.T @ rows.T).reshape(-1, *values.shape[:2]) @ self.roots
        result = (mixed.reshape(len(mixed), -1).T @ self.modes.T).reshape(values.shape)
        return result * self.scales if adjoint else result


@dataclass(frozen=True, eq=False)
class TimeWhitener:
    """`whiteners` for each of the radial `nodes`, blended linearly between them.

    A long sequence is dealt into interleaved `blocks`, each with whiteners of its own. Between two
    nodes lie the pixels from one of the `edges` to the next, and `shares` (2, pixel) holds the
    weights of those two in them. `live_counts` is the number of channels used at each pixel.
    """

    nodes: np.ndarray
    blocks: list[slice]
    whiteners: list[list[Whitener]]
    edges: list[int]
    shares: np.ndarray
    live_counts: np.ndarray

    @classmethod
    def fitted(
        cls, grid: PixelGrid, values: np.ndarray, valid: np.ndarray, tuning: Tuning, rigid: float
    ) -> Self:
        """Fit `values` (pixel, channel, frame) where they are `valid` (pixel, channel)."""
        radius, count = grid.radius, math.ceil(values.shape[2] / tuning.block_frames)
        blocks = [slice(first, None, count) for first in range(count)]
        nodes = _nodes(grid, tuning)
        edges = [0, *radius.searchsorted(nodes[1:-1]), len(radius)]
        shares, live_counts, lives = np.zeros((2, len(radius))), np.zeros(len(radius)), []
        for index, peak in enumerate(np.eye(len(nodes))):
            first, middle, last = (
                edges[min(max(index + k, 0), len(edges) - 1)] for k in (-1, 0, 1)
            )
            share = np.interp(radius[first:last], nodes, peak)
            covered = np.count_nonzero(valid[first:last][share > 0], axis=0)
            live = covered >= tuning.least_coverage * covered.max()
            share *= valid[first:last, live].all(axis=1)
            shares[1, first:middle], shares[0, middle:last] = np.split(share, [middle - first])
            live_counts[first:last] += share * live.sum()
            lives.append(live)

        def at_node(index: int) -> list[Whitener]:
            sample, elements = _sample(grid, values, valid, lives[index], nodes[index], tuning)
            options = lives[index], elements, tuning, rigid
            return [Whitener.fitted(sample[..., each], *options) for each in blocks]

        whiteners = shared(at_node, range(len(nodes)))
        return cls(nodes, blocks, whiteners, edges, shares.astype(np.float32), live_counts)

    def whiten(self, values: np.ndarray, adjoint: bool = False) -> None:
        """Work in place, as a copy may not fit in memory."""
        step = max(1, CHUNK // values[0].size)

        def between(index: int) -> None:
            first, last = self.edges[index : index + 2]
            for start, (number, block) in product(range(first, last, step), enumerate(self.blocks)):
                rows = slice(start, min(start + step, last))
                own = np.ascontiguousarray(values[rows, :, block])
                inner, outer = (
                    self.whiteners[index + k][number].apply(own, adjoint) for k in (0, 1)
                )
                inner *= self.shares[0, rows, None, None]
                outer *= self.shares[1, rows, None, None]
                np.add(inner, outer, out=values[rows, :, block])

        shared(between, range(len(self.edges) - 1))

    def precision(self, node: int, n_frames: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a node's `Whitener.precision` between the first frames, with all blocks."""
        terms = []
        for whitener, block in zip(self.whiteners[node], self.blocks, strict=True):
            (by_channels, own), count = whitener.precision(), len(range(n_frames)[block])
            by_frames = np.zeros((len(own), n_frames, n_frames), np.float32)
            by_frames[:, block, block] = own[:, :count, :count]
            terms.append((by_channels, by_frames))
        by_channels, by_frames = map(np.concatenate, zip(*terms, strict=True))
        return by_channels, by_frames

    def shares_at(self, radii: np.ndarray) -> np.ndarray:
        """Return the weight (node, radius) of each node."""
        return np.array([np.interp(radii, self.nodes, peak) for peak in np.eye(len(self.nodes))])


def _nodes(grid: PixelGrid, tuning: Tuning) -> np.ndarray:
    least, most = np.multiply(tuning.node_steps, grid.fwhm)
    nodes = [max(tuning.first_node * grid.fwhm, grid.radius[0])]
    while nodes[-1] < grid.radius[-1] or len(nodes) < 2:
        nodes.append(nodes[-1] + np.clip(tuning.node_growth * nodes[-1], least, most))
    return np.array(nodes)


def _sample(
    grid: PixelGrid,
    values: np.ndarray,
    valid: np.ndarray,
    live: np.ndarray,
    node: float,
    tuning: Tuning,
) -> tuple[np.ndarray, float]:
    """Return the values around a node, weighted to give mean squares, and their number."""
    middle, width = min(node, grid.radius[-1]), tuning.node_pooling * grid.fwhm
    near = slice(*grid.radius.searchsorted([middle - 2.5 * width, middle + 2.5 * width]))
    weights = np.exp(-0.5 * ((grid.radius[near] - middle) / width) ** 2)
    weights *= valid[near, live].all(axis=1)
    elements = weights.sum() ** 2 / (weights @ weights or 1) * (tuning.elements / grid.fwhm) ** 2
    most_pixels, most_values = tuning.samples
    count = int(np.clip(most_values / values[0].size, most_pixels / 4, most_pixels))
    rows = np.flatnonzero(weights)
    rows = rows[:: max(1, len(rows) // count)] if len(rows) else np.zeros(1, int)
    roots = np.sqrt(weights[rows] / (weights[rows].sum() or 1)).astype(np.float32)
    rows, sample = near.start + rows, np.empty((2, len(rows), *values.shape[1:]), np.float32)
    plain, sharpened = sample
    values.take(grid.neighbours[0, rows], 0, sharpened, "clip")
    for each in grid.neighbours[1:, rows]:
        sharpened += values.take(each, 0, plain, "clip")
    sharpened *= np.float32(-tuning.sharpening / 4)
    sharpened += values.take(rows, 0, plain, "clip")
    sample *= roots[:, None, None]
    return sample if live.all() else sample.compress(live, axis=2), max(1, elements)


def _inverse_root(variances: np.ndarray) -> np.ndarray:
    return np.maximum(variances, 1e-6 * variances.mean() or 1) ** -0.5
