"""Least squares on the leading modes of each frame's reference library."""

import numpy as np

from .base import Modes
from .eigen import NOISE_FLOOR, leading_eigenpairs


def library_modes(
    gram: np.ndarray, libraries: np.ndarray, count: int, floor: float = NOISE_FLOOR
) -> Modes:
    """Diagonalise the sub-block of the Gram matrix that each library selects."""
    found: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}  # neighbours often share a library
    for library in libraries:
        if library.tobytes() not in found:
            block = gram.compress(library, axis=0).compress(library, axis=1)
            found[library.tobytes()] = leading_eigenpairs(block, count, max(floor, NOISE_FLOOR))

    count = max(1, *(len(values) for values, _ in found.values()))
    modes = Modes(
        np.zeros((len(libraries), count)), np.zeros((len(libraries), count, len(gram))), count
    )
    for frame, library in enumerate(libraries):
        values, vectors = found[library.tobytes()]
        modes.values[frame, : len(values)] = values
        modes.vectors[frame, : len(values)][:, library] = vectors
    return modes


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / values, and 0 for the modes that are padding."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def projection_coefficients(modes: Modes, overlaps: np.ndarray) -> np.ndarray:
    """Return c = V Λ⁻¹ Vᵀ R i over the kept modes, given each science frame's `overlaps` R i."""
    values, vectors = modes.values[:, : modes.kept], modes.vectors[:, : modes.kept]
    amplitudes = np.einsum("tkn,tn->tk", vectors, overlaps) * reciprocal(values)
    return np.einsum("tkn,tk->tn", vectors, amplitudes)
