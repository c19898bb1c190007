"""Channels band-passed and shrunk to one grid, on which their speckles line up."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from ..core.lanes import SINGLES as LANES
from ..core.parallel import shared, slices, streamed
from ..data.channel import Channel
from ..data.optics.psf import SIGMA_PER_FWHM
from ..data.sequence import Sequence
from .lenses import Lens, add_pixels, filtered, interleaved, lens, separate
from .pixel_grid import PixelGrid, pixel_grid
from .tuning import Tuning


@dataclass(frozen=True, eq=False)
class Projection:
    """The linear map from one channel's frames to the common `grid`, and its adjoint.

    One lens `shrinks` the frames to the narrow Gaussian's image, and the other `widens` that to
    the wide one's. Each is a mean over the pixels that are not `unknown`, hence its own `weights`
    (Gaussian, pixel) on the grid.
    """

    grid: PixelGrid
    zoom: float
    shrinks: Lens
    widens: Lens
    weights: np.ndarray
    unknown: np.ndarray

    @classmethod
    def of(cls, channel: Channel, grid: PixelGrid, zoom: float, tuning: Tuning) -> Self:
        narrow, wide = (each * grid.fwhm * SIGMA_PER_FWHM for each in tuning.band)
        shrinks = lens(len(channel.known), grid.side, zoom, zoom * narrow)
        widens = lens(grid.side, grid.side, 1.0, math.sqrt(wide**2 - narrow**2))
        share = filtered(interleaved(channel.known[None]), shrinks.forward)
        shares = np.array([share[..., 0], filtered(share, widens.forward)[..., 0]])
        shares = grid.take(shares).T
        valid = (shares[1] > tuning.footprint) & (grid.radius * zoom < channel.coverage.outer)
        weights = np.c_[[1, -1]] * valid / shares.clip(0.1)
        return cls(grid, zoom, shrinks, widens, weights.astype("f4", "C"), ~channel.known)

    @property
    def valid(self) -> np.ndarray:
        return self.weights[0] != 0

    @property
    def side(self) -> int:
        """That of the frames."""
        return self.shrinks.backward.size

    def apply(self, frames: np.ndarray) -> np.ndarray:
        """Return the (pixel, frame) values of up to sixteen frames."""
        narrow = np.empty((*self.grid.ranks.shape, LANES), np.float32)
        for rows, read, taps in self.shrinks.forward.strips():
            images = interleaved(frames[:, read])
            images[self.unknown[read]] = 0
            filtered(images, self.shrinks.forward, taps, narrow[rows])
        values = np.zeros((len(self.grid.flat), LANES), np.float32)
        wide = filtered(narrow, self.widens.forward)
        for images, weights in zip((narrow, wide), self.weights, strict=True):
            add_pixels(values, images.reshape(-1, LANES), self.grid.flat, weights)
        return values[:, : len(frames)]

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        frames = np.empty((values.shape[1], self.side, self.side), np.float32)

        ranks = self.grid.ranks.ravel()
        weights = self.weights.take(ranks, axis=1) * (ranks >= 0)
        ranks = ranks.clip(0).astype(np.intp)

        def spread(some: slice) -> None:
            own = np.zeros((len(values), LANES), np.float32)
            own[:, : some.stop - some.start] = values[:, some]
            images = np.zeros((*self.grid.ranks.shape, LANES), np.float32)
            add_pixels(images.reshape(-1, LANES), own, ranks, weights[1])
            images = filtered(images, self.widens.backward)
            add_pixels(images.reshape(-1, LANES), own, ranks, weights[0])
            del own
            for rows, read, taps in self.shrinks.backward.strips():
                strip = filtered(images[read], self.shrinks.backward, taps)
                strip[self.unknown[rows]] = 0
                separate(strip, frames[some, rows])

        shared(spread, slices(len(frames), LANES))
        return frames

    def native(self, values: np.ndarray) -> np.ndarray:
        """Return the channel's own image of something smooth that is given on the grid."""
        side, image = self.side, self.grid.frames(values[:, None])[0]
        places = (np.indices((side, side)) - side // 2) / self.zoom + self.grid.side // 2
        return ndimage.map_coordinates(image, places, order=1)


Block = tuple[Projection, np.ndarray, np.ndarray]  # some frames, and the place of their values


@dataclass(frozen=True, eq=False)
class BandPass:
    """The `projections` of a sequence's channels on one `grid`, in its `unit`.

    It has so many frames and references, the `rows`.
    """

    grid: PixelGrid
    projections: list[Projection]
    unit: float
    rows: int

    @classmethod
    def of(cls, sequence: Sequence, tuning: Tuning) -> Self:
        zooms = sequence.scales.max() / sequence.scales
        fwhm = float(np.median(sequence.colours.fwhms / zooms))
        zooms, fwhm = zooms * max(1, fwhm / tuning.sampling), min(fwhm, tuning.sampling)
        inner, outer = sequence.inner / zooms.max(), sequence.farthest / zooms.min()
        grid = pixel_grid(2 * math.ceil(outer) - 1, fwhm, inner, outer, tuning.polar_sampling)
        pairs = zip(sequence.channels, zooms, strict=True)
        projections = shared(lambda pair: Projection.of(pair[0], grid, pair[1], tuning), pairs)
        return cls(grid, projections, sequence.unit, len(sequence) + sequence.n_references)

    def apply(self, channels: Iterable[Channel]) -> np.ndarray:
        """Return (pixel, channel, frame), with the references last."""
        values = np.empty((len(self.grid.flat), len(self.projections), self.rows), np.float32)

        def blocks() -> Iterator[Block]:
            for index, channel in enumerate(channels):
                cubes = [each for each in (channel.cube, channel.references) if each is not None]
                outs = np.split(values[:, index], [len(channel.cube)], axis=1)
                for frames, out in zip(cubes, outs, strict=False):
                    for some in slices(len(out.T), LANES):
                        yield self.projections[index], frames[some], out[:, some]

        def project(block: Block) -> None:
            projection, frames, out = block
            np.divide(projection.apply(frames), np.float32(self.unit), out=out)

        deque(streamed(project, blocks()), 0)
        return values

    @property
    def valid(self) -> np.ndarray:
        """The mask (pixel, channel) of the values that come from data."""
        return np.transpose([each.valid for each in self.projections])
