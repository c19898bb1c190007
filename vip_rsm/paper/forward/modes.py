"""Least squares on the leading modes of each frame's reference library."""

from typing import NamedTuple

import numpy as np

from ...core.docstrings import documented
from .eigen import NOISE_FLOOR, leading_eigenpairs


class Modes(NamedTuple):
    """Eigenpairs of each science frame's library, padded with zeros to a common count.

    `values` has the axes (science frame, mode) and `vectors` (science frame, mode, frame). The
    leading `kept` modes are subtracted; any others are the discarded ones.
    """

    values: np.ndarray
    vectors: np.ndarray
    kept: int


@documented
class LinearFit(NamedTuple):
    """What `BandTechnique.fit` returns: each frame's speckles as a weighted sum of frames.

    Parameters
    ----------
    coefficients : ndarray
        (science frame, frame). The speckles are ``coefficients @ frames``. The forward model holds
        these weights fixed.
    modes : object, optional
        Used by KLIP alone, whose weights respond to a planet.

    Examples
    --------
    >>> import numpy as np, vip_rsm
    >>> vip_rsm.LinearFit(np.full((12, 12), 1 / 12)).coefficients.shape  # the mean frame
    (12, 12)
    """

    coefficients: np.ndarray
    modes: Modes | None = None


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
    amplitudes = (vectors @ overlaps[..., None])[..., 0] * reciprocal(values)
    return (amplitudes[:, None] @ vectors)[:, 0]
