"""The pixels of the search in order of radius, and their polar grid."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage, sparse

from ..core.geometry import radius_image

WIDEST, ZONE, OVERLAP = 110, 50, 10  # radii: of one grid, and of each of several


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """The pixels with ``inner <= r < outer`` of square frames. Matrices are (pixel, frame)."""

    side: int
    fwhm: float
    samples: float  # per FWHM, of the polar grid
    flat: np.ndarray
    radius: np.ndarray

    def take(self, frames: np.ndarray) -> np.ndarray:
        return frames.reshape(len(frames), -1).T[self.flat]

    def frames(self, values: np.ndarray) -> np.ndarray:
        by_pixel = np.zeros((self.side**2, values.shape[1]), np.float32)
        by_pixel[self.flat] = values
        return by_pixel.T.reshape(-1, self.side, self.side)

    def smoothed(self, values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
        """Return the weighted mean of one value per pixel over a Gaussian of σ = `width` FWHM."""
        images = self.frames(np.stack([values * weights, weights], axis=1))
        total, share = self.take(ndimage.gaussian_filter(images, width * self.fwhm, axes=(1, 2))).T
        return total / np.maximum(share, 1e-6)

    @cached_property
    def ring(self) -> np.ndarray:
        return self.radius.astype(int)

    @cached_property
    def ranks(self) -> np.ndarray:
        """The image of each pixel's rank, or -1."""
        ranks = np.full(self.side**2, -1, np.int32)
        ranks[self.flat] = np.arange(len(self.flat))
        return ranks.reshape(self.side, self.side)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The ranks (4, pixel) of the pixels beside each; at an edge, its own."""
        rows, columns = np.divmod(self.flat, self.side)
        image = np.pad(self.ranks, 1, constant_values=-1)
        found = np.array(
            [image[rows + i, columns + j] for i, j in ((0, 1), (2, 1), (1, 0), (1, 2))]
        )
        return np.where(found < 0, np.arange(len(self.flat)), found)

    @cached_property
    def zones(self) -> list["Polar"]:
        """One polar grid; or for a wide field, several that overlap and fade into each other."""
        step = self.fwhm / self.samples
        radii = np.arange(self.radius[0] + step / 2, self.radius[-1] - 1, step)
        if len(radii) <= WIDEST:
            return [Polar(self, radii, np.ones(len(radii)), self.radius[-1])]
        count, zones = math.ceil((len(radii) - OVERLAP) / (ZONE - OVERLAP)), []
        starts = np.linspace(0, len(radii) - OVERLAP, count + 1).round().astype(int)
        fade = np.sin(np.pi / 2 * (np.arange(OVERLAP) + 0.5) / OVERLAP)  # whose squares add to 1
        for first, last in pairwise(starts):
            own = radii[first : last + OVERLAP]
            shares = np.ones(len(own))
            shares[:OVERLAP], shares[-OVERLAP:] = (
                fade if first else 1,
                fade[::-1] if last < starts[-1] else 1,
            )
            zones.append(Polar(self, own, shares, own[-1]))
        return zones


@dataclass(frozen=True, eq=False)
class Polar:
    """Samples at some `radii` of a `grid`, fine enough for the circle at `outer`."""

    grid: PixelGrid
    radii: np.ndarray
    shares: np.ndarray
    outer: float

    @cached_property
    def rows(self) -> slice:
        """The grid's pixels that are read."""
        return slice(*self.grid.radius.searchsorted([self.radii[0] - 1.5, self.radii[-1] + 1.5]))

    @cached_property
    def n_azimuths(self) -> int:
        """A multiple of four, so that the map follows a quarter turn of the frames."""
        quarter = math.pi / 2 * self.outer * self.grid.samples / self.grid.fwhm
        return 4 * fft.next_fast_len(math.ceil(quarter), True)

    @cached_property
    def reading(self) -> sparse.csr_array:
        """Bilinear interpolation, times the root of the radius so that areas count alike."""
        side, flat = self.grid.side, self.grid.flat[self.rows]
        turns = np.exp(2j * np.pi * np.arange(self.n_azimuths) / self.n_azimuths)
        points = np.outer(self.radii, turns).ravel() + side // 2 * (1 + 1j)
        up, right = np.indices((2, 2)).reshape(2, 4, 1)
        rows, columns = points.imag.astype(int) + up, points.real.astype(int) + right
        weights = (1 - np.abs(rows - points.imag)) * (1 - np.abs(columns - points.real))
        weights *= np.sqrt(self.radii).repeat(self.n_azimuths)
        ranks = self.grid.ranks[rows, columns] - np.int32(self.rows.start)
        inside = (ranks >= 0) & (ranks < len(flat))
        entries = (
            weights[inside].astype(np.float32),
            (inside.nonzero()[1].astype(np.int32), ranks[inside]),
        )
        return sparse.csr_array(entries, shape=(len(points), len(flat)))

    @cached_property
    def writing(self) -> sparse.csr_array:
        return self.reading.T.tocsr()


@lru_cache(maxsize=4)
def pixel_grid(side: int, fwhm: float, inner: float, outer: float, samples: float) -> PixelGrid:
    radius = radius_image((side, side)).ravel()
    flat = np.argsort(radius, kind="stable")
    flat = flat[(radius[flat] >= inner) & (radius[flat] < outer)]
    return PixelGrid(side, fwhm, samples, flat, radius[flat])
