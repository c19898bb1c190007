"""The term that makes KLIP's forward model exact: the coupling of kept to discarded modes.

A source changes the Gram matrix by δG = M Rᵀ + R Mᵀ. With g = Vᵀ δG V and y = Vᵀ R i, each pair
of a kept mode k and a discarded mode j changes the coefficients c by::

    δc = g_kj (y_j v_k + y_k v_j) / (λ_k (λ_k - λ_j))

and the residual by -Rᵀ δc.
"""

import numpy as np

from ..geometry import Window
from .band import Block
from .base import Modes
from .modes import reciprocal

MIN_GAP = 1e-3  # of λ_k: perturbation theory diverges where two eigenvalues meet


class ModeCoupling:
    """Rᵀ δc for the sources whose stamps it is called with."""

    def __init__(self, block: Block, modes: Modes, interpolation: np.ndarray) -> None:
        # In the band's own principal axes no large terms cancel, so float32 is enough.
        gram = block.frames @ block.frames.T
        axes = np.linalg.eigh(gram).eigenvectors
        self._frames = (axes.T @ block.frames).astype(np.float32)
        self._interpolation = (axes.T @ interpolation).astype(np.float32)
        self._vectors = (modes.vectors @ axes).astype(np.float32)
        self._kept = self._vectors[:, : modes.kept].copy()

        kept = modes.values[:, : modes.kept, None]
        gap = np.maximum(kept - modes.values[:, None, :], MIN_GAP * kept)
        strength = reciprocal(kept * gap)
        strength[:, :, : modes.kept] = 0
        overlaps = np.einsum("tjn,tn->tj", modes.vectors, gram[block.science])
        self._to_kept = (strength * overlaps[:, None, :]).astype(np.float32)
        self._to_discarded = (strength * overlaps[:, : modes.kept, None]).astype(np.float32)

    def __call__(self, stamps: np.ndarray, window: Window) -> np.ndarray:
        frames = window.of(self._frames)
        n_science, n_kept, size = self._kept.shape
        half = self._interpolation @ (stamps @ frames.T).reshape(len(stamps), -1)
        half = half.reshape(size, -1, size)
        gram_change = (half + half.T).reshape(size, -1)  # axes (frame, source × frame)
        pushed = (self._kept.reshape(-1, size) @ gram_change).reshape(n_science, -1, size)
        g = (pushed @ self._vectors.mT).reshape(n_science, n_kept, -1, self._vectors.shape[1])

        amplitudes = np.einsum("tksj,tkj->tsj", g, self._to_discarded)
        amplitudes[..., :n_kept] = np.einsum("tksj,tkj->tsk", g, self._to_kept)
        coefficients = amplitudes @ self._vectors
        return (coefficients.reshape(-1, size) @ frames).reshape(n_science, -1, window.size)
