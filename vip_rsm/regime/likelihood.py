"""Flux and likelihood of a planet in each patch. Patches have the axes (frame, pixel, position)."""

import numpy as np

from .chain import log_evidence
from .noise import Noise

PEAKS_IN_SIGMA = np.arange(1, 11) / 2  # the grid of δ
_VALUES_IN_CACHE = 1 << 16


def matched_filter(
    patches: np.ndarray, templates: np.ndarray, noise: Noise
) -> tuple[np.ndarray, np.ndarray]:
    """Return each position's flux, Σ xᵀp/σ² ÷ Σ pᵀp/σ², and its S/N."""
    weights = noise.precision.astype(float) ** 2
    signal = weights @ np.einsum("tnl,tnl->tl", patches, templates)
    norm = weights @ np.einsum("tnl,tnl->tl", templates, templates)
    norm[norm == 0] = np.inf
    return signal / norm, signal / np.sqrt(norm)


def log_ratio(
    patches: np.ndarray, templates: np.ndarray, flux: np.ndarray, noise: Noise
) -> np.ndarray:
    """Return log(η₁/η₀) per frame and position, η being the mean of a patch's pixel densities."""
    ratio = np.empty((len(patches), patches.shape[2]), np.float32)
    flux = flux.astype(np.float32)
    # Scaled so that the density is exp(-|z|) or exp(-z²).
    scale = noise.precision[:, None, None] * np.float32(2**0.5 if noise.laplacian else 0.5**0.5)
    step = max(1, _VALUES_IN_CACHE // patches[0].size)
    for first in range(0, len(patches), step):
        frames = slice(first, first + step)
        empty = (patches[frames] - noise.mean[frames, None, None]) * scale[frames]
        planet = empty - templates[frames] * (flux * scale[frames])
        ratio[frames] = _log_density(planet, noise.laplacian) - _log_density(empty, noise.laplacian)
    return ratio


def annulus_log_ratio(
    patches: np.ndarray, templates: np.ndarray, noise: Noise, sigma: float, n_switches: float
) -> np.ndarray:
    """Return `log_ratio` for the one flux, a peak of δσ, that makes the whole ring likeliest."""
    peak = templates.mean(axis=(0, 2)).max()
    fluxes = PEAKS_IN_SIGMA * sigma / peak if peak > 0 else np.zeros(1)
    ratios = (log_ratio(patches, templates, np.array(flux), noise) for flux in fluxes)
    return max(ratios, key=lambda ratio: log_evidence(ratio, n_switches))


def _log_density(z: np.ndarray, laplacian: bool) -> np.ndarray:
    """Sum the densities over each patch, relative to the largest so none underflows; spoils z."""
    cost = np.abs(z, out=z) if laplacian else np.square(z, out=z)
    least = cost.min(axis=1, keepdims=True)
    density = np.exp(np.subtract(least, cost, out=cost), out=cost)
    return np.log(density.sum(axis=1)) - least[:, 0]
