"""The leading eigenpairs of many small symmetric matrices.

KLIP and LOCI need a few modes of one sub-block of the Gram matrix per frame and ring, and LAPACK
would take most of a map's time to find them. This is its textbook route (Householder, bisection,
twisted factorisation) with all wanted modes advancing together, so that the loops vectorise.
"""

import math

import numpy as np

from ...core.compiled import kernel
from ...core.lanes import DOUBLES as LANES
from ...core.lanes import aligned_zeros
from .householder import padded, reflect_back, tridiagonalise
from .tridiagonal import leading_values, twisted_vectors

NOISE_FLOOR = 1e-13  # eigenvalues under this share of the largest are rounding errors
_DISTINCT = 1e-12  # below this gap, in units of the trace, vectors would not be orthogonal


def leading_eigenpairs(
    gram: np.ndarray, blocks: np.ndarray, count: int, floor: float = NOISE_FLOOR
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` eigenvalues above `floor` × the largest, falling, and their vectors.

    Each row of the mask `blocks` selects a sub-block of the positive semi-definite `gram`. The
    values (block, mode) and vectors (block, mode, row) equal the top of ``numpy.linalg.eigh``,
    padded with zeros.
    """
    blocks = np.ascontiguousarray(blocks)
    count = max(1, min(count, int(blocks.sum(axis=1).max())))
    # With the modes first, the memory of those under the floor is never touched.
    values, vectors = np.zeros((count, len(blocks))), np.zeros((count, *blocks.shape))
    _solve_all(gram, blocks, floor, np.empty(len(gram), np.uint32), values, vectors)
    most = max(1, np.count_nonzero(values.any(axis=1)))
    values, vectors = values[:most].T.copy(), vectors[:most].swapaxes(0, 1)
    close = -np.diff(values) <= _DISTINCT * (blocks @ gram.diagonal())[:, None]
    for index in np.flatnonzero((close & (values[:, 1:] > 0)).any(axis=1)):
        rows, found = blocks[index], np.count_nonzero(values[index])
        columns = np.linalg.eigh(gram[np.ix_(rows, rows)]).eigenvectors
        vectors[index, :found][:, rows] = columns.T[::-1][:found]
    return values, vectors


@kernel
def _solve_all(
    gram: np.ndarray,
    blocks: np.ndarray,
    floor: float,
    rows: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
) -> None:
    own_values, own_vectors = np.empty(0), np.empty((0, 0, LANES))
    for index in range(len(blocks)):
        size, trace, new = 0, 0.0, not index
        for row in range(len(gram)):
            new |= blocks[index, row] != blocks[index - 1, row]  # neighbours often share a library
            if blocks[index, row]:
                rows[size], size, trace = row, size + 1, trace + gram[row, row]
        if not trace > 0:
            continue
        if new:
            matrix = aligned_zeros(padded(size), padded(size), np.float64)
            for i in range(size):
                for j in range(min(padded(i + 1), size)):
                    matrix[i, j] = gram[rows[i], rows[j]] * (1 / trace)
            diagonal, off = tridiagonalise(matrix, size)
            own_values = leading_values(diagonal, off, len(values), floor)
            own_vectors = twisted_vectors(diagonal, off, own_values)
            reflect_back(matrix, size, own_vectors)
        for mode in range(len(own_values)):
            values[mode, index] = own_values[mode] * trace
            group, lane, square = mode // LANES, mode % LANES, 0.0
            for i in range(size):
                square += own_vectors[group, i, lane] ** 2
            scale = 1 / math.sqrt(square)
            for i in range(size):
                vectors[mode, index, rows[i]] = scale * own_vectors[group, i, lane]
