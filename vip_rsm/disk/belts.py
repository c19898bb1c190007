"""Round belts of dust in one plane, and points, drawn from their Fourier transforms.

A belt is a circle of grains, blurred within its plane and across it. So it is drawn rightly however
thin it is, and at any inclination.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from .waves import Waves

SQUASH, TURN, X, Y, THICKNESS, PHASE = range(6)
ORDERS = np.arange(1, 7)  # of the Fourier series of a belt's brightness
GRAINS = 1.0  # per pixel of a belt's circumference


@dataclass(frozen=True, eq=False)
class Belts:
    """Lengths are in the pixels of a grid, from the star, and angles in radians.

    Attributes
    ----------
    plane : ndarray
        The cosine of the inclination, the direction of the major axis, the centre, and the variance
        along the minor axis that the thickness adds. From `PHASE` on come the cosine and then the
        sine terms of the log brightness round a belt, from the minor axis on.
    belts : ndarray
        Rows of flux, radius, and the variance of the radial profile.
    points : ndarray
        Rows of flux, x, y and variance.
    """

    plane: np.ndarray
    belts: np.ndarray
    points: np.ndarray

    @classmethod
    def even(cls, squash: float, turn: float) -> Self:
        """Return an empty plane, in which belts will be equally bright all round."""
        plane = np.r_[squash, turn, np.zeros(PHASE - 2 + 2 * len(ORDERS))]
        return cls(plane, np.empty((0, 3)), np.empty((0, 4)))

    @property
    def values(self) -> np.ndarray:
        return np.r_[self.plane, self.belts.ravel(), self.points.ravel()]

    def with_values(self, values: np.ndarray) -> Self:
        plane, belts, points = np.split(values, np.cumsum([self.plane.size, self.belts.size]))
        return replace(self, plane=plane, belts=belts.reshape(-1, 3), points=points.reshape(-1, 4))

    def light(self, waves: Waves) -> np.ndarray:
        """Return the unblurred image of the belts."""
        return self.each_belt(waves).sum(axis=0)

    def each_belt(self, waves: Waves) -> np.ndarray:
        squash, turn, x, y, thickness = self.plane[:PHASE]
        axis = np.exp(1j * turn)
        turned = (waves.frequencies / (waves.fwhm * axis)).astype(np.complex64)
        across = turned.imag**2
        in_plane = turned.real**2 + float(squash) ** 2 * across
        count = 24 + math.ceil(GRAINS * 2 * np.pi * self.belts[:, 1].max(initial=0))
        terms = np.exp(2j * np.pi * np.outer(ORDERS, range(count)) / count)
        grains = np.exp(self.plane[PHASE:] @ np.vstack([terms.real, terms.imag]))
        circle, shares = axis * (terms[0].imag + 1j * squash * terms[0].real), grains / grains.sum()
        transforms = np.empty((len(self.belts), *turned.shape), np.complex64)
        for transform, (flux, radius, variance) in zip(
            transforms, self.belts.tolist(), strict=True
        ):
            transform[:] = _transform(waves, x + 1j * y + radius * circle, flux * shares)
            transform *= np.exp(-0.5 * (variance * in_plane + float(thickness) * across))
        return _images(waves, transforms)

    def of_points(self, waves: Waves) -> np.ndarray:
        """Return the unblurred image of the points."""
        squares = np.abs(waves.frequencies / waves.fwhm) ** 2
        total = np.zeros(squares.shape, np.complex64)
        for flux, x, y, variance in self.points:
            total += _transform(waves, np.array([x + 1j * y]), flux) * np.exp(
                -variance * squares / 2
            )
        return _images(waves, total)


def _transform(waves: Waves, places: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """Return that of points at the offsets x + iy."""
    frequencies, pixels = waves.frequencies, (places + waves.shape[0] // 2 * (1 + 1j)) / waves.fwhm
    rows = _turns(frequencies[:, :1].imag * pixels.imag)
    columns = _turns(pixels.real[:, None] * frequencies[0].real)
    return (rows * np.float32(fluxes)) @ columns


def _turns(phases: np.ndarray) -> np.ndarray:
    """Return exp(-i·phases), several times sooner than numpy's complex exponential does."""
    turns, phases = np.empty(phases.shape, np.complex64), phases.astype(np.float32)
    turns.real, turns.imag = np.cos(phases), -np.sin(phases)
    return turns


def _images(waves: Waves, transforms: np.ndarray) -> np.ndarray:
    side = waves.shape[0]
    return fft.irfft2(transforms, (len(waves.frequencies),) * 2)[..., :side, :side]
