"""The shape of a bright source, as a kernel that takes the PSF to it.

The kernel is a Gaussian, whose variance may be negative, and a few thin rings for the wings. Near
one source the noise is nearly stationary, so with b the dirty image and N that of a unit point, a
change δ of the sky has χ² = Σ |b - Nδ|² / N over the waves of a small patch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, optimize, special
from scipy.sparse import csgraph

from ..data.psf import SIGMA_PER_FWHM
from ..model.extents import dilution
from ..model.sky import Sky
from .equations import regular_inverse
from .residuals import Residuals

REACH = 3.4  # FWHM: half the side of a patch
NEIGHBOURS = 2.8  # FWHM, within which other sources are fitted with a shape
CORE = 1.35  # FWHM, within which they may be parts of one
RINGS = np.array([1.0, 1.6, 2.2])  # FWHM
RING_PRIOR = 0.3  # σ of a ring's share of the light
WIDEST = 2.0  # FWHM: the σ of the widest source; anything wider is a disk's business
RIDGE = 2.0  # FWHM: the σ along a line of light
# The rise of χ² that is worth a width, an elongation, the rings, or one source less.
WIDTH, ELONGATION, WINGS, SOURCE = 12.0, 16.0, 18.0, 12.0
MATERIAL = 0.1  # of what the simpler shape gains, which a further term must gain too
SETTLED = 0.03  # of the PSF's variance: the change under which a width is taken as known
RESOLVED = 0.5  # of the PSF's variance, from which a kernel is wide along an axis
LUMPY = 0.3  # of a resolved source's squared score, that its Gaussian may leave unexplained
# Parameters: the amplitude, the place, the variance, two of elongation, and the rings.
POINT, ROUND, OVAL, WINGED = [0, 1, 2], [3], [4, 5], [6, 7, 8]


class Shape(NamedTuple):
    """A source at a `place` x + iy whose kernel has the covariance `extent`, and some `rings`.

    Its light is that of a point with a score of `amplitude`. It replaces the `parts` of the sky,
    and lowers χ² by `gain`, of which `price` could be chance. Points on a ridge would gain `rival`.
    """

    place: complex
    amplitude: float
    extent: np.ndarray
    rings: np.ndarray
    parts: np.ndarray
    gain: float
    price: float
    rival: float


def clusters(sky: Sky, fwhm: float) -> list[np.ndarray]:
    """Return the groups of sources whose cores touch."""
    reaches = CORE * fwhm / 2 + 1.5 * np.sqrt(sky.extents.trace(axis1=1, axis2=2))
    touching = np.abs(sky.places - sky.places[:, None]) < reaches + reaches[:, None]
    labels = csgraph.connected_components(touching)[1]
    return [np.flatnonzero(labels == each) for each in np.flatnonzero(np.bincount(labels) > 1)]


@dataclass(frozen=True, eq=False)
class Patch:
    """The waves of the residual score round the source `index` of a `sky`, and of a point's `beam`.

    The sources have these `scores`, and those of its `cluster` may be parts of it.
    """

    residuals: Residuals
    sky: Sky
    scores: np.ndarray
    index: int
    cluster: np.ndarray
    beam: np.ndarray | None = None

    def with_beam(self, dirty: np.ndarray) -> Self:
        """Take the beam from the `dirty` image of a point on the source's pixel, not a formula."""
        return replace(self, beam=self._cut(dirty))

    def suspicion(self) -> float:
        """Return roughly what a shape would gain, over its price."""
        if len(self.cluster) > 1:
            return math.inf
        prices = (list[int](), 0.0), (OVAL, ELONGATION), (WINGED, WINGS)
        return max(self._freed(ROUND + more)[0] / (WIDTH + cost) for more, cost in prices)

    def by_width(self) -> tuple[float, float]:
        """Return roughly what a free width would gain, and the share that it adds to the light."""
        return self._freed(ROUND)

    def shape(self) -> Shape:
        """Return the best shape, with or without the nearest other sources as parts of it."""
        shapes = [self._fitted(self._own)]
        if len(self.cluster) > 1:
            shapes.append(self._fitted(self.cluster))
        return max(shapes, key=lambda each: each.gain - each.price)

    def _freed(self, more: list[int]) -> tuple[float, float]:
        pull, information = self._linearised
        steps = [
            (pull[free], regular_inverse(information[np.ix_(free, free)]) @ pull[free])
            for free in (POINT, POINT + more)
        ]
        before, after = (np.array([pulls @ step, -step[0]]) for pulls, step in steps)
        return float(after[0] - before[0]), float(after[1] - before[1])

    @cached_property
    def _linearised(self) -> tuple[np.ndarray, np.ndarray]:
        start, misfit = self._start(self._own), self._misfit(self._own)
        slopes = optimize.approx_fprime(start, misfit, 1e-5)
        return slopes.T @ misfit(start), slopes.T @ slopes

    def _fitted(self, parts: np.ndarray) -> Shape:
        start, misfit = self._start(parts), self._misfit(parts)
        widest = (WIDEST / SIGMA_PER_FWHM) ** 2

        def solved(free: list[int]) -> tuple[np.ndarray, float]:
            base = np.where(np.arange(len(start)) < OVAL[0], start, 0)

            def whole(values: np.ndarray) -> np.ndarray:
                base[free] = values
                return base

            high = np.array([np.inf, 1, 1, widest, widest, widest, 1, 1, 1])[free]
            low = np.where(np.equal(free, ROUND[0]), -0.7, -high)
            first = start[free].clip(low + 1e-6, high - 1e-6)
            found = optimize.least_squares(
                lambda v: misfit(whole(v)), first, bounds=(low, high), x_scale="jac", ftol=1e-5
            )
            return whole(found.x), 2 * found.cost

        free, price = POINT + ROUND, WIDTH
        best, least = solved(free)
        before = self._left(self._basis(self._near))
        # A large change of width is not quite a Gaussian's, and rings would take the difference.
        settled = bool(abs(best[3] - start[3]) < SETTLED or before - least < WIDTH)
        for more, cost in ((OVAL, ELONGATION), (WINGED, WINGS))[
            : 1 + (settled and abs(best[3]) < RESOLVED)
        ]:
            if (found := solved(free + more))[1] < least - max(cost, MATERIAL * (before - least)):
                (best, least), free, price = found, free + more, price + cost
        gain = before - least + SOURCE * (len(parts) - 1)
        if len(parts) > 1:
            price += SOURCE * 2 / 3
            # A galaxy is no Gaussian, and enough points fit it better. But a pair has no width.
            narrowest = best[3] - math.hypot(*best[OVAL])
            gain += LUMPY * (narrowest > RESOLVED) * self.scores[parts].max() ** 2
        rival = before - self._on_ridge() if best[3] > 0 else -math.inf
        place = self._centre + complex(*best[1:3]) * self._fwhm
        amplitude = best[0] * self.scores[self.index]
        return Shape(place, amplitude, self._extent(best), best[WINGED], parts, gain, price, rival)

    def _on_ridge(self) -> float:
        """Return the least χ² if the sources stay points, on a line of light such as a disk."""
        if self.sky.extents[self.index].any():
            return math.inf
        turns = np.exp(1j * np.linspace(0, np.pi, 18, endpoint=False))
        axes = RIDGE * self._fwhm * np.c_[turns.real, turns.imag]
        lines = (self._image(self.sky.places[self.index], np.outer(each, each)) for each in axes)
        return min(self._left(self._basis(self._near, line)) for line in lines)

    def _start(self, parts: np.ndarray) -> np.ndarray:
        """Return the parameters of the shape with the moments of some sources."""
        extents, offsets = self.sky.extents[parts], self.sky.places[parts] - self._centre
        light = np.maximum(self.scores[parts] * dilution(extents, self._fwhm), 1e-9)
        middle = np.average(offsets, weights=light)
        steps = np.array([(offsets - middle).real, (offsets - middle).imag])
        extent = (np.tensordot(light, extents, 1) + light * steps @ steps.T) / light.sum()
        (xx, xy), (_, yy) = extent / (SIGMA_PER_FWHM * self._fwhm) ** 2
        place = np.array([middle.real, middle.imag]) / self._fwhm
        total = light.sum() / self.scores[self.index]
        return np.r_[total, place, (xx + yy) / 2, (xx - yy) / 2, xy, np.zeros(len(RINGS))]

    def _extent(self, values: np.ndarray) -> np.ndarray:
        both, stretch, shear = values[3:6] * (SIGMA_PER_FWHM * self._fwhm) ** 2
        return np.array([[both + stretch, shear], [shear, both - stretch]])

    def _misfit(self, parts: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        others = np.setdiff1d(self._near, parts)
        light = self.scores * dilution(self.sky.extents, self._fwhm)
        present = sum(
            light[k] * self._image(self.sky.places[k], self.sky.extents[k]) for k in parts
        )
        rings = special.j0(np.outer(np.abs(self._waves), RINGS * self._fwhm))
        basis, wanted = self._basis(others), self._target + _real(np.asarray(present))

        def misfit(values: np.ndarray) -> np.ndarray:
            place = self._centre + complex(*values[1:3]) * self._fwhm
            image = self._image(place, self._extent(values)) * (1 + rings @ values[WINGED])
            left = _real(values[0] * self.scores[self.index] * image) - wanted
            return np.r_[left - basis @ (basis.T @ left), values[WINGED] / RING_PRIOR]

        return misfit

    def _left(self, basis: np.ndarray) -> float:
        return float(self._target @ self._target - np.sum((self._target @ basis) ** 2))

    def _basis(self, sources: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """Return orthonormal columns for what the fluxes and places of some sources can explain."""
        images = [*(self._image(self.sky.places[k], self.sky.extents[k]) for k in sources), *more]
        factors = 1, 1j * self._waves.real, 1j * self._waves.imag
        columns = [_real(each * factor) for each in images for factor in factors]
        return np.linalg.qr(np.reshape(columns, (-1, 2 * len(self._waves))).T).Q

    def _image(self, place: complex, extent: np.ndarray) -> np.ndarray:
        """Return √N times the waves of a source of unit light."""
        x, y, offset = self._waves.real, self._waves.imag, place - self._centre
        blur = (extent[0, 0] * x**2 + extent[1, 1] * y**2) / 2 + extent[0, 1] * x * y
        return self._root * np.exp(-blur.clip(-3) - 1j * (x * offset.real + y * offset.imag))

    @cached_property
    def _size(self) -> float:
        """How far from the source its cluster has light, but for the PSF."""
        sky = self.sky[self.cluster]
        widths = 1.5 * np.sqrt(sky.extents.trace(axis1=1, axis2=2))
        return float(np.max(np.abs(sky.places - self._centre) + widths))

    @cached_property
    def _near(self) -> np.ndarray:
        reach = NEIGHBOURS * self._fwhm + self._size
        return np.flatnonzero(np.abs(self.sky.places - self._centre) < reach)

    def _cut(self, values: np.ndarray) -> np.ndarray:
        pixels, (y, x) = self.residuals.field.pixels, self._offsets
        ranks = pixels.ranks(x + int(self._centre.real), y + int(self._centre.imag))
        inwards = 1 - np.abs(np.linspace(-1, 1, len(x) + 2)[1:-1])
        taper = np.sin(np.pi / 2 * (inwards / 0.35).clip(max=1)) ** 2  # Tukey's window
        return np.where(ranks >= 0, values[ranks], 0) * np.outer(taper, taper)

    @property
    def _own(self) -> np.ndarray:
        return np.array([self.index])

    @property
    def _fwhm(self) -> float:
        return self.residuals.field.sequence.fwhm

    @cached_property
    def _centre(self) -> complex:
        return complex(self.sky.places[self.index].round())

    @cached_property
    def _offsets(self) -> np.ndarray:
        half = math.ceil(REACH * self._fwhm + self._size)
        return np.indices((2 * half + 1,) * 2) - half

    @cached_property
    def _power(self) -> np.ndarray:
        """N, which is 0 for the waves that hold next to nothing, and for half of the others."""
        beam = self.residuals.beam(np.hypot(*self._offsets)) if self.beam is None else self.beam
        power = fft.fft2(fft.ifftshift(beam)).real / beam[len(beam) // 2, len(beam) // 2]
        y, x = np.meshgrid(*[fft.fftfreq(len(beam))] * 2, indexing="ij")
        wanted = ((x > 0) | ((x == 0) & (y > 0))) & (np.hypot(x, y) * self._fwhm < 1.1)
        return power * (wanted & (power > 0.02 * power.max()))

    @cached_property
    def _waves(self) -> np.ndarray:
        frequencies = 2 * np.pi * fft.fftfreq(len(self._power))
        return (frequencies + 1j * frequencies[:, None])[self._power > 0]

    @cached_property
    def _root(self) -> np.ndarray:
        return np.sqrt(2 * self._power[self._power > 0] / self._power.size)

    @cached_property
    def _target(self) -> np.ndarray:
        waves = fft.fft2(fft.ifftshift(self._cut(self.residuals.calibrations[0].score)))
        return _real(waves[self._power > 0] / self._power[self._power > 0] * self._root)


def _real(waves: np.ndarray) -> np.ndarray:
    return np.concatenate([waves.real, waves.imag])
