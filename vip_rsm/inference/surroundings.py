"""The light of a disk under a fitted point."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import star_pixel
from .field import DiskLight
from .leftovers import disk_doubt
from .maps import Maps

ALONG = np.linspace(1.0, 2.2, 7)  # FWHM from the source, at which a ridge is looked for
NEAR = np.linspace(0.9, 1.7, 5)  # and measured
DIRECTIONS = np.exp(1j * np.radians(np.arange(0, 180, 5)))
RIDGE = 2.3  # σ of one resolution element; a ridge has about four of them
UNBROKEN = np.linspace(0.0, 2.2, 12)  # FWHM, over which a ridge has no gap, as a row of points has
GAP = 0.6  # of the mean flux along a line
LINE = 0.8  # what the side lobes leave of a ridge in the residuals; its fitted points have none
SHARED = 2.9  # times a disk's roughness: the σ of the light that a point and the disk may trade
MATTERS = 0.02  # of the flux


class Light(NamedTuple):
    """The flux `under` a source, the `doubt` that its flux gains, and the `flags` that say why."""

    under: float = 0.0
    doubt: float = 0.0
    flags: tuple[str, ...] = ()


class Surroundings:
    """The maps of a fit, read along lines through its sources."""

    def __init__(self, maps: Maps) -> None:
        self._noise = maps.image(maps.plain_noise)
        # The fit takes the brightest parts of a ridge for further points, so those are put back.
        left = maps.plain_score * maps.plain_noise
        whole = left / LINE
        for (ranks, beam), flux in zip(maps.beams, maps.amplitudes, strict=True):
            whole[ranks] += flux * beam
        self._whole = maps.image(whole)
        self._seen, self._fwhm = 1.0 * (self._noise > 0), maps.residuals.field.sequence.fwhm
        self._maps = maps

    def light(self, place: complex, flux: float) -> Light:
        disk = self._maps.residuals.field.disk
        found = self._ridge(place, flux) if disk is None else self._fitted_disk(disk, place)
        return found or Light()

    def _fitted_disk(self, disk: DiskLight, place: complex) -> Light | None:
        residuals = self._maps.residuals
        rank = residuals.nearest(np.array([place]))
        level = disk.level[rank] / residuals.field.sequence.transmission.floored(np.abs([place]))
        if not level > (noise := self._maps.plain_noise[rank]):
            return None
        doubt = disk_doubt(DiskLight(level, SHARED * disk.roughness), noise)
        return Light(0.0, doubt.item(), ("on a disk",))

    def _ridge(self, place: complex, flux: float) -> Light | None:
        sides, scores = self._lines(self._whole, place, ALONG)
        best = scores.argmax()
        along, noise, seen = (each[..., best] for each in self._read(self._whole, place, UNBROKEN))
        broken = (seen & (along + 2 * noise < GAP * sides[:, best, None])).any()
        if LINE * scores[best] > RIDGE and sides[:, best].min() > MATTERS * flux and not broken:
            near = self._lines(self._whole, place, NEAR)[0][:, best].clip(0)
            level = np.sqrt(near.prod())  # a disk fades as a power of the radius
            # Points of the ridge that are fitted beside the source have taken some of its light.
            under = min(level - (along[:, :2].max() - flux), flux)
            return Light(under, np.hypot(level / 3, np.ptp(near) / 4), ("on a disk",))
        return None

    def _lines(
        self, image: np.ndarray, place: complex, distances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean flux (side, direction) along lines through a place, and their scores."""
        flux, noise, seen = self._read(image, place, distances)
        counts = seen.sum(axis=1)
        fluxes, scores = (
            np.sum(each, axis=1, where=seen) / counts.clip(1)
            for each in (flux, flux / np.where(seen, noise, 1))
        )
        # Beyond the data, the other side stands in, and has to be the more convincing.
        fluxes = np.where(counts, fluxes, fluxes[::-1])
        scores = np.where(counts, scores, scores[::-1] / 3)
        return fluxes, np.minimum(scores.mean(axis=0), 1.5 * scores.min(axis=0))

    def _read(
        self, image: np.ndarray, place: complex, distances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the flux, its noise, and where it is seen, as (side, distance, direction)."""
        steps = self._fwhm * np.multiply.outer([1, -1], np.outer(distances, DIRECTIONS))
        points = place + steps + complex(*star_pixel(image.shape))
        flux, noise, seen = (
            ndimage.map_coordinates(each, [points.imag, points.real], order=1)
            for each in (image, self._noise, self._seen)
        )
        return flux, noise, seen > 0.99
