"""χ² of other shapes for one source, in the patch of the map around it.

Near one source the noise is nearly stationary. So with b the dirty image and N that of a unit
point, a change δ of the sky has χ² = Σ |b - Nδ|² / N over the waves of the patch. Lengths are in
FWHM here, and fluxes in units of the score.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize

from ..data.optics.psf import SIGMA_PER_FWHM
from ..model.extents import dilution
from ..model.sky import Sky
from .psf_fit import Evidence, PSFFit
from .residuals import Residuals

REACH = 3.4  # half the side of a patch
NEIGHBOURS = 2.8  # within which other sources are fitted with a shape
WIDEST = 2.0  # σ of the widest source, and of a line of light; more is a disk's business
FAINT_WAVES = 0.02  # of the strongest, under which a wave is left out
STEP = 1e-4  # of a PSF's parameter, for its slope


class Blob(NamedTuple):
    """A source at an offset x + iy with so much `light`, spread by a Gaussian `extent`."""

    place: complex
    light: float
    extent: np.ndarray


class Point(NamedTuple):
    """The `evidence` of a point on the PSF. Its light, x and y are `start` + `slopes`·values."""

    evidence: Evidence
    start: np.ndarray
    slopes: np.ndarray

    def given(self, values: np.ndarray) -> Blob:
        light, x, y = self.start + self.slopes @ values
        return Blob(complex(x, y), light, np.zeros((2, 2)))


@dataclass(frozen=True, eq=False)
class Patch:
    """The `residuals` round the first source of a `cluster`, whose cores touch.

    The sources of their sky have these `scores`. `beams` is the score of noiseless points, one of
    them on that source's pixel; without it a formula stands in.
    """

    residuals: Residuals
    psf: PSFFit
    scores: np.ndarray
    cluster: np.ndarray
    beams: np.ndarray | None = None

    @property
    def usable(self) -> bool:
        """Whether it has more values than any shape has parameters."""
        return len(self._waves) > 3 * len(self._near) + len(self.psf.values)

    def as_point(self, parts: np.ndarray, steps: int = 0) -> Point:
        """Put one point in the place of some sources, and linearise it after so many steps."""
        wanted, others, basis = self._without(parts)
        first, values = self._merged(parts), self.psf.values
        priors = self.psf.model.priors
        own = np.array([first.light, first.place.real, first.place.imag])
        for _ in range(steps + 1):
            kernel, *changed = map(self._kernel, values + STEP * np.eye(len(values) + 1)[:, 1:])
            image = self._image(complex(*own[1:]))
            by_own = _real(image * kernel * self._shifts * np.c_[[1, own[0], own[0]]])
            by_psf = _real((own[0] * image + others) * (changed - kernel) / STEP)
            left = _real(wanted - own[0] * image * kernel - others * (kernel - 1)) + values @ by_psf
            columns = _beyond(basis, np.vstack([left, by_psf, by_own]))
            solved = np.linalg.lstsq(columns[-3:].T, columns[:-3].T)[0]
            rest = columns[:-3] - solved.T @ columns[-3:]
            products = rest @ rest.T
            evidence = Evidence(products[1:, 1:], products[0, 1:], products[0, 0])
            point = Point(evidence, own + solved[:, 0], -solved[:, 1:])
            precision = evidence.information + np.diag(priors**-2)
            values = np.linalg.solve(precision, evidence.pull).clip(-3 * priors, 3 * priors)
            own = own + (point.start + point.slopes @ values - own).clip(*_longest(own[0]))
        return point

    def as_blob(self, parts: np.ndarray) -> tuple[Blob, float]:
        """Put one resolved source in the place of some, and return it with its χ²."""
        wanted, _, basis = self._without(parts)
        first = self._merged(parts)

        def blob(values: np.ndarray) -> Blob:
            light, x, y, wide, shear, high = values
            root = np.array([[wide, 0], [shear, high]])
            return Blob(complex(x, y), light * first.light, root @ root.T)

        def misfit(values: np.ndarray) -> np.ndarray:
            return _beyond(basis, _real(self._drawn(blob(values)) - wanted))

        root = np.linalg.cholesky(first.extent + np.eye(2) * (SIGMA_PER_FWHM / 4) ** 2)
        start = np.r_[1, first.place.real, first.place.imag, root[np.tril_indices(2)]]
        room = np.r_[np.inf, np.abs(start[1:3]) + 1, [WIDEST] * 3]
        start = start.clip(-0.99 * room, 0.99 * room)
        bounds = np.r_[0, -room[1:]], room
        found = optimize.least_squares(misfit, start, bounds=bounds, x_scale="jac", ftol=1e-5)
        return blob(found.x), 2 * found.cost

    def widening_gain(self) -> float:
        """Return roughly the χ² that the first source would gain by any extent."""
        x, y = self._waves.real, self._waves.imag
        image = self._drawn(self._blobs[self.cluster[0]])
        wider = self._basis(self._near, *(image * each for each in (x * x, x * y, y * y)))
        return self.cost - self._left(wider)

    def on_ridge(self) -> float:
        """Return the least χ² if the sources stay, on a line of light such as a disk."""
        turns = np.exp(1j * np.radians(np.arange(0, 180, 10)))
        axes = np.kron([[WIDEST], [WIDEST / 2]], np.c_[turns.real, turns.imag])
        place = self._blobs[self.cluster[0]].place
        lines = (self._drawn(Blob(place, 1, np.outer(each, each))) for each in axes)
        return min(self._left(self._basis(self._near, *line * self._shifts)) for line in lines)

    @cached_property
    def cost(self) -> float:
        """χ² if all sources keep their shapes."""
        return self._left(self._basis(self._near))

    def in_pixels(self, blob: Blob) -> Blob:
        """Return it as the sky holds it; its light is then the score that it has."""
        extent = blob.extent * self._fwhm**2
        score = blob.light / dilution(extent, self._fwhm)
        return Blob(self._centre + blob.place * self._fwhm, score, extent)

    def _without(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the waves with some sources put back, and the others' waves and `_basis`."""
        others = np.setdiff1d(self._near, parts)
        present, rest = (sum(self._drawn(self._blobs[k]) for k in each) for each in (parts, others))
        return self._target + present, np.asarray(rest), self._basis(others)

    def _merged(self, parts: np.ndarray) -> Blob:
        """Return the blob with the moments of some sources."""
        places, lights, extents = map(np.array, zip(*(self._blobs[k] for k in parts), strict=True))
        middle = np.average(places, weights=lights)
        steps = np.array([(places - middle).real, (places - middle).imag])
        extent = np.tensordot(lights, extents, 1) + lights * steps @ steps.T
        return Blob(middle, lights.sum(), extent / lights.sum())

    def _left(self, basis: np.ndarray) -> float:
        return float(np.sum(_beyond(basis, _real(self._target)) ** 2))

    def _basis(self, sources: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """Return orthonormal columns for what the fluxes and places of some sources can explain."""
        moved = (each for k in sources for each in self._drawn(self._blobs[k]) * self._shifts)
        columns = np.reshape([*moved, *more], (-1, len(self._waves)))
        return np.linalg.qr(_real(columns).T).Q

    def _drawn(self, blob: Blob) -> np.ndarray:
        x, y = 2 * np.pi * self._waves.real, 2 * np.pi * self._waves.imag
        (xx, xy), (_, yy) = blob.extent
        blur = (xx * x**2 + yy * y**2) / 2 + xy * x * y
        return blob.light * self._image(blob.place) * np.exp(-blur)

    def _image(self, place: complex) -> np.ndarray:
        """Return √N times the waves of a unit point."""
        return self._root * np.exp(self._shifts[1] * place.real + self._shifts[2] * place.imag)

    def _kernel(self, values: np.ndarray) -> np.ndarray:
        return self.psf.model.transfer(values, self._waves / self._fwhm) / self._transfer

    @cached_property
    def _transfer(self) -> np.ndarray:
        return self.psf.model.transfer(self.psf.values, self._waves / self._fwhm)

    @cached_property
    def _shifts(self) -> np.ndarray:
        """What takes an image to itself, and to its slopes by x and by y."""
        waves = self._waves
        return np.array([np.ones(len(waves)), -2j * np.pi * waves.real, -2j * np.pi * waves.imag])

    @cached_property
    def _blobs(self) -> dict[int, Blob]:
        sky, fwhm = self._sky, self._fwhm
        lights = np.maximum(self.scores * dilution(sky.extents, fwhm), np.finfo(float).eps)
        places = (sky.places - self._centre) / fwhm
        return {k: Blob(places[k], lights[k], sky.extents[k] / fwhm**2) for k in self._near}

    @cached_property
    def _near(self) -> np.ndarray:
        reach = NEIGHBOURS * self._fwhm + self._size
        return np.flatnonzero(np.abs(self._sky.places - self._centre) < reach)

    @cached_property
    def _size(self) -> float:
        """How many pixels from the source its cluster has light, but for the PSF."""
        sky = self._sky[self.cluster]
        return float(np.max(np.abs(sky.places - self._centre) + sky.radii))

    @cached_property
    def _centre(self) -> complex:
        return complex(self._sky.places[self.cluster[0]].round())

    @property
    def _sky(self) -> Sky:
        return self.residuals.sky

    @property
    def _fwhm(self) -> float:
        return self.residuals.field.sequence.fwhm

    @cached_property
    def _offsets(self) -> np.ndarray:
        half = math.ceil(REACH * self._fwhm + self._size)
        return np.indices((2 * half + 1,) * 2) - half

    def _cut(self, values: np.ndarray) -> np.ndarray:
        pixels, (y, x) = self.residuals.field.pixels, self._offsets
        ranks = pixels.ranks(x + int(self._centre.real), y + int(self._centre.imag))
        inwards = 1 - np.abs(np.linspace(-1, 1, len(x) + 2)[1:-1])
        taper = np.sin(np.pi / 2 * (inwards / 0.35).clip(max=1)) ** 2  # Tukey's window
        return np.where(ranks >= 0, values[ranks], 0) * np.outer(taper, taper)

    @cached_property
    def _all_waves(self) -> np.ndarray:
        frequencies = self._fwhm * fft.fftfreq(len(self._offsets[0]))
        return frequencies + 1j * frequencies[:, None]

    @cached_property
    def _power(self) -> np.ndarray:
        """N, which is 0 for the waves that hold next to nothing, and for half of the others."""
        offsets, waves = self._offsets, self._all_waves
        beam = (
            self.residuals.beam(np.hypot(*offsets)) if self.beams is None else self._cut(self.beams)
        )
        if not (top := beam[len(beam) // 2, len(beam) // 2]) > 0:
            return np.zeros(beam.shape)
        power = fft.fft2(fft.ifftshift(beam)).real / top
        wanted = (waves.real > 0) | ((waves.real == 0) & (waves.imag > 0))
        wanted &= power > FAINT_WAVES * power.max()
        transfer = self.psf.model.transfer(self.psf.values, waves[wanted] / self._fwhm)
        wanted[wanted] = transfer > FAINT_WAVES * transfer.max(initial=0)
        return power * wanted

    @cached_property
    def _waves(self) -> np.ndarray:
        return self._all_waves[self._power > 0]

    @cached_property
    def _root(self) -> np.ndarray:
        return np.sqrt(2 * self._power[self._power > 0] / self._power.size)

    @cached_property
    def _target(self) -> np.ndarray:
        waves = fft.fft2(fft.ifftshift(self._cut(self.residuals.calibrations[0].score)))
        return waves[self._power > 0] / self._power[self._power > 0] * self._root


def _longest(light: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of a step in light, x and y, within which the model stays linear."""
    most = np.array([light, 0.5, 0.5]) / 2
    return -most, most


def _beyond(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows - rows @ basis @ basis.T


def _real(waves: np.ndarray) -> np.ndarray:
    return np.concatenate([waves.real, waves.imag], axis=-1)
