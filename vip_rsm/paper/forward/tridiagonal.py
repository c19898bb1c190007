"""The leading eigenpairs of a tridiagonal matrix of unit trace, a mode in each lane."""

import numpy as np

from ...core.compiled import kernel
from ...core.lanes import DOUBLES as LANES
from ...core.lanes import aligned_zeros, if_less, if_opposite, load, store, total, zeros
from .householder import TINY, padded

_BISECTIONS, _TRISECTIONS = 52, 33
_RESCALED = 8  # rows between two rescalings of the minors, which would otherwise underflow


@kernel
def count_above(
    diagonal: np.ndarray, couplings: np.ndarray, shift0: np.ndarray, shift1: np.ndarray
) -> tuple:
    """Count the eigenvalues above two registers of shifts, by the signs of the leading minors.

    `couplings` are the squares of the sub-diagonal, and never 0.
    """
    zero = zeros(diagonal)
    one, count0, count1 = 1.0 + zero, zero, zero
    before0, before1 = one, one
    for first in range(0, len(diagonal), _RESCALED):
        minor0, minor1 = one, one
        for row in range(first, min(first + _RESCALED, len(diagonal))):
            entry, coupling = diagonal[np.uint32(row)], couplings[np.uint32(row)]
            before0, minor0 = minor0, (entry - shift0) * minor0 - coupling * before0
            before1, minor1 = minor1, (entry - shift1) * minor1 - coupling * before1
            count0 = if_opposite(before0, minor0, count0, count0 + one)
            count1 = if_opposite(before1, minor1, count1, count1 + one)
        before0, before1 = before0 / (1e-300 + minor0), before1 / (1e-300 + minor1)
    return count0, count1


@kernel
def leading_values(diagonal: np.ndarray, off: np.ndarray, count: int, floor: float) -> np.ndarray:
    """Return up to `count` of the largest eigenvalues that are above `floor` × the largest."""
    couplings, zero, highest = np.empty(len(off)), zeros(off), 0.0
    for i in range(len(off)):
        couplings[i], highest = off[i] * off[i] + TINY**2, max(highest, diagonal[i])
    # No eigenvalue under this is wanted: the largest is at least any vector's Rayleigh quotient.
    bound = floor * highest + zero
    count = min(count, round(total(count_above(diagonal, couplings, bound, bound)[0]) / LANES))
    ranks, values = np.empty(count + 2 * LANES), np.empty(count + 2 * LANES)
    for i in range(len(ranks)):
        ranks[i] = i + 0.5
    for first in range(0, count, 2 * LANES):
        rank0, rank1 = load(ranks, first), load(ranks, first + LANES)
        value0 = value1 = step = 0.51 + zero
        if count - first > LANES:
            for _ in range(_BISECTIONS):
                above0, above1 = count_above(diagonal, couplings, value0, value1)
                step = 0.5 * step
                value0 = if_less(rank0, above0, value0 + step, value0 - step)
                value1 = if_less(rank1, above1, value1 + step, value1 - step)
        else:  # the spare register cuts each interval in three
            for _ in range(_TRISECTIONS):
                step = (1 / 3) * step
                lower, upper = count_above(diagonal, couplings, value0 - step, value0 + step)
                move = if_less(rank0, upper, step, if_less(rank0, lower, zero, zero - step))
                value0 += 2.0 * move
        store(values, first, value0)
        store(values, first + LANES, value1)
    while count and not values[count - 1] > floor * values[0]:
        count -= 1
    return values[:count]


@kernel
def twisted_vectors(diagonal: np.ndarray, off: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the eigenvectors, not normalised, as (group of modes, row, mode).

    The matrix is factorised from both ends, and each vector grown from where the two agree best.
    """
    size, zero = len(diagonal), zeros(diagonal)
    groups, one = padded(len(values)) // LANES, 1.0 + zero
    vectors = aligned_zeros(groups * padded(size), LANES, np.float64)
    # Of each row: an entry of the vector over the next one, and over the one before.
    to_next, to_last = aligned_zeros(2, size * LANES, np.float64)
    shifts, below = np.empty(groups * LANES), np.zeros(size)
    for i in range(len(shifts)):
        shifts[i] = values[min(i, len(values) - 1)]
    for i in range(1, size):
        below[i - 1] = off[i]
    for group in range(groups):
        shift, down, up = load(shifts, group * LANES), zero, zero
        for i in range(size):
            j = size - 1 - i
            down = -below[i] / (TINY + (diagonal[i] - shift + off[i] * down))
            up = -off[j] / (TINY + (diagonal[j] - shift + below[j] * up))
            store(to_next, i * LANES, down)
            store(to_last, j * LANES, up)
        twist, least, down = zero, np.inf + zero, zero
        for i in range(size):
            up = load(to_last, min(i + 1, size - 1) * LANES)
            mismatch = diagonal[i] - shift + off[i] * down + below[i] * up
            mismatch, down = mismatch * mismatch, load(to_next, i * LANES)
            twist = if_less(mismatch, least, float(i) + zero, twist)
            least = if_less(mismatch, least, mismatch, least)
        first, entry = group * padded(size) * LANES, zero
        for i in range(size - 1, -1, -1):
            entry = if_less(float(i) + zero, twist, load(to_next, i * LANES) * entry, one)
            store(vectors, first + i * LANES, entry)
        for i in range(size):
            grown, upper = load(to_last, i * LANES) * entry, load(vectors, first + i * LANES)
            entry = if_less(twist, float(i) + zero, grown, upper)
            store(vectors, first + i * LANES, entry)
    return vectors.reshape(groups, -1, LANES)
