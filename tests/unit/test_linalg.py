"""The small solvers against NumPy, on each side of the sizes at which they change form."""

import jax
import numpy as np
import pytest

from jaxlsq._linalg.dense import solve_positive


@pytest.mark.parametrize("size", [1, 2, 6, 7, 15, 16])
def test_solve_positive(size):
    rng, solve = np.random.default_rng(size), jax.jit(solve_positive)
    root, right = rng.normal(size=(2 * size, size)), rng.normal(size=size)
    matrix = root.T @ root
    solution, share = solve(matrix, right)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), rtol=1e-10)
    pivots = np.diag(np.linalg.cholesky(matrix)) ** 2
    np.testing.assert_allclose(share, np.min(pivots / np.diag(matrix)))
    indefinite = matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(size)
    assert solve(indefinite, right)[1] == 0


def test_a_pivot_too_large_to_invert_is_reported():
    huge = np.full((1, 1), 2e38, np.float32)
    solution, share = jax.jit(solve_positive)(huge, huge[0])
    assert share == 0 or solution == 1
