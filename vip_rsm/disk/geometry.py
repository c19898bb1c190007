"""Models of a disk with a few parameters, fitted with the likelihood of its image."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..core.geometry import recentred_image
from ..inference.equations import regular_inverse
from ..model.ring import ring_image
from .belt_search import best_ellipse
from .belts import SQUASH, TURN
from .likelihood import Likelihood

RING = "radius", "width", "inclination", "position_angle", "x_offset", "y_offset", "asymmetry"
STEP = 1e-3  # of a parameter, or of 1, for its slope; the likelihood is in single precision


class Geometry(NamedTuple):
    """The `values` of a model's parameters and then of its flux, their `covariance`, and χ²."""

    values: np.ndarray
    covariance: np.ndarray
    chi_square: float


@dataclass(frozen=True, eq=False)
class Modelling:
    """A `likelihood`, for light of which a share is `passed` on its grid, in a `unit`."""

    likelihood: Likelihood
    passed: np.ndarray
    unit: float

    def fitted(
        self,
        model: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
        bounds: tuple[object, object] = (-np.inf, np.inf),
    ) -> Geometry:
        """Fit a function that returns an unblurred image; its brightness is solved for."""
        target = self.likelihood.target

        def slopes(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
            return optimize.approx_fprime(values, function, STEP * np.maximum(np.abs(values), 1))

        def misfit(values: np.ndarray) -> np.ndarray:
            return self._flux(shape := self._shape(model(values))) * shape - target

        found = optimize.least_squares(
            misfit, start, lambda v: slopes(misfit, v), bounds, x_scale="jac", ftol=1e-6, xtol=1e-5
        )
        flux = self._flux(shape := self._shape(model(found.x)))
        columns = np.c_[flux * slopes(lambda values: self._shape(model(values)), found.x), shape]
        covariance = regular_inverse(columns.T @ columns, 1e-9)
        unseen = np.flatnonzero(~columns.any(axis=0))
        covariance[unseen, unseen] = np.inf
        return Geometry(np.r_[found.x, flux], covariance, 2 * found.cost)

    def ring(self) -> Geometry:
        """Fit a ring, starting from the best ellipse of a bank."""
        waves, side = self.likelihood.waves, self.likelihood.waves.side

        def model(values: np.ndarray) -> np.ndarray:
            return ring_image((side, side), *values)

        ellipse = best_ellipse(self.likelihood, self.passed)[0]
        tilt = np.degrees([np.arccos(ellipse.plane[SQUASH]), ellipse.plane[TURN] - np.pi / 2])
        start = np.r_[ellipse.belts[0, 1] * waves.zoom, 1.5 * waves.frames_fwhm, tilt, 0, 0, 0]
        low = np.array([1, 0, 0, -np.inf, -side, -side, -0.95])
        high = np.array([2 * side, side, 89.5, np.inf, side, side, 0.95])
        found = self.fitted(model, start, (low, high))
        # Half a turn with the other asymmetry is the same ring.
        halves, found.values[3] = divmod(found.values[3], 180)
        signs = np.where(np.arange(len(found.values)) == RING.index("asymmetry"), (-1) ** halves, 1)
        return Geometry(found.values * signs, found.covariance * np.outer(signs, signs), found[2])

    def _shape(self, image: np.ndarray) -> np.ndarray:
        """Return the whitened waves of an image with a flux of 1."""
        waves = self.likelihood.waves
        image = recentred_image(image / (image.sum() or 1), (waves.side,) * 2)
        return self.likelihood.whitened(waves.shrunk(image[None]) * self.passed)[0] / self.unit

    def _flux(self, shape: np.ndarray) -> float:
        return max(shape @ self.likelihood.target / (shape @ shape or 1), 0.0)
