"""Bundle adjustment: thousands of parameters from one plain residual function.

    python examples/bundle_adjustment.py problem-49-7776-pre.txt.bz2

The file is in the format of "Bundle Adjustment in the Large" (Agarwal, Snavely, Seitz and
Szeliski, 2010), plain or compressed with bzip2.
"""

import argparse
import bz2

import jax
import jax.numpy as jnp
import numpy as np

import jaxlsq


def read_bal(path):
    """The starting parameters, and (camera, point, pixel) for each observation."""
    with (bz2.open if str(path).endswith(".bz2") else open)(path, "rb") as file:
        numbers = np.array(file.read().split(), float)
    cameras, points, seen = numbers[:3].astype(int) if len(numbers) >= 3 else (0, 0, 0)
    if len(numbers) != 3 + 4 * seen + 9 * cameras + 3 * points or not seen:
        raise ValueError(f"{path} is not a BAL file: its length does not match its first line.")
    table, start = np.split(numbers[3:], [4 * seen])
    table = table.reshape(seen, 4)
    start = {
        "cameras": start[: 9 * cameras].reshape(-1, 9),
        "points": start[9 * cameras :].reshape(-1, 3),
    }
    return start, (table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2:])


def reprojection_error(p, camera_index, point_index, pixels, xp=jnp):
    camera, point = p["cameras"][camera_index], p["points"][point_index]
    # Rodrigues' formula. The tiny term keeps the derivative finite at zero rotation.
    angle = xp.sqrt(xp.sum(camera[:, :3] ** 2, axis=1, keepdims=True) + 1e-30)
    axis, cos, sin = camera[:, :3] / angle, xp.cos(angle), xp.sin(angle)
    along = xp.sum(axis * point, axis=1, keepdims=True) * axis
    local = cos * (point - along) + sin * xp.cross(axis, point) + along + camera[:, 3:6]
    image = -local[:, :2] / local[:, 2:]
    squared = xp.sum(image**2, axis=1, keepdims=True)
    focal, k1, k2 = camera[:, 6:7], camera[:, 7:8], camera[:, 8:9]
    return focal * (1 + k1 * squared + k2 * squared**2) * image - pixels


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--max-iterations", type=int)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    start, observations = read_bal(options.path)
    print(f"{len(start['cameras'])} cameras, {len(start['points'])} points")
    solution = jaxlsq.least_squares(
        reprojection_error, start, observations, max_iterations=options.max_iterations, verbose=True
    )
    print(solution.message)
    print(
        f"cost {solution.cost:.6e}, RMS error {np.sqrt(solution.cost / len(observations[0])):.3f} "
        "pixels"
    )
