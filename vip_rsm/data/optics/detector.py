"""How the image of a source depends on its place on the detector."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from ...core.geometry import Annulus
from .psf import PSF, SIGMA_PER_FWHM
from .transmission import Transmission

SAMPLED_FRAMES = 20  # that give a mean along a track


@dataclass(frozen=True, eq=False)
class Detector:
    """A source's image is its channel's PSF and the `departures`, each times one of the `weights`.

    Those are images in the caller's pixels, in which each frame has its star at one of the
    `stars`. The first is the throughput. They are read over its `mean` round each circle, which
    the sequence's own transmission accounts for.
    """

    weights: np.ndarray
    departures: tuple[PSF, ...]
    stars: np.ndarray
    mean: Transmission

    def at(self, x: np.ndarray, y: np.ndarray, images: np.ndarray | None = None) -> np.ndarray:
        """Return the weights, or other `images`, at offsets (frame, ...) from the star."""
        x, y = np.broadcast_arrays(x, y)
        stars = self.stars if np.ptp(self.stars, axis=0).any() else self.stars[:1]
        places = [(each.T + star).T for each, star in zip((y, x), stars.T[::-1], strict=True)]
        found = [
            ndimage.map_coordinates(each, places, np.float32, order=1, mode="nearest")
            for each in (self.weights if images is None else images)
        ]
        return np.array(found) / self.mean.floored(np.hypot(x, y)).astype(np.float32)

    def on(self, pixels: Annulus) -> np.ndarray:
        """Return the weights (term, frame or 1, pixel)."""
        return self.at(pixels.dx[None], pixels.dy[None])

    def power(self, psf: PSF, pixels: Annulus) -> np.ndarray:
        """Return (frame or 1, pixel): the information in a source, over that with `psf` alone."""
        images = np.array([each.image for each in (psf, *self.departures)])
        # A search sees only what is about as sharp as the core.
        images -= ndimage.gaussian_filter(images, SIGMA_PER_FWHM * psf.fwhm, axes=(1, 2))
        overlaps, weights = np.tensordot(images, images, ((1, 2), (1, 2))), self.on(pixels)
        return np.einsum("kfp,kl,lfp->fp", weights, overlaps / overlaps[0, 0], weights)

    def passed(self, places: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Return the first weight along the tracks of offsets x + iy, averaged over the frames."""
        some = np.unique(np.linspace(0, len(angles) - 1, SAMPLED_FRAMES).astype(int))
        tracks = np.multiply.outer(np.exp(-1j * np.radians(angles[some])), places)
        return self.part(some).at(tracks.real, tracks.imag, self.weights[:1])[0].mean(axis=0)

    def part(self, frames: slice | np.ndarray) -> Self:
        return replace(self, stars=self.stars[frames])
