"""Problems whose unknowns form a graph or a chain, and a peer for them with J written by hand."""

import gzip

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tests.problems.data import data_folder


def read_g2o(name):
    """The starting poses, and for the edges their ends, measurements and weights."""
    with gzip.open(data_folder("pose-graphs") / f"{name}.g2o.gz", "rt") as file:
        lines = [line.split() for line in file if line.strip()]
    table = lambda kind: np.array([line[1:] for line in lines if line[0] == kind], float)
    vertices, edges = table("VERTEX_SE2"), table("EDGE_SE2")
    ends, measured = edges[:, :2].astype(int), edges[:, 2:5]
    information = edges[:, 5:][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    poses = vertices[:, 1:] if len(vertices) else chained(ends, measured)
    return poses, (ends, measured, np.linalg.cholesky(information).transpose(0, 2, 1))


def chained(ends, measured):
    poses = np.zeros((ends.max() + 1, 3))
    for (i, j), step in sorted(zip(ends.tolist(), measured.tolist(), strict=True)):
        if j == i + 1:
            poses[j] = poses[i] + [*turned(step[0], step[1], -poses[i, 2], np), step[2]]
    return poses


def turned(x, y, angle, xp):
    """A vector as seen from a frame at this angle."""
    cos, sin = xp.cos(angle), xp.sin(angle)
    return cos * x + sin * y, cos * y - sin * x


def edge_errors(poses, ends, measured, weights, xp=jnp):
    first, second = poses[ends[:, 0]], poses[ends[:, 1]]
    apart = second - first
    x, y = turned(apart[:, 0], apart[:, 1], first[:, 2], xp)
    x, y = turned(x - measured[:, 0], y - measured[:, 1], measured[:, 2], xp)
    angle = (apart[:, 2] - measured[:, 2] + np.pi) % (2 * np.pi) - np.pi
    return xp.einsum("eij,ej->ei", weights, xp.stack([x, y, angle], axis=1))


def first_pose(poses):
    return np.broadcast_to(np.arange(len(poses))[:, None] == 0, poses.shape)


def edge_jacobian(poses, ends, measured, weights):
    first, apart = poses[ends[:, 0]], poses[ends[:, 1]] - poses[ends[:, 0]]
    angle = first[:, 2] + measured[:, 2]
    x, y = turned(apart[:, 0], apart[:, 1], angle, np)
    cos, sin, zero, one = np.cos(angle), np.sin(angle), 0 * x, 0 * x + 1
    blocks = [
        [-cos, -sin, y, cos, sin, zero],
        [sin, -cos, -x, -sin, cos, zero],
        [zero, zero, -one, zero, zero, one],
    ]
    values = weights @ np.array(blocks).transpose(2, 0, 1)
    columns = (3 * ends[:, :, None] + np.arange(3)).reshape(-1, 6).repeat(3, axis=0)
    return sparse.csr_array((values.ravel(), columns.ravel(), np.arange(0, values.size + 1, 6)))


def smoother(x, y, stiffness):
    return x - y, stiffness * jnp.diff(x, 2)


def smoother_jacobian(size, stiffness):
    bending = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
    return sparse.vstack([sparse.eye_array(size), stiffness * bending], format="csr")


def noisy_wave(size):
    return np.sin(np.linspace(0, 9, size)) + 0.1 * np.random.default_rng(0).normal(size=size)


def levenberg_marquardt(residuals, jacobian, x):
    """The textbook method on `spsolve`. It returns the answer, its cost and the steps taken."""
    values, damping = residuals(x), 1e-4
    for steps in range(1, 200):  # noqa: B007
        rows = jacobian(x)
        matrix = rows.T @ rows + damping * sparse.eye_array(len(x))
        step = spsolve(sparse.csc_array(matrix), -(rows.T @ values))
        trial = residuals(x + step)
        gain = 1 - (trial @ trial) / (values @ values)
        if gain > 0:
            x, values = x + step, trial
        damping *= 0.1 if gain > 0 else 10
        if abs(gain) < 1e-10:
            break
    return x, values @ values / 2, steps
