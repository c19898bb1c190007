"""The image x ≥ 0 that minimises χ²/2 + Σ λx + ∇xᵀ W ∇x/2, by accelerated projected gradients.

λ and W are taken from the last image, place by place, in units of the noise there. Where that
shows a ridge, λ falls to next to nothing, so that the ridge keeps its flux. W is the inverse of the
local mean of ∇x∇xᵀ, so the image is smoothed along its ridges, and less the brighter it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from .likelihood import Likelihood


@dataclass(frozen=True)
class Prior:
    """Lengths are in FWHM, and values in the noise of one pixel. All instruments share them."""

    #: λ where nothing shows, and the least that it falls to: that keeps a floor from growing.
    sparsity: tuple[float, float] = (1.0, 0.03)
    #: The height of a ridge over which λ falls, and the power with which it does.
    relief: tuple[float, float] = (0.55, 4.5)
    #: σ along a ridge, across it, and of the floor beside it; and the share of that taken off.
    ridge: tuple[float, float, float, float] = (1.3, 0.3, 2.7, 0.95)
    #: The height gains a share of the mean light within this σ, or a floor would hold itself up.
    contrast: tuple[float, float] = (0.6, 3.4)
    #: W in a flat image, and the slope from which it falls.
    stiffness: tuple[float, float] = (4.5, 0.09)
    #: σ over which slopes are averaged, and the share of them that counts in every direction.
    slopes: tuple[float, float] = (1.4, 0.015)


PRIOR = Prior()
DIRECTIONS = 8
STEPS = 50
NUDGE = 0.3  # of the noise, that shows how closely a fit follows it


@dataclass(frozen=True, eq=False)
class Imager:
    """Fits (image, y, x) to `dirty` images. On the pixels that are `free`, points add any value."""

    likelihood: Likelihood
    dirty: np.ndarray
    free: np.ndarray
    prior: Prior = PRIOR

    def improved(self, light: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return better extended `light` and `points`, for the penalty that the former gives."""
        noise, inside = self.likelihood.noise, self.likelihood.waves.inside
        sparsity, (yy, xx, xy) = self._sparsity(light / noise) / noise, self._stiffness(light)
        near = ndimage.maximum_filter(self.free, 3)
        sparsity[:, near] = 0  # the data cannot hold the disk up under a point
        stiffest = ndimage.maximum_filter(np.maximum(yy, xx), (1, 3, 3))
        # The two layers share their pixels, which doubles the curvature there.
        curvature = self._steepest * (1 + near).astype(np.float32) / noise**2
        rates = inside / (curvature + 8 * stiffest), self.free / curvature
        ahead = now = np.array([light, points], np.float32)
        for step in range(STEPS):
            misfit = self.likelihood.normal(ahead[0] + ahead[1]) - self.dirty
            up, right = _slopes(ahead[0])
            pull = misfit + sparsity + _slopes_adjoint(yy * up + xy * right, xy * up + xx * right)
            following = np.array(
                [(ahead[0] - rates[0] * pull).clip(0), ahead[1] - rates[1] * misfit]
            )
            ahead, now = following + step / (step + 3) * (following - now), following
        return now[0], now[1]

    def freedom(self, light: np.ndarray, points: np.ndarray) -> float:
        """Return a fit's effective number of parameters: how much of added noise it follows."""
        noise = self.likelihood.realisations(np.random.default_rng(0), 1)[0]
        both = replace(self, dirty=np.array([self.dirty, self.dirty + NUDGE * noise]))
        plain, nudged = np.add(*both.improved(np.array([light] * 2), np.array([points] * 2)))
        return float(np.vdot(nudged - plain, noise)) / NUDGE

    def _sparsity(self, scores: np.ndarray) -> np.ndarray:
        waves, (along, across, beside, share) = self.likelihood.waves, self.prior.ridge
        ridges = np.zeros_like(scores)
        for turn in np.exp(1j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS):
            turned = waves.frequencies * turn
            line, core, floor = (
                np.exp(-0.5 * each**2, dtype=np.float32)
                for each in (turned.real * along, turned.imag * across, turned.imag * beside)
            )
            np.maximum(ridges, waves.filtered(scores, line * (core - share * floor)), out=ridges)
        (most, least), (height, power) = self.prior.sparsity, self.prior.relief
        share, reach = self.prior.contrast
        around = waves.filtered(
            scores, np.exp(-0.5 * np.abs(waves.frequencies * reach) ** 2, dtype=np.float32)
        )
        return least + most * (1 + ridges / (height + share * around.clip(0))) ** -power

    def _stiffness(self, light: np.ndarray) -> np.ndarray:
        noise, (most, gentle), (reach, share) = (
            self.likelihood.noise,
            self.prior.stiffness,
            self.prior.slopes,
        )
        up, right = _slopes(light) / (gentle * noise)
        sigma = reach * self.likelihood.waves.fwhm
        yy, xx, xy = ndimage.gaussian_filter([up**2, right**2, up * right], sigma, axes=(2, 3))
        yy, xx = (each + 1 + share * (yy + xx) for each in (yy, xx))
        return most * np.array([xx, yy, -xy]) / ((yy * xx - xy**2) * noise**2)

    @cached_property
    def _steepest(self) -> float:
        """A bound on the largest eigenvalue of N, with each pixel in units of its noise."""
        scales = self.likelihood.noise * self.likelihood.waves.inside
        vector = np.random.default_rng(0).standard_normal((1, *scales.shape), np.float32)
        for _ in range(12):
            vector = scales * self.likelihood.normal(scales * vector / np.linalg.norm(vector))
        return 1.2 * float(np.linalg.norm(vector))


def _slopes(images: np.ndarray) -> np.ndarray:
    slopes = np.zeros((2, *images.shape), np.float32)
    np.subtract(images[:, 1:], images[:, :-1], out=slopes[0, :, :-1])
    np.subtract(images[:, :, 1:], images[:, :, :-1], out=slopes[1, :, :, :-1])
    return slopes


def _slopes_adjoint(up: np.ndarray, right: np.ndarray) -> np.ndarray:
    images = np.zeros_like(up)
    images[:, 1:] += up[:, :-1]
    images[:, :-1] -= up[:, :-1]
    images[:, :, 1:] += right[:, :, :-1]
    images[:, :, :-1] -= right[:, :, :-1]
    return images
