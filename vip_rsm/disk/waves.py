"""The coarse grid on which extended light is fitted, and its azimuthal harmonics.

There rotation is a phase: harmonic h of frame t holds exp(ihθₜ) times that of the sky.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from ..core.geometry import radius_image
from ..core.resampling import shrinking
from ..noise.pixel_grid import Polar, pixel_grid

SAMPLING = 2.5  # pixels per FWHM, which hold all that the telescope passes
POLAR_SAMPLING = 1.0  # per pixel
FIRST = 0.8  # FWHM of radius, within which nothing turns enough to be told from the star
CUTOFF = 1.05  # cycles per FWHM


@dataclass(frozen=True, eq=False)
class Waves:
    """The grid for square frames of a `side`, with data from `inner` to `outer`, and a `psf`.

    The PSF is north up. Images on the grid are (..., y, x), in the frames' unit per pixel.
    """

    side: int
    inner: float
    outer: float
    frames_fwhm: float
    psf: np.ndarray

    @property
    def zoom(self) -> float:
        return max(1.0, self.frames_fwhm / SAMPLING)

    @property
    def fwhm(self) -> float:
        return self.frames_fwhm / self.zoom

    @property
    def shape(self) -> tuple[int, int]:
        return (2 * math.ceil(self.outer / self.zoom) - 1,) * 2

    @cached_property
    def radius(self) -> np.ndarray:
        return radius_image(self.shape)

    @cached_property
    def zones(self) -> list[Polar]:
        radii = max(self.inner / self.zoom, FIRST * self.fwhm), self.outer / self.zoom - 1.0
        return pixel_grid(self.shape[0], self.fwhm, *radii, POLAR_SAMPLING * self.fwhm).zones

    @cached_property
    def inside(self) -> np.ndarray:
        """The pixels that the harmonics see."""
        first, last = self.zones[0].radii[0], self.zones[-1].radii[-1]
        return (self.radius > first) & (self.radius < last + 1.5)

    def lit(self, zone: Polar) -> np.ndarray:
        """Return the mask (harmonic, radius) of the waves that light can have."""
        highest = 2 * math.pi * CUTOFF * zone.radii / self.fwhm + 1
        return np.arange(min(int(highest[-1]), zone.n_azimuths // 2))[:, None] <= highest

    def shrunk(self, images: np.ndarray) -> np.ndarray:
        return self._lens @ images.astype(np.float32, copy=False) @ self._lens.T

    def enlarged(self, images: np.ndarray) -> np.ndarray:
        return self._lens.T @ images @ self._lens * np.float32(self.zoom**2)

    def harmonics(self, images: np.ndarray) -> list[np.ndarray]:
        """Return (harmonic, radius, image) for each zone."""
        columns, found = np.ascontiguousarray(images.reshape(len(images), -1).T, np.float32), []
        for zone, (reading, _, count) in zip(self.zones, self._readings, strict=True):
            polar = (reading @ columns).reshape(len(zone.radii), zone.n_azimuths, -1)
            found.append(fft.rfft(polar, axis=1, norm="ortho")[:, :count].swapaxes(0, 1).copy())
        return found

    def harmonics_adjoint(self, parts: list[np.ndarray]) -> np.ndarray:
        """Each harmonic but the first counts twice, as it stands for its negative too."""
        total = np.zeros((self.radius.size, parts[0].shape[2]), np.float32)
        for zone, (_, writing, _), part in zip(self.zones, self._readings, parts, strict=True):
            polar = fft.irfft(part.swapaxes(0, 1), zone.n_azimuths, axis=1, norm="ortho")
            total += writing @ polar.reshape(-1, polar.shape[2])
        return total.T.reshape(-1, *self.shape)

    def blurred(self, images: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return self.filtered(images, self._transfer.conj() if adjoint else self._transfer)

    def filtered(self, images: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        """Return images whose Fourier transform is multiplied by a function of `frequencies`."""
        size, side = (len(self.frequencies),) * 2, self.shape[0]
        return fft.irfft2(fft.rfft2(images, size) * transfer, size)[..., :side, :side]

    @cached_property
    def frequencies(self) -> np.ndarray:
        """As x + iy, in radians per FWHM."""
        size = fft.next_fast_len(self.shape[0] + len(self.coarse_psf), True)
        return 2 * np.pi * self.fwhm * (fft.rfftfreq(size) + 1j * fft.fftfreq(size)[:, None])

    @cached_property
    def coarse_psf(self) -> np.ndarray:
        """That on the grid, with a sum of 1."""
        size = 2 * int(len(self.psf) // 2 / self.zoom) + 1
        lens = shrinking(len(self.psf), size, self.zoom, 0.01)
        return (image := lens @ self.psf @ lens.T) / image.sum()

    @cached_property
    def _transfer(self) -> np.ndarray:
        padded = np.pad(self.coarse_psf, (0, len(self.frequencies) - len(self.coarse_psf)))
        return fft.rfft2(np.roll(padded, -(len(self.coarse_psf) // 2), (0, 1)).astype(np.float32))

    @property
    def _lens(self) -> np.ndarray:
        return shrinking(self.side, self.shape[0], self.zoom, 0.01)

    @cached_property
    def _readings(self) -> list[tuple[sparse.csr_array, sparse.csr_array, int]]:
        """Each zone's matrix from whole images, its transpose, and its number of harmonics."""
        readings = [_reading(zone) for zone in self.zones]
        return [
            (m, m.T.tocsr(), len(self.lit(z))) for m, z in zip(readings, self.zones, strict=True)
        ]


def _reading(zone: Polar) -> sparse.csr_array:
    """Return the weights of cubic B-splines, times the root of the radius.

    They blur model and frames alike. Linear ones would add a pattern that does not turn.
    """
    side, turns = zone.grid.side, np.exp(2j * np.pi * np.arange(zone.n_azimuths) / zone.n_azimuths)
    points = np.outer(zone.radii, turns).ravel() + side // 2 * (1 + 1j)
    up, right = np.indices((4, 4)).reshape(2, 16, 1) - 1
    rows, columns = points.imag.astype(int) + up, points.real.astype(int) + right
    weights = _spline(rows - points.imag) * _spline(columns - points.real)
    weights *= np.sqrt(zone.radii).repeat(zone.n_azimuths)
    pixels = np.ravel_multi_index((rows, columns), (side, side), "clip")
    entries = np.array([np.tile(np.arange(len(points)), 16), pixels.ravel()], np.int32)
    return sparse.csr_array(
        (weights.astype(np.float32).ravel(), entries), shape=(len(points), side**2)
    )


def _spline(offsets: np.ndarray) -> np.ndarray:
    far, near = 2 - np.abs(offsets), (1 - np.abs(offsets)).clip(0)
    return (far * far * far - 4 * near * near * near) / 6
