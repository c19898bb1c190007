"""A symmetric matrix to tridiagonal form, and that form's vectors back."""

import math

import numpy as np

from ...core.compiled import inlined, kernel
from ...core.lanes import DOUBLES as LANES
from ...core.lanes import aligned_zeros, if_less, load, store, total, zeros

TINY = 1e-30  # stands in for a zero pivot


@inlined
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@kernel
def tridiagonalise(matrix: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the diagonal and sub-diagonal; row i of `matrix` becomes reflector I - v vᵀ.

    The matrix is `padded` with zeros both ways. Only its lower triangle is read, with the whole of
    the blocks on its diagonal.
    """
    width = matrix.shape[1]
    diagonal, off = np.empty(size), np.zeros(size)
    # Each step's update, A -= x yᵀ + y xᵀ, is applied during the next step's product w = A v.
    x, y, v, w, ranks = aligned_zeros(5, width, np.float64)
    for j in range(width):
        ranks[j] = j
    zero = zeros(matrix)
    for step in range(size - 1, -1, -1):
        diagonal[step] = matrix[step, step] - 2 * x[step] * y[step]
        squares = zero
        for j in range(0, step + 1, LANES):
            part = load(matrix, step * width + j) - x[step] * load(y, j) - y[step] * load(x, j)
            part = if_less(load(ranks, j), float(step) + zero, part, zero)
            store(v, j, part)
            squares += part * part
        square, scale = total(squares), 0.0
        if square >= TINY**2:
            off[step] = -math.copysign(math.sqrt(square), v[step - 1])
            scale = 1 / math.sqrt(square - off[step] * v[step - 1])
            v[step - 1] -= off[step]
        for j in range(0, step + 1, LANES):
            store(v, j, scale * load(v, j))
            store(matrix, step * width + j, load(v, j))

        # Four rows at a time share their loads, and the last four may hold finished reflectors.
        for i in range(0, step, 4):
            block, dot0, dot1, dot2, dot3 = i - i % LANES, zero, zero, zero, zero
            live1, live2, live3 = i + 1 < step, i + 2 < step, i + 3 < step
            x0, x1, x2, x3 = x[i], x[i + 1] * live1, x[i + 2] * live2, x[i + 3] * live3
            y0, y1, y2, y3 = y[i], y[i + 1] * live1, y[i + 2] * live2, y[i + 3] * live3
            v0, v1, v2, v3 = v[i], v[i + 1], v[i + 2], v[i + 3]
            for j in range(0, block + 1, LANES):
                at, xj, yj, vj = i * width + j, load(x, j), load(y, j), load(v, j)
                row0 = load(matrix, at) - x0 * yj - y0 * xj
                row1 = load(matrix, at + width) - x1 * yj - y1 * xj
                row2 = load(matrix, at + 2 * width) - x2 * yj - y2 * xj
                row3 = load(matrix, at + 3 * width) - x3 * yj - y3 * xj
                store(matrix, at, row0)
                store(matrix, at + width, row1)
                store(matrix, at + 2 * width, row2)
                store(matrix, at + 3 * width, row3)
                dot0, dot1 = dot0 + row0 * vj, dot1 + row1 * vj
                dot2, dot3 = dot2 + row2 * vj, dot3 + row3 * vj
                if j < block:
                    store(w, j, load(w, j) + v0 * row0 + v1 * row1 + v2 * row2 + v3 * row3)
            w[i], w[i + 1], w[i + 2], w[i + 3] = total(dot0), total(dot1), total(dot2), total(dot3)

        along = zero
        for j in range(0, step, LANES):
            along += load(w, j) * load(v, j)
        half = total(along) / 2
        for j in range(0, step + 1, LANES):
            store(x, j, load(v, j))
            store(y, j, load(w, j) - half * load(v, j))
    return diagonal, off


@kernel
def reflect_back(reflectors: np.ndarray, size: int, vectors: np.ndarray) -> None:
    """Turn vectors of the tridiagonal form, as (group, row, lane), into the matrix's."""
    zero = zeros(vectors)
    for first in range(0, vectors.size, vectors[0].size):
        # Each reflection is applied while the overlap with the next one is summed.
        along = zero
        for step in range(1, size + 1):
            last, ahead = reflectors[step - 1], reflectors[min(step, size - 1)]
            dot0, dot1, dot2, dot3 = zero, zero, zero, zero
            for j in range(0, min(step, size - 1), 4):
                at = first + j * LANES
                z0 = load(vectors, at) - last[j] * along
                z1 = load(vectors, at + LANES) - last[j + 1] * along
                z2 = load(vectors, at + 2 * LANES) - last[j + 2] * along
                z3 = load(vectors, at + 3 * LANES) - last[j + 3] * along
                store(vectors, at, z0)
                store(vectors, at + LANES, z1)
                store(vectors, at + 2 * LANES, z2)
                store(vectors, at + 3 * LANES, z3)
                dot0, dot1 = dot0 + ahead[j] * z0, dot1 + ahead[j + 1] * z1
                dot2 += ahead[j + 2] * z2
                dot3 += ahead[j + 3] * z3
            along = (dot0 + dot1) + (dot2 + dot3)
