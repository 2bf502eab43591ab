"""Graphs and chains: `python -m benchmarks.graphs [intel] [manhattan] [smoother]`.

The peer is Levenberg–Marquardt on SciPy's `spsolve`, with J written by hand. Times are CPU seconds.
"""

import sys
import time

import jax
import numpy as np

import jaxlsq
from tests.problems import graphs


def pose_graph(name):
    poses, edges = graphs.read_g2o(name)
    whole = lambda x: np.vstack([poses[:1], x.reshape(-1, 3)])
    ours = lambda: jaxlsq.least_squares(
        graphs.edge_errors, poses, edges, fixed=graphs.first_pose(poses)
    )
    theirs = lambda: graphs.levenberg_marquardt(
        lambda x: graphs.edge_errors(whole(x), *edges, np).ravel(),
        lambda x: graphs.edge_jacobian(whole(x), *edges)[:, 3:],
        poses[1:].ravel(),
    )
    return ours, theirs


def smoother(size=20_000, stiffness=1e4):
    y = graphs.noisy_wave(size)
    ours = lambda: jaxlsq.least_squares(graphs.smoother, np.zeros(size), (y, stiffness))
    theirs = lambda: graphs.levenberg_marquardt(
        lambda x: np.concatenate([x - y, stiffness * np.diff(x, 2)]),
        lambda x: graphs.smoother_jacobian(size, stiffness),
        np.zeros(size),
    )
    return ours, theirs


def timed(fit):
    begin = time.process_time()
    result = fit()
    return time.process_time() - begin, result


def compare(name):
    ours, theirs = smoother() if name == "smoother" else pose_graph(name)
    (first, solution), (_, (_, cost, steps)) = timed(ours), timed(theirs)
    warm, peer = (min(timed(fit)[0] for _ in range(3)) for fit in (ours, theirs))
    status = jaxlsq.Status(int(solution.status)).name
    print(
        f"{name}: {status} at {float(solution.cost):.9g} in {int(solution.iterations)} steps, "
        f"{warm:.3f} s warm ({first:.1f} s at first)\n"
        f"  peer: {cost:.9g} in {steps} steps, {peer:.3f} s; our time is {warm / peer:.2f} of it"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ["intel", "manhattan", "smoother"]:
        compare(name)
