"""The leading eigenpairs of many small symmetric matrices.

KLIP and LOCI need a few modes of one sub-block of the Gram matrix per frame and ring, and LAPACK
would take most of a map's time to find them. This is its textbook route (Householder, bisection,
twisted factorisation) with all wanted modes advancing together, so that the loops vectorise.
"""

import math

import numpy as np

from ..compiled import kernel

NOISE_FLOOR = 1e-13  # eigenvalues under this share of the largest are rounding errors
_LANES = 8
_QUARTERINGS = 26
_DISTINCT = 1e-12  # below this gap, in units of the trace, vectors would not be orthogonal
_TINY = 1e-30  # stands in for a zero pivot


def leading_eigenpairs(
    matrix: np.ndarray, count: int, floor: float = NOISE_FLOOR
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` eigenvalues above `floor` × the largest, falling, and their vectors.

    Equal to the top of ``numpy.linalg.eigh`` for a positive semi-definite matrix, with the
    vectors as rows.
    """
    values, vectors, distinct = _solve(matrix, count, floor)
    if distinct:
        return values, vectors
    all_values, columns = np.linalg.eigh(matrix)
    return all_values[::-1][: len(values)], columns.T[::-1][: len(values)]


@kernel
def _solve(matrix: np.ndarray, count: int, floor: float) -> tuple[np.ndarray, np.ndarray, bool]:
    trace = np.trace(matrix)
    if not trace > 0:
        return np.empty(0), np.empty((0, len(matrix))), True
    reflectors = matrix / trace
    diagonal, off = _tridiagonalise(reflectors)
    # No eigenvalue under this bound is wanted, as the largest is at least the mean.
    bound = np.full(_LANES, floor / len(matrix))
    count = min(count, int(_count_above(diagonal, off, bound)[0]))
    values = _bisect(diagonal, off, count)
    count = np.count_nonzero(values[:count] > floor * values[0])
    vectors = _tridiagonal_vectors(diagonal, off, values[:count])
    _reflect_back(reflectors, vectors)
    distinct = bool(np.all(values[: count - 1] - values[1:count] > _DISTINCT))
    return values[:count] * trace, vectors, distinct


@kernel
def _tridiagonalise(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the diagonal and sub-diagonal; row i of `matrix` becomes reflector I - v vᵀ."""
    size = len(matrix)
    diagonal, off = np.empty(size), np.zeros(size)
    # Each step's update, A -= v wᵀ + w vᵀ, is applied during the next step's product A v.
    last_v, last_w, w = np.zeros(size), np.zeros(size), np.zeros(size)
    for step in range(size - 1, -1, -1):
        v = matrix[step]
        for j in range(step + 1):
            v[j] -= last_v[step] * last_w[j] + last_w[step] * last_v[j]
        diagonal[step] = v[step]
        v[step:] = 0
        off[step] = _make_reflector(v[:step])
        width = min(size, -(-step // _LANES) * _LANES)  # whole vectors; v is 0 past the step
        along = 0.0
        for i in range(step):
            row, v_i, w_i, total = matrix[i], last_v[i], last_w[i], 0.0
            for j in range(width):
                row[j] -= v_i * last_w[j] + w_i * last_v[j]
                total += row[j] * v[j]
            w[i] = total
            along += total * v[i]
        for i in range(step):
            last_v[i], last_w[i] = v[i], w[i] - along / 2 * v[i]
    return diagonal, off


@kernel
def _make_reflector(row: np.ndarray) -> float:
    """Turn `row` into the reflector that folds it onto its last entry, and return that entry."""
    square = 0.0
    for j in range(len(row)):
        square += row[j] * row[j]
    if square < _TINY**2:
        row[:] = 0
        return 0.0
    folded = -math.copysign(math.sqrt(square), row[-1])
    scale = 1 / math.sqrt(square - folded * row[-1])
    row[-1] -= folded
    for j in range(len(row)):
        row[j] *= scale
    return folded


@kernel
def _count_above(diagonal: np.ndarray, off: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Count the eigenvalues above each shift: by Sylvester's law, the positive pivots."""
    pivots, counts = np.ones(len(shifts)), np.zeros(len(shifts))
    for i in range(len(diagonal)):
        entry, coupling = diagonal[i], off[i] * off[i] + _TINY**2
        for lane in range(len(shifts)):
            pivots[lane] = entry - shifts[lane] - coupling / pivots[lane]
            counts[lane] += pivots[lane] >= 0
    return counts


@kernel
def _bisect(diagonal: np.ndarray, off: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` largest eigenvalues, which lie between 0 and 1."""
    # Three shifts per eigenvalue cost no more than one: the divisions' latency sets the pace.
    values, step = np.full(count, 0.51), 0.51
    shifts = np.zeros(-(-3 * count // _LANES) * _LANES)
    for _ in range(_QUARTERINGS):
        step /= 4
        for lane in range(3 * count):
            shifts[lane] = values[lane // 3] + 2 * step * (lane % 3 - 1)
        above = _count_above(diagonal, off, shifts)
        for lane in range(3 * count):
            values[lane // 3] += step if above[lane] > lane // 3 else -step
    return values


@kernel
def _tridiagonal_vectors(diagonal: np.ndarray, off: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Factorise from both ends, and grow each vector from the row where the two agree best."""
    size, count = len(diagonal), len(values)
    down, up = np.ones((size + 1, count)), np.ones((size + 1, count))  # row i: down[i + 1], up[i]
    for i in range(size):
        j = size - 1 - i
        below = off[j + 1] if i else 0.0
        for mode in range(count):
            pivot = diagonal[i] - values[mode] - off[i] ** 2 / down[i, mode]
            down[i + 1, mode] = pivot if pivot != 0 else _TINY
            pivot = diagonal[j] - values[mode] - below**2 / up[j + 1, mode]
            up[j, mode] = pivot if pivot != 0 else _TINY
    vectors = np.ones((count, size))
    for mode in range(count):
        vector = vectors[mode]
        twist = np.abs(down[1:, mode] + up[:-1, mode] - diagonal + values[mode]).argmin()
        for i in range(twist - 1, -1, -1):
            vector[i] = -off[i + 1] / down[i + 1, mode] * vector[i + 1]
        for i in range(twist + 1, size):
            vector[i] = -off[i] / up[i, mode] * vector[i - 1]
        vector /= math.sqrt(np.sum(vector * vector))
    return vectors


@kernel
def _reflect_back(reflectors: np.ndarray, vectors: np.ndarray) -> None:
    for step in range(1, len(reflectors)):
        v = reflectors[step]
        width = min(len(v), -(-step // _LANES) * _LANES)
        for mode in range(len(vectors)):
            vector, along = vectors[mode], 0.0
            for j in range(width):
                along += v[j] * vector[j]
            for j in range(width):
                vector[j] -= along * v[j]
