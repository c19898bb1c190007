"""The least squares of belts and points, and what they leave in doubt."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage, optimize

from ..inference.equations import regular_inverse
from ..noise.profile import MEDIAN_SQUARE
from .belts import ORDERS, PHASE, SQUASH, THICKNESS, TURN, Belts
from .knots import as_points
from .likelihood import Likelihood

WIDER, WINGS = 6.0, 0.15  # times a belt's variance; the σ of the flux in such wings, over its own
SMOOTHEST = 0.001  # the least roughness, as the PSF and the interpolation are not exact
FAINTEST = 3e-4  # of the top, under which there is taken to be no light
RESOLVED = 0.28  # FWHM of σ, from which a peak is a knot of the disk: a fifth wider than the PSF
STEP = 2e-3  # for a slope; the likelihood is in single precision


@dataclass(frozen=True, eq=False)
class BeltFit:
    """A `model` for a `likelihood`, with some parameters of its plane `freed`.

    A share of the belts' light is `passed`. The misfit holds the whitened waves, and then each
    parameter over the σ of its prior.
    """

    likelihood: Likelihood
    passed: np.ndarray
    model: Belts
    freed: tuple[int, ...] = (SQUASH, TURN, PHASE)

    @property
    def free(self) -> np.ndarray:
        """The mask of the model's values that are fitted."""
        plane = np.isin(range(self.model.plane.size), self.freed)
        points = ((np.arange(4) < 3) | (self.model.points > 0)).ravel()
        return np.r_[plane, np.ones(self.model.belts.size, bool), points]

    def refined(self) -> Self:
        model, free = self.model, self.free
        low, high = (each[free] for each in self._bounds)

        def at(values: np.ndarray) -> Belts:
            (whole := model.values)[free] = values
            return model.with_values(whole)

        found = optimize.least_squares(
            lambda values: self._misfit(at(values)),
            model.values[free].clip(low, high),
            lambda values: self._slopes(at(values), free)[1],
            (low, high),
            "dogbox",
            x_scale="jac",
            ftol=1 / len(self.likelihood.target),
            max_nfev=10,
        )
        model = at(found.x)
        return replace(self, model=replace(model, belts=model.belts[model.belts[:, 0] > 0]))

    @property
    def slopes(self) -> np.ndarray:
        """The misfit's, in a column for each of the model's values."""
        return self._all_slopes[1]

    def slopes_of(self, images: np.ndarray) -> np.ndarray:
        """Return the misfit's slopes by the fluxes of some images."""
        return np.pad(self.likelihood.whitened(images).T, [(0, len(self.free)), (0, 0)])

    def tried(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the step along each of some slopes, were it fitted too, and the fall of χ²."""
        slopes = slopes - self._basis @ (self._basis.T @ slopes)
        norms = np.sum(slopes**2, axis=0).clip(1e-30)
        steps = -self._left @ slopes / norms
        return steps, steps**2 * norms

    @property
    def chi_square(self) -> float:
        return float(self._left @ self._left)

    @property
    def gain(self) -> float:
        """The fall of χ² from the points alone."""
        alone = replace(self, model=replace(self.model, belts=self.model.belts[:0]), freed=())
        return (alone.refined() if alone.free.any() else alone).chi_square - self.chi_square

    @cached_property
    def light(self) -> np.ndarray:
        """The image of the belts and their knots, 0 far from them."""
        waves, knots = self.likelihood.waves, self.model.points[self._are_knots]
        light = self._image(replace(self.model, points=knots))
        blurred = waves.blurred(light)
        return light * ndimage.maximum_filter(blurred > FAINTEST * blurred.max(), 3)

    @property
    def points(self) -> np.ndarray:
        """The image of the points that are no knots."""
        points = self.model.points[~self._are_knots]
        return replace(self.model, points=points).of_points(self.likelihood.waves)

    @cached_property
    def heights(self) -> np.ndarray:
        """The image of the score of a point that is as bright as the belts."""
        waves = self.likelihood.waves
        return as_points(waves, self.light) * waves.inside / self.likelihood.noise.astype(float)

    @cached_property
    def scores(self) -> np.ndarray:
        """The image of the score that a further point would have."""
        return self.likelihood.as_image(-self._left[: -len(self.free)]) * self.likelihood.noise

    @property
    def noise_excess(self) -> float:
        """The variance of the `scores`, which is 1 if the likelihood has the noise right."""
        return float(np.median(self.scores[self.likelihood.waves.inside] ** 2)) / MEDIAN_SQUARE

    @property
    def point_scores(self) -> np.ndarray:
        slopes, variances = self.slopes[:, self.free], np.zeros(len(self.free))
        variances[self.free] = np.diag(regular_inverse(slopes.T @ slopes, 1e-9))
        variances = self.model.with_values(variances).points[:, 0]
        return self.model.points[:, 0] / np.sqrt(np.where(variances > 0, variances, np.inf))

    @property
    def roughness(self) -> float:
        """The σ of what the belts leave beyond the noise, as a share of their brightness."""
        weights = self.heights**2
        excess = np.vdot(weights, self.scores**2 - 1) / np.vdot(weights, weights)
        return max(math.sqrt(max(excess, 0)), SMOOTHEST)

    @cached_property
    def scatter(self) -> np.ndarray:
        """Images of the belts' changes by one error, in each independent direction."""
        # What was not significant is uncertain all the same: the plane's rest, and broad wings.
        wanted, model = self.free | np.isfinite(self._spreads(self.model)), self.model
        wings = replace(model, belts=model.belts * [WINGS, 1, WIDER])
        wings = wings.each_belt(self.likelihood.waves) * self.passed
        slopes = np.c_[self.slopes[:, wanted], self.slopes_of(wings)]
        priors = np.diag(np.r_[np.zeros(wanted.sum()), np.ones(len(wings))])
        values, vectors = np.linalg.eigh(regular_inverse(slopes.T @ slopes + priors, 1e-9))
        of_light = np.r_[np.ones(model.plane.size + model.belts.size), self._are_knots.repeat(4)]
        images = np.r_[(self._all_slopes[0] * of_light[:, None, None])[wanted], wings]
        return np.tensordot(vectors * np.sqrt(values.clip(0)), images, (0, 0)).astype(np.float32)

    @property
    def flux_error(self) -> float:
        """That of the belts, as a share of their flux."""
        return float(np.linalg.norm(self.scatter.sum(axis=(1, 2))) / self.light.sum())

    @property
    def _are_knots(self) -> np.ndarray:
        return self.model.points[:, 3] > (RESOLVED * self.likelihood.waves.fwhm) ** 2

    @cached_property
    def _left(self) -> np.ndarray:
        return self._misfit(self.model)

    @cached_property
    def _basis(self) -> np.ndarray:
        return np.linalg.qr(self.slopes[:, self.free])[0]

    @cached_property
    def _all_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._slopes(self.model, np.ones(len(self.free), bool))

    def _slopes(self, model: Belts, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the image and of the misfit, by the `wanted` values."""
        values, steps = model.values, np.full(len(wanted), STEP)
        rows = model.with_values(steps)  # a view; the image is linear in the fluxes
        rows.belts[:, 0] = rows.points[:, 0] = model.belts[:, 0].sum() or 1
        changed = [self._image(model.with_values(values + each)) for each in np.diag(steps)[wanted]]
        images = (changed - self._image(model)) / np.float32(steps[wanted, None, None])
        priors = np.diag(1 / self._spreads(model))[:, wanted]
        return images, np.r_[self.likelihood.whitened(images).T, priors]

    def _misfit(self, model: Belts) -> np.ndarray:
        misfit = self.likelihood.whitened(self._image(model)[None])[0] - self.likelihood.target
        return np.r_[misfit, model.values / self._spreads(model)]

    def _image(self, model: Belts) -> np.ndarray:
        waves = self.likelihood.waves
        light = model.light(waves) * self.passed
        return light + model.of_points(waves) if len(model.points) else light

    def _spreads(self, model: Belts) -> np.ndarray:
        """Return the σ of each prior. A phase function is alike at both ansae, and smooth."""
        fwhm, rest = self.likelihood.waves.fwhm, model.belts.size + model.points.size
        plane = np.inf, np.inf, fwhm / 2, fwhm / 2, fwhm**2 / 4
        return np.r_[plane, 1.5 / ORDERS**2, 0.15 / ORDERS**2, np.full(rest, np.inf)]

    @property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        count, side = len(self.free), self.likelihood.waves.shape[0]
        low, high = (self.model.with_values(np.full(count, sign * side)) for sign in (-1.0, 1.0))
        low.plane[[SQUASH, THICKNESS]], low.belts[:], low.points[:, [0, 3]] = 0, 0, (-np.inf, 0)
        high.plane[SQUASH], high.points[:, 0] = 1, np.inf
        high.belts[:] = np.inf, 0.6 * side, (side / 8) ** 2  # or the transform would wrap round
        return low.values, high.values
