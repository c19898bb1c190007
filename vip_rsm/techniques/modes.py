"""Least squares on the leading modes of each frame's reference library."""

import numpy as np

from .base import Modes
from .eigen import NOISE_FLOOR, leading_eigenpairs


def library_modes(
    gram: np.ndarray, libraries: np.ndarray, count: int, floor: float = NOISE_FLOOR
) -> Modes:
    """Diagonalise the sub-block of the Gram matrix that each library selects."""
    values, vectors = leading_eigenpairs(gram, libraries, count, max(floor, NOISE_FLOOR))
    return Modes(values, vectors, values.shape[1])


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / values, and 0 for the modes that are padding."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def projection_coefficients(modes: Modes, overlaps: np.ndarray) -> np.ndarray:
    """Return c = V Λ⁻¹ Vᵀ R i over the kept modes, given each science frame's `overlaps` R i."""
    values, vectors = modes.values[:, : modes.kept], modes.vectors[:, : modes.kept]
    amplitudes = np.einsum("tkn,tn->tk", vectors, overlaps) * reciprocal(values)
    return np.einsum("tkn,tk->tn", vectors, amplitudes)
