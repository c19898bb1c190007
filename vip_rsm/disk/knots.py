"""Which peaks of the light are points.

An image can hold any point, so only its surroundings tell one from a knot of the disk. A peak that
stands over them is left free, and the disk is drawn smoothly under it. A ring peaks at its ansae by
itself, but at both; so the disk keeps as much of a peak as it has on the far side of the star. What
is left is a point if it is significant, with a share of the disk's brightness counting as noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..inference.field import DiskLight
from ..inference.leftovers import disk_doubt
from .likelihood import Likelihood
from .waves import Waves

ROUGHNESS = 0.08  # of a disk's brightness: the σ by which a smooth one departs from its neighbours
LEAST = 2.6  # score, which is lower than the one that the search then asks for
NEAR, FAR = 1.2, 2.3  # FWHM from a peak: where a ridge goes on, and where a close pair has ended
OBVIOUS, ISOLATED = 6.5, 0.1  # a score that is tried anyway, if the far circle has under this share
ANSA = 2.5  # times the near circle's highest light: the most that a disk itself has
ALIKE = 3.0  # times the light opposite, under which a disk is taken for symmetric
CIRCLE = np.exp(2j * np.pi * np.arange(24) / 24)


@dataclass(frozen=True, eq=False)
class Knots:
    """A look at some extended `light` and `points`. Places are x + iy on the grid."""

    likelihood: Likelihood
    light: np.ndarray
    points: np.ndarray

    def proposed(self, taken: np.ndarray) -> np.ndarray:
        """Return the peaks that are worth a trial, but for those near the places `taken`."""
        likelihood, waves = self.likelihood, self.likelihood.waves
        left = likelihood.dirty - likelihood.normal((self.light + self.points)[None])[0]
        level = as_points(waves, self.light)
        restored = (level + left * likelihood.noise**2) * waves.inside
        # A point on a slope is a peak only once the slope is taken off.
        sharp = restored - ndimage.gaussian_filter(level, waves.fwhm / 2)
        rows, columns = np.nonzero(sharp == ndimage.maximum_filter(sharp, 3))
        # Moved towards the higher neighbours, so that the free pixels surround the peak.
        up, right = (np.sign(each[rows, columns]) for each in np.gradient(sharp))
        places = columns + 1j * rows + 0.3 * (right + 1j * up)
        tops, noise = restored[rows, columns], likelihood.noise[rows, columns]
        near, far = (self._highest(level, places, each) for each in (NEAR, FAR))
        excess = np.fmin(tops - near, tops - level[rows, columns] - self._lacking(places))
        chosen = _passes(excess, near, noise)
        chosen |= (tops > OBVIOUS * noise) & (far < ISOLATED * tops)
        chosen &= (np.abs(places[:, None] - taken) > 0.7 * waves.fwhm).all(axis=1)
        return places[chosen & (waves.radius[rows, columns] < len(level) // 2 - 1)]

    def significant(self, places: np.ndarray) -> np.ndarray:
        """Say which of the free places hold a point."""
        (light, points), (rows, columns) = self.shared(places), corners(places)
        near = self._highest(as_points(self.likelihood.waves, light), places, NEAR)
        noise = self.likelihood.noise[rows[0], columns[0]]
        return _passes(points[rows, columns].sum(axis=0), near, noise)

    def as_rows(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the free places that hold light as `Belts.points`, and their scores."""
        (rows, columns), offsets = corners(places), places - len(self.light) // 2 * (1 + 1j)
        fluxes = self.points[rows, columns].sum(axis=0)
        scores = np.abs(fluxes) / self.likelihood.noise[rows[0], columns[0]]
        found = np.c_[fluxes, offsets.real, offsets.imag, np.zeros(len(places))]
        return found[scores > LEAST], scores[scores > LEAST]

    def shared(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the light and the points, once the former has its own peaks back."""
        moved = np.zeros_like(self.light)
        moved[corners(places)] = np.fmax(self._lacking(places), 0) / 4
        return self.light + moved, self.points - moved

    def flattened(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the light and the points, once these have taken what stands out at some places."""
        light, points, fwhm = self.light.copy(), self.points.copy(), self.likelihood.waves.fwhm
        rows, columns = np.indices(light.shape)
        tops = self._highest(light, places, NEAR)
        for place, top, *own in zip(places, tops, *(e.T for e in corners(places)), strict=True):
            near = np.abs(columns + 1j * rows - place) < NEAR * fwhm
            excess = (light[near] - top).clip(0)
            light[near] -= excess
            points[*own] += excess.sum() / 4
        return light, points

    def _lacking(self, places: np.ndarray) -> np.ndarray:
        """Return the point that would make the light peak at some places as it does opposite them.

        It is NaN where the two sides are not alike.
        """
        waves, mirrored = self.likelihood.waves, (len(self.light) - 1) * (1 + 1j) - places
        level, whole = (as_points(waves, each) for each in (self.light, self.light + self.points))
        circle, point = NEAR * waves.fwhm * CIRCLE, as_points(waves, 1.0 * (waves.radius == 0))
        here, there = (_read(level, each[:, None] + circle).mean(1) for each in (places, mirrored))
        top, ratio = _read(whole, mirrored), here / there.clip(1e-20)
        alike = (ratio < ALIKE) & (top < ANSA * self._highest(level, mirrored, NEAR))
        own = 1 - _read(point, len(point) // 2 * (1 + 1j) + circle).mean()
        return np.where(alike, (ratio * top - _read(level, places)) / own, np.nan)

    def _highest(self, image: np.ndarray, places: np.ndarray, radius: float) -> np.ndarray:
        circles = places[:, None] + radius * self.likelihood.waves.fwhm * CIRCLE
        return _read(image, circles).max(axis=1)


def as_points(waves: Waves, light: np.ndarray) -> np.ndarray:
    """Return the image of the value of the one pixel that would be as bright, once blurred."""
    return waves.blurred(light) / np.float32(waves.coarse_psf.max())


def corners(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns (corner, place) of the four pixels round each place."""
    up, right = np.indices((2, 2)).reshape(2, 4, 1)
    return places.imag.astype(int) + up, places.real.astype(int) + right


def _passes(excess: np.ndarray, level: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return excess > LEAST * np.hypot(noise, disk_doubt(DiskLight(level, ROUGHNESS), noise))


def _read(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, [places.imag, places.real], order=3)
