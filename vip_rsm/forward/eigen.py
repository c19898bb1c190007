"""The leading eigenpairs of many small symmetric matrices.

KLIP and LOCI need a few modes of one sub-block of the Gram matrix per frame and ring, and LAPACK
would take most of a map's time to find them. This is its textbook route (Householder, bisection,
twisted factorisation) with all wanted modes advancing together, so that the loops vectorise.
"""

import math

import numpy as np

from ..core.compiled import kernel
from ..core.lanes import DOUBLES as LANES
from ..core.lanes import aligned_zeros, load, store, total, zeros

NOISE_FLOOR = 1e-13  # eigenvalues under this share of the largest are rounding errors
_BISECTIONS = 52
_DISTINCT = 1e-12  # below this gap, in units of the trace, vectors would not be orthogonal
_TINY = 1e-30  # stands in for a zero pivot


def leading_eigenpairs(
    gram: np.ndarray, blocks: np.ndarray, count: int, floor: float = NOISE_FLOOR
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` eigenvalues above `floor` × the largest, falling, and their vectors.

    Each row of the mask `blocks` selects a sub-block of the positive semi-definite `gram`. The
    values (block, mode) and vectors (block, mode, row) equal the top of ``numpy.linalg.eigh``,
    padded with zeros.
    """
    values, vectors, distinct = _solve_all(gram, np.ascontiguousarray(blocks), count, floor)
    for index in np.flatnonzero(~distinct):
        rows, found = blocks[index], np.count_nonzero(values[index])
        columns = np.linalg.eigh(gram[np.ix_(rows, rows)]).eigenvectors
        vectors[index, :found][:, rows] = columns.T[::-1][:found]
    return values, vectors


@kernel
def _solve_all(
    gram: np.ndarray, blocks: np.ndarray, count: int, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    found = [_solve(gram, np.flatnonzero(blocks[0]), count, floor)]
    most = max(1, len(found[0][0]))
    for index in range(1, len(blocks)):
        if (blocks[index] == blocks[index - 1]).all():  # neighbours often share a library
            found.append(found[-1])
        else:
            found.append(_solve(gram, np.flatnonzero(blocks[index]), count, floor))
            most = max(most, len(found[-1][0]))
    values, vectors = np.zeros((len(blocks), most)), np.zeros((len(blocks), most, len(gram)))
    for index, (own_values, own_vectors, _) in enumerate(found):
        rows = np.flatnonzero(blocks[index])
        for mode in range(len(own_values)):
            values[index, mode] = own_values[mode]
            for i in range(len(rows)):
                vectors[index, mode, np.uint32(rows[i])] = own_vectors[mode, i]
    return values, vectors, np.array([each[2] for each in found])


@kernel
def _solve(
    gram: np.ndarray, rows: np.ndarray, count: int, floor: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    size, trace = len(rows), np.diag(gram)[rows].sum()
    if not trace > 0:
        return np.empty(0), np.empty((0, len(gram))), True
    matrix = aligned_zeros(size, _padded(size), np.float64)
    for i in range(size):
        for j in range(min(_padded(i + 1), size)):
            matrix[i, j] = gram[rows[i], np.uint32(rows[j])] * (1 / trace)
    diagonal, off = _tridiagonalise(matrix)
    # No eigenvalue under this is wanted: the largest is at least any vector's Rayleigh quotient.
    bound = np.full(LANES, floor * max(diagonal.max(), 1 / size))
    values = _bisect(diagonal, off, min(count, int(_count_above(diagonal, off, bound)[0])))
    values = values[values > floor * values[0]]
    count = len(values)
    vectors = _tridiagonal_vectors(diagonal, off, values)
    _reflect_back(matrix, vectors)
    return values * trace, vectors, bool(np.all(values[:-1] - values[1:] > _DISTINCT))


@kernel
def _padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@kernel
def _tridiagonalise(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the diagonal and sub-diagonal; row i of `matrix` becomes reflector I - v vᵀ.

    Only the lower triangle is read, with the whole of the blocks on its diagonal.
    """
    size, width = matrix.shape
    diagonal, off = np.empty(size), np.zeros(size)
    # Each step's update, A -= v wᵀ + w vᵀ, is applied during the next step's product w = A v.
    last_v, last_w, w = aligned_zeros(3, width, np.float64)
    for step in range(size - 1, -1, -1):
        v = matrix[step]
        for j in range(step + 1):
            v[j] -= last_v[step] * last_w[j] + last_w[step] * last_v[j]
        diagonal[step] = v[step]
        v[step:] = 0
        off[step] = _make_reflector(v[:step])
        for i in range(step):
            v_i, w_i, here, block, dot = last_v[i], last_w[i], v[i], i - i % LANES, zeros(w)
            for j in range(0, block + 1, LANES):
                row = load(matrix, i * width + j) - v_i * load(last_w, j) - w_i * load(last_v, j)
                store(matrix, i * width + j, row)
                dot += row * load(v, j)
                if j < block:
                    store(w, j, load(w, j) + here * row)
            w[i] = total(dot)
        along = 0.0
        for i in range(step):
            along += w[i] * v[i]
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
    # While lanes are free, three shifts per eigenvalue cost no more than one.
    cuts, rounds = (3, _BISECTIONS // 2) if count <= 2 * LANES else (1, _BISECTIONS)
    values, step, shifts = np.full(count, 0.51), 0.51, np.zeros(_padded(cuts * count))
    for _ in range(rounds):
        step /= cuts + 1
        for rank, cut in np.ndindex(count, cuts):
            shifts[rank * cuts + cut] = values[rank] + step * (2 * cut + 1 - cuts)
        above = _count_above(diagonal, off, shifts)
        for rank, cut in np.ndindex(count, cuts):
            values[rank] += step if above[rank * cuts + cut] > rank else -step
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
    vectors = aligned_zeros(count, _padded(size), np.float64)
    for mode in range(count):
        twist, least = 0, np.inf
        for i in range(size):
            mismatch = abs(down[i + 1, mode] + up[i, mode] - diagonal[i] + values[mode])
            if mismatch < least:
                twist, least = i, mismatch
        vector = vectors[mode]
        vector[twist] = 1
        for i in range(twist - 1, -1, -1):
            vector[i] = -off[i + 1] / down[i + 1, mode] * vector[i + 1]
        for i in range(twist + 1, size):
            vector[i] = -off[i] / up[i, mode] * vector[i - 1]
        vector *= 1 / math.sqrt(np.sum(vector * vector))
    return vectors


@kernel
def _reflect_back(reflectors: np.ndarray, vectors: np.ndarray) -> None:
    width = vectors.shape[1]
    for step in range(1, len(reflectors)):
        v = reflectors[step]
        for start in range(0, vectors.size, width):
            dot = zeros(v)
            for j in range(0, step, LANES):
                dot += load(v, j) * load(vectors, start + j)
            along = total(dot)
            for j in range(0, step, LANES):
                store(vectors, start + j, load(vectors, start + j) - along * load(v, j))
