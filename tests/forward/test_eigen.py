import numpy as np
import pytest

from vip_rsm.paper.forward.eigen import leading_eigenpairs


def assert_equals_lapack(gram, rows, count, floor=1e-13):
    (values,), (vectors,) = leading_eigenpairs(
        gram, np.isin([range(len(gram))], rows), count, floor
    )
    block = gram[np.ix_(rows, rows)]
    expected = np.linalg.eigvalsh(block)[::-1]
    expected = expected[expected > floor * expected[0]][:count]
    np.testing.assert_allclose(values, expected, atol=1e-13 * expected[0], rtol=0)
    inside = vectors[:, rows]
    np.testing.assert_allclose(inside @ block, values[:, None] * inside, atol=1e-12 * expected[0])
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(values)), atol=1e-5)


@pytest.mark.parametrize("size", [1, 2, 3, 7, 8, 9, 16, 33, 70])
@pytest.mark.parametrize("count", [1, 5, 99])
def test_graded_spectra_of_any_size(rng, size, count):
    frames = np.geomspace(1, 1e-3, size + 4)[:, None] * rng.normal(size=(size + 4, 200))
    frames = np.linalg.qr(rng.normal(size=(size + 4,) * 2)).Q @ frames
    assert_equals_lapack(frames @ frames.T, np.sort(rng.permutation(size + 4)[:size]), count)


def test_floor_drops_small_modes(rng):
    frames = np.geomspace(1, 1e-4, 30)[:, None] * rng.normal(size=(30, 200))
    assert_equals_lapack(frames @ frames.T, np.arange(30), 30, floor=1e-4)


@pytest.mark.parametrize(
    "gram",
    [np.eye(6), np.ones((6, 6)), np.diag([3.0, 1, 3, 2, 0, 2]), np.diag([1.0, 2, 4, 8, 16, 32])],
)
def test_degenerate_and_diagonal_matrices(gram):
    assert_equals_lapack(gram, np.arange(6), 4)


def test_zero_matrix_has_no_modes():
    values, vectors = leading_eigenpairs(np.zeros((4, 4)), np.ones((1, 4), bool), 2)
    assert not values.any() and not vectors.any()


def test_libraries_that_repeat_or_are_empty_do_not_disturb_each_other(rng):
    frames = rng.normal(size=(12, 40))
    gram, blocks = frames @ frames.T, rng.random((8, 12)) < 0.5
    blocks[[2, 5]], blocks[4] = blocks[1], False
    values, vectors = leading_eigenpairs(gram, blocks, 99)
    assert not values[4].any()
    for own, modes, rows in zip(values, vectors, blocks, strict=True):
        np.testing.assert_allclose(modes.T * own @ modes, gram * np.outer(rows, rows), atol=1e-9)
