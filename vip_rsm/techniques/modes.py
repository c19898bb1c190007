"""Least squares on the leading modes of each frame's reference library."""

import numpy as np

from .base import Modes
from .eigen import NOISE_FLOOR, leading_eigenpairs


def library_modes(
    gram: np.ndarray, libraries: np.ndarray, count: int, floor: float = NOISE_FLOOR
) -> Modes:
    """Diagonalise the sub-block of the Gram matrix that each library selects."""
    found: list[tuple[np.ndarray, np.ndarray]] = []
    repeated = (libraries[1:] == libraries[:-1]).all(axis=1)
    for library, as_before in zip(libraries, [False, *repeated], strict=True):
        rows = library.nonzero()[0]
        found.append(
            found[-1]
            if as_before
            else leading_eigenpairs(gram, rows, count, max(floor, NOISE_FLOOR))
        )

    count = max(1, *(len(values) for values, _ in found))
    modes = Modes(np.zeros((len(found), count)), np.zeros((len(found), count, len(gram))), count)
    for frame, (values, vectors) in enumerate(found):
        modes.values[frame, : len(values)] = values
        modes.vectors[frame, : len(values)] = vectors
    return modes


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / values, and 0 for the modes that are padding."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def projection_coefficients(modes: Modes, overlaps: np.ndarray) -> np.ndarray:
    """Return c = V Λ⁻¹ Vᵀ R i over the kept modes, given each science frame's `overlaps` R i."""
    values, vectors = modes.values[:, : modes.kept], modes.vectors[:, : modes.kept]
    amplitudes = np.einsum("tkn,tn->tk", vectors, overlaps) * reciprocal(values)
    return np.einsum("tkn,tk->tn", vectors, amplitudes)
