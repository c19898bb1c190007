"""The inverse of the covariance within a frame, taken as the same all round each ring.

It is then one matrix between radii for each azimuthal harmonic.
"""

import math

import numpy as np
from scipy import fft, linalg, ndimage, sparse

from ..core.compiled import kernel
from ..core.lanes import SINGLES as LANES
from ..core.lanes import load, store, zeros
from ..core.parallel import shared, slices
from .pixel_grid import PixelGrid, Polar
from .tuning import Tuning

CHUNK = 1 << 21  # polar values at a time


class SpacePrecision:
    """`inverses` (harmonic, radius, radius) for each zone of a grid, fitted when first applied.

    Fitting and applying share their costliest step, the harmonics of the frames.
    """

    def __init__(
        self, grid: PixelGrid, filled: np.ndarray, tuning: Tuning, run: int, rigid: bool
    ) -> None:
        """Measure on the sums of each `run` of frames, of which each pixel has `filled` a share."""
        self._filled = np.bincount(grid.ring, filled) / np.bincount(grid.ring).clip(1)
        self._grid, self._tuning, self._run, self._rigid = grid, tuning, run, rigid
        self.inverses: dict[Polar, np.ndarray] = {}

    def apply(self, values: np.ndarray) -> None:
        """Multiply (pixel, frame) `values` in place."""
        zones = self._grid.zones
        carried = np.zeros((0, values.shape[1]), np.float32)
        for zone, stop in zip(zones, [*(z.rows.start for z in zones[1:]), None], strict=True):
            own = values[zone.rows]
            carried = self._solve(zone, own, carried, len(values[zone.rows.start : stop]))
        values[zones[-1].rows.stop :] = 0

    def _solve(self, zone: Polar, values: np.ndarray, carried: np.ndarray, end: int) -> np.ndarray:
        """Add the result to that `carried` from the last zone, and keep it in the rows to `end`.

        Return the rest, as the next zone still reads those rows.
        """
        chunks, parts = _chunks(zone, values.shape[1]), None
        if self._rigid:
            shape = zone.n_azimuths // 2 + 1, *[len(zone.radii)] * 2
            self.inverses[zone] = np.broadcast_to(np.diag(zone.shares**2).astype("f4"), shape)
        elif zone not in self.inverses:
            sample = self._sample(values)
            parts = shared(
                lambda some: _harmonics(zone, sample, some), _chunks(zone, len(sample.T))
            )
            self.inverses[zone] = self._inverse(zone, parts, len(sample.T))
            parts = parts if sample is values else None
        rest = np.empty((len(values[end:]), values.shape[1]), np.float32)

        def solve(index: int) -> None:
            some = chunks[index]
            if self._rigid:  # and so the same for all harmonics
                polar = _polar(zone, values, some)
                polar *= self.inverses[zone][0].diagonal()[:, None, None]
            else:
                own = _harmonics(zone, values, some) if parts is None else parts[index]
                polar = _times(zone, self.inverses[zone], own)
            solved = _product(
                zone.writing, polar.reshape(-1, polar.shape[2]), slice(0, len(polar.T))
            )
            solved[: len(carried)] += carried[:, some]
            values[:end, some], rest[:, some] = solved[:end], solved[end:]

        shared(solve, range(len(chunks)))
        return rest

    def _sample(self, values: np.ndarray) -> np.ndarray:
        most, run = self._tuning.block_frames, self._run
        sums = values if run == 1 else np.add.reduceat(values, range(0, len(values.T), run), 1)
        if len(sums.T) <= most:
            return sums
        return sums.take(np.linspace(0, len(sums.T) - 1, most).round().astype(int), axis=1)

    def _inverse(self, zone: Polar, parts: list[np.ndarray], n_frames: int) -> np.ndarray:
        tuning, radii, shape = self._tuning, zone.radii, (len(parts[0]), *[len(zone.radii)] * 2)
        blocks = slices(shape[0], math.ceil(CHUNK / 16 / len(radii) ** 2))
        squares = shared(lambda some: sum(each[some] @ each[some].mT for each in parts), blocks)
        covariances = np.concatenate(squares) / (n_frames * self._run)
        pooling = tuning.harmonic_pooling * max(1, (tuning.few_frames / n_frames) ** 2)
        for parity in (0, 1):
            covariances[parity::2] = ndimage.gaussian_filter1d(
                covariances[parity::2], pooling, axis=0, mode="nearest"
            )
        distances = np.subtract.outer(radii, radii) / (tuning.taper * self._grid.fwhm)
        covariances *= np.exp(-0.5 * distances**2)
        variances = np.einsum("hii->hi", covariances)
        largest = variances.max(axis=0)
        # The second term is for radii that are wholly masked.
        variances += tuning.space_shrinkage * largest + (1e-3 * largest.max() or 1)
        # Missing values have lowered the covariance, and so raised its inverse.
        filled = np.interp(radii, np.arange(len(self._filled)) + 0.5, self._filled)
        shares = (zone.shares * np.sqrt(filled)).astype(np.float32)
        shared(lambda some: _invert(covariances[some], shares), blocks)
        return covariances


def _chunks(zone: Polar, n_frames: int) -> list[slice]:
    return slices(n_frames, LANES * max(2, CHUNK // (LANES * len(zone.radii) * zone.n_azimuths)))


def _product(matrix: sparse.csr_array, values: np.ndarray, some: slice) -> np.ndarray:
    """Return ``matrix @ values[:, some]``, three times as fast as scipy."""
    if some.stop - some.start < LANES:
        return matrix @ values[:, some]
    found = np.empty((matrix.shape[0], some.stop - some.start), np.float32)
    _multiply(
        matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(values), some.start, found
    )
    return found


@kernel
def _multiply(
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    width = out.shape[1]
    for row in range(len(out)):
        for lane in range(0, width, LANES):
            at, total = (
                lane if lane + LANES < width else width - LANES,
                zeros(out),
            )  # the last lanes may overlap
            for k in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
                total += weights[k] * load(values, columns[k] * values.shape[1] + first + at)
            store(out, row * width + at, total)


def _polar(zone: Polar, values: np.ndarray, some: slice) -> np.ndarray:
    return _product(zone.reading, values, some).reshape(len(zone.radii), zone.n_azimuths, -1)


def _harmonics(zone: Polar, values: np.ndarray, some: slice) -> np.ndarray:
    """Return (harmonic, radius, real and imaginary part of each frame)."""
    return (
        fft.rfft(_polar(zone, values, some), axis=1, norm="ortho").view(np.float32).swapaxes(0, 1)
    )


def _times(zone: Polar, matrices: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Multiply `_harmonics`, and return them on the polar grid."""
    spectra = (matrices @ parts).view(np.complex64).swapaxes(0, 1)
    return fft.irfft(spectra, zone.n_azimuths, axis=1, norm="ortho")


def _invert(covariances: np.ndarray, scales: np.ndarray) -> None:
    """Replace each by its inverse, scaled on both sides; numpy's takes three times as long."""
    roots = np.empty_like(covariances)
    for root, covariance in zip(roots, covariances, strict=True):
        upper = linalg.lapack.spotrf(covariance.T, overwrite_a=True)[0]
        root[:] = linalg.lapack.strtri(upper, overwrite_c=True)[0].T
    roots *= scales
    np.matmul(roots.mT, roots, out=covariances)
