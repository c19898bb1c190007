"""Two techniques for vip_rsm: a plain one, and one with a forward model."""

from dataclasses import dataclass

import numpy as np

from vip_rsm import BandTechnique, LinearFit, Technique, hookimpl


@dataclass(frozen=True)
class FrameDifference(Technique):
    """Each frame less the mean of the two frames `lag` before and after it."""

    name = "difference"
    lag: int = 5

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        return cube - (np.roll(cube, self.lag, axis=0) + np.roll(cube, -self.lag, axis=0)) / 2


@dataclass(frozen=True)
class Ridge(BandTechnique):
    """Ridge regression of each frame on its reference library."""

    name = "ridge"
    penalty: float = 1e-3
    delta_rot: float = 0.5

    def fit(self, frames: np.ndarray, science: np.ndarray, libraries: np.ndarray) -> LinearFit:
        gram, coefficients = frames @ frames.T, np.zeros(libraries.shape)
        ridge = self.penalty * gram.diagonal().mean()
        for row, frame, library in zip(coefficients, science, libraries, strict=True):
            block = gram[np.ix_(library, library)] + ridge * np.eye(library.sum())
            row[library] = np.linalg.solve(block, gram[library, frame])
        return LinearFit(coefficients)


@hookimpl
def vip_rsm_techniques() -> list[type[Technique]]:
    return [FrameDifference, Ridge]
