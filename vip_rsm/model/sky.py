"""Point sources, as arrays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..data.sequence import Sequence
from .source import Source

CLUMPS = 1.5  # times its radius, out to which a resolved source has them
SHIFT = 0.01  # FWHM to either side, at which a pair of sources stands for one and its slope


@dataclass(frozen=True, eq=False)
class Sky:
    """Point sources in the derotated map.

    Attributes
    ----------
    r, theta : ndarray
        Each source's place, in pixels from the star and degrees from +x towards +y.
    flux : ndarray
        (source, channel): counts within one FWHM, before the coronagraph.
    light_curves : ndarray
        (source, frame): the flux in each frame over that.
    extents : ndarray
        (source, 2, 2): the covariance in x and y of a resolved source's light; 0 for a point.
        The `flux` of such a source is that of the point which the search finds as bright.
    """

    r: np.ndarray
    theta: np.ndarray
    flux: np.ndarray
    light_curves: np.ndarray
    extents: np.ndarray

    @classmethod
    def points(
        cls, r: np.ndarray, theta: np.ndarray, flux: np.ndarray, light_curves: np.ndarray
    ) -> Self:
        return cls(r, theta, flux, light_curves, np.zeros((len(r), 2, 2)))

    @classmethod
    def of(cls, sources: list[Source], sequence: Sequence) -> Self:
        """Return steady sources; those with one flux get the `sequence`'s spectrum."""
        fluxes = [
            each.flux if np.ndim(each.flux) else each.flux * sequence.spectrum for each in sources
        ]
        r, theta = np.reshape([each[:2] for each in sources], (-1, 2)).astype(float).T
        flux = np.reshape(fluxes, (-1, len(sequence.channels))).astype(float)
        return cls.points(r, theta, flux, np.ones((len(r), len(sequence))))

    @classmethod
    def empty(cls, sequences: list[Sequence]) -> Self:
        """Return no sources, for the frames of some sequences one after the other."""
        frames = sum(map(len, sequences))
        return replace(cls.of([], sequences[0]), light_curves=np.empty((0, frames)))

    def beside(self, places: np.ndarray) -> Self:
        """Return other sources, steady and still without flux, at these offsets x + iy."""
        flux = np.zeros((len(places), self.flux.shape[1]))
        curves = np.ones((len(places), self.light_curves.shape[1]))
        return self.points(np.abs(places), np.angle(places, deg=True) % 360, flux, curves)

    def linearised(
        self,
        r: np.ndarray,
        theta: np.ndarray,
        colours: np.ndarray,
        sizes: np.ndarray,
        sequence: Sequence,
    ) -> Self:
        """Return other sources, whose image is the Jacobian times `sizes`, behind the coronagraph.

        Those are (place, 3), and multiply the slopes by r and by theta, and a source itself.
        """
        slopes = sizes[:, 0] + 1j * sizes[:, 1] * np.radians(r)
        steps = SHIFT * sequence.fwhm * np.exp(1j * np.angle(slopes))
        places = np.ravel((r + np.outer([1, -1], steps)) * np.exp(1j * np.radians(theta)))
        flux = np.ravel(sizes[:, 2] + np.outer([1, -1], np.abs(slopes / steps))) / 2
        flux = flux / np.maximum(sequence.transmission(np.abs(places)), 1e-9)
        return replace(self.beside(places), flux=flux[:, None] * np.tile(colours, (2, 1)))

    def covers(self, places: np.ndarray, reach: float) -> np.ndarray:
        """Say which offsets x + iy lie within `reach` pixels of a point, or of a resolved source.

        A galaxy is no Gaussian, and its clumps are its own.
        """
        distances = np.abs(places[:, None] - self.places)
        return np.sum(distances <= reach + CLUMPS * self.radii, axis=1) > 0

    def split(self, counts: list[int]) -> list[Self]:
        """Return the sky of each of several sequences, which have so many frames."""
        curves = np.split(self.light_curves, np.cumsum(counts)[:-1], axis=1)
        return [replace(self, light_curves=each) for each in curves]

    def __len__(self) -> int:
        return len(self.r)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(*(values[chosen] for values in self._fields))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self._fields, other._fields, strict=True)))

    def __neg__(self) -> Self:
        return replace(self, flux=-self.flux)

    @property
    def fleeting(self) -> np.ndarray:
        """Which sources have most of their light in one frame of several."""
        curves = self.light_curves
        elsewhere = 1 - curves.max(axis=1) / curves.sum(axis=1)
        return elsewhere < 0.3 * (1 - 1 / curves.shape[1])

    @property
    def places(self) -> np.ndarray:
        """The offsets from the star, as x + iy."""
        return self.r * np.exp(1j * np.radians(self.theta))

    @property
    def resolved(self) -> np.ndarray:
        return self.radii > 0

    @property
    def radii(self) -> np.ndarray:
        """Within which each has most of its light, but for the PSF."""
        return 1.5 * np.sqrt(self.extents.trace(axis1=1, axis2=2))

    @property
    def sources(self) -> list[Source]:
        fluxes = self.flux[:, 0] if self.flux.shape[1] == 1 else self.flux
        return list(map(Source, self.r, self.theta, fluxes))

    @property
    def _fields(self) -> tuple[np.ndarray, ...]:
        return self.r, self.theta, self.flux, self.light_curves, self.extents
