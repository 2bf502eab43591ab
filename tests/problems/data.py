"""Reference data, which is kept outside the repository.

JAXLSQ_DATA names the folder that holds the data sets (default: ``../shared/data`` from the
project root). A test whose data is absent is skipped, or fails if JAXLSQ_REQUIRE_DATA=1.
"""

import os
from pathlib import Path

import numpy as np
import pytest

_DEFAULT_ROOT = Path(__file__).resolve().parents[2].parent / "shared" / "data"


def data_folder(name: str) -> Path:
    """The folder of one data set. Skips the calling test where it is absent."""
    folder = Path(os.environ.get("JAXLSQ_DATA") or _DEFAULT_ROOT) / name
    if not folder.is_dir():
        reason = f"data set {name!r} is not at {folder}; set JAXLSQ_DATA to the folder holding it"
        if os.environ.get("JAXLSQ_REQUIRE_DATA") == "1":
            raise FileNotFoundError(reason)
        pytest.skip(reason)
    return folder


def read_table(path: Path) -> np.ndarray:
    """A CSV file with a header row, as a structured array with inferred column types."""
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def small_table(name: str) -> np.ndarray:
    """``small/<name>.csv`` as a structured array. Every numeric column is float64."""
    table = read_table(data_folder("small") / f"{name}.csv")
    return table.astype(
        [(c, float if table.dtype[c].kind == "i" else table.dtype[c]) for c in table.dtype.names]
    )


def nist_circle(i: int) -> tuple[np.ndarray, np.ndarray, tuple[float, float, float]]:
    """NIST's circle number ``i`` (1 to 30) as ``(x, y, (radius, centre_x, centre_y))``."""
    folder = data_folder("nist-circle")
    points = np.loadtxt(folder / f"cir2d{i}.ds", skiprows=1)
    fit = np.loadtxt(folder / f"cir2d{i}.fit")
    centre, normal, diameter = fit[:3], fit[3:6], fit[6]
    # The points are in 3-D, in a plane normal to one of the axes.
    u, v = np.delete(np.arange(3), np.argmax(np.abs(normal)))
    return points[:, u], points[:, v], (float(diameter / 2), float(centre[u]), float(centre[v]))
