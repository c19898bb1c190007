"""Channels band-passed and shrunk to one grid, on which their speckles line up."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from ..core.geometry import radius_image
from ..core.parallel import shared, slices
from ..core.resampling import STRIP, Lens, shrinking
from ..data.channel import Channel
from ..data.psf import SIGMA_PER_FWHM
from ..data.sequence import Sequence
from .pixel_grid import PixelGrid, pixel_grid
from .tuning import Tuning

BLOCK = 1 << 20  # values that are projected at a time


@dataclass(frozen=True, eq=False)
class Projection:
    """The linear map from one channel's frames to the common `grid`, and its adjoint.

    Each of the two Gaussians is a mean over `known` pixels, hence its own `weights` on the grid.
    """

    grid: PixelGrid
    zoom: float
    lenses: list[Lens]
    weights: list[np.ndarray]
    known: np.ndarray

    @classmethod
    def of(cls, channel: Channel, grid: PixelGrid, zoom: float, tuning: Tuning) -> Self:
        side, known, outer = len(channel.known), channel.known, channel.coverage.outer
        sigma = grid.fwhm * zoom * SIGMA_PER_FWHM
        lenses = [shrinking(side, grid.side, zoom, k * sigma) for k in tuning.band]
        shares = [each.matrix @ known.astype(np.float32) @ each.matrix.T for each in lenses]
        valid = (shares[1] > tuning.footprint) & (radius_image(shares[1].shape) * zoom < outer)
        valid &= grid.ranks >= 0
        weights = [sign * valid / s.clip(0.1) for sign, s in zip((1, -1), shares, strict=True)]
        return cls(grid, zoom, lenses, [each.astype(np.float32) for each in weights], known)

    @property
    def valid(self) -> np.ndarray:
        return self.weights[0].ravel()[self.grid.flat] != 0

    def apply(self, frames: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the (pixel, frame) values of a cube."""
        values = np.empty((len(self.grid.flat), len(frames)), np.float32) if out is None else out

        def project(part: tuple[int, slice]) -> None:
            strip, some = part
            rows = self.lenses[0].strips[strip][0]
            inside = (ranks := self.grid.ranks[rows].T) >= 0
            narrow, wide = (
                lens.rows(frames[some], self.known, strip)[inside] * weights[rows].T[inside, None]
                for lens, weights in zip(self.lenses, self.weights, strict=True)
            )
            values[ranks[inside], some] = narrow + wide

        shared(project, self._parts(self.lenses[0], len(frames)))
        return values

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        frames = np.empty((values.shape[1], *self.known.shape), np.float32)
        lenses = [each.transposed for each in self.lenses]

        def spread(part: tuple[int, slice]) -> None:
            (strip, some), parts = part, []
            rows, widest = lenses[1].strips[strip]
            images = values[self.grid.ranks[widest], some]
            for lens, weights in zip(lenses, self.weights, strict=True):
                read = lens.strips[strip][1]
                own = images[max(read.start - widest.start, 0) :][: read.stop - read.start]
                # The weights are 0 where the rank is -1.
                parts.append(lens.rows_back(own * weights[read, :, None], strip))
            parts[0] += parts[1]
            np.multiply(parts[0].swapaxes(0, 1), self.known[rows], out=frames[some, rows])

        shared(spread, self._parts(lenses[0], len(frames)))
        return frames

    def native(self, values: np.ndarray) -> np.ndarray:
        """Return the channel's own image of something smooth that is given on the grid."""
        side, image = len(self.known), self.grid.frames(values[:, None])[0]
        places = (np.indices((side, side)) - side // 2) / self.zoom + self.grid.side // 2
        return ndimage.map_coordinates(image, places, order=1)

    def _parts(self, lens: Lens, count: int) -> Iterable[tuple[int, slice]]:
        """Return each strip with each block of frames."""
        blocks = slices(count, max(16, BLOCK // (STRIP * len(self.known))))
        return itertools.product(range(len(lens.strips)), blocks)


@dataclass(frozen=True, eq=False)
class BandPass:
    """The `projections` of a sequence's channels on one `grid`, in its `unit`."""

    grid: PixelGrid
    projections: list[Projection]
    unit: float

    @classmethod
    def of(cls, sequence: Sequence, tuning: Tuning) -> Self:
        zooms = sequence.scales.max() / sequence.scales
        fwhm = float(np.median(sequence.colours.fwhms / zooms))
        zooms, fwhm = zooms * max(1, fwhm / tuning.sampling), min(fwhm, tuning.sampling)
        inner, outer = sequence.inner / zooms.max(), sequence.outer / zooms.min()
        grid = pixel_grid(2 * math.ceil(outer) - 1, fwhm, inner, outer, tuning.polar_sampling)
        pairs = zip(sequence.channels, zooms, strict=True)
        return cls(grid, [Projection.of(c, grid, zoom, tuning) for c, zoom in pairs], sequence.unit)

    def apply(self, channels: Iterable[Channel]) -> np.ndarray:
        """Return (pixel, channel, frame), with the references last."""
        for index, (projection, channel) in enumerate(zip(self.projections, channels, strict=True)):
            count = len(channel.cube)
            if not index:
                total = count + (0 if channel.references is None else len(channel.references))
                values = np.empty((len(self.grid.flat), len(self.projections), total), np.float32)
            projection.apply(channel.cube, values[:, index, :count])
            if channel.references is not None:
                projection.apply(channel.references, values[:, index, count:])
        values /= np.float32(self.unit)
        return values

    @property
    def valid(self) -> np.ndarray:
        """The mask (pixel, channel) of the values that come from data."""
        return np.transpose([each.valid for each in self.projections])
