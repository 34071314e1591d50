"""Distances on a voxel grid."""

from __future__ import annotations

from functools import partial

import numpy as np

from ._compiled import inlined, kernel
from ._grid import copy_rows
from ._threads import in_pieces


def distance_to(mask: np.ndarray, voxel: np.ndarray, reach: float) -> np.ndarray:
    """Return each voxel's distance in mm from the nearest voxel of ``mask``, or ``reach`` where that is less.

    Within the reach it equals SciPy's ``distance_transform_edt``, which would take most of the brain mask's time.
    """
    squares = np.multiply(mask == 0, np.float32(reach**2), order="C")
    steps = np.minimum(reach / voxel, np.array(mask.shape) - 1).astype(np.int64)
    least = np.empty_like(squares)
    in_pieces(partial(_squared_distances, squares, voxel.astype(float), steps, least), len(mask), 4)
    return np.sqrt(least, out=least)


@kernel
def _squared_distances(
    squares: np.ndarray, voxel: np.ndarray, steps: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """A squared distance is a sum over the axes, so the nearest voxel is sought along one axis after another.

    The plane is flat. Its rows are padded with infinity, so that no search along z reaches the next row.
    """
    _, ny, nz = squares.shape
    pitch = nz + steps[2]
    along_x = np.empty(ny * nz, np.float32)
    padded = np.full(ny * pitch, np.inf, np.float32)
    along_y = np.empty_like(padded)
    along_z = np.empty_like(padded)

    for x in range(start, stop):
        _search(along_x, squares.reshape(-1), x * ny * nz, ny * nz, steps[0], voxel[0])
        copy_rows(padded, pitch, along_x, nz, (ny, nz), np.float32(1))
        _search(along_y, padded, 0, pitch, steps[1], voxel[1])
        _search(along_z, along_y, 0, 1, steps[2], voxel[2])
        copy_rows(out[x].reshape(-1), nz, along_z, pitch, (ny, nz), np.float32(1))


@inlined
def _search(least: np.ndarray, squares: np.ndarray, first: int, stride: int, steps: int, step_mm: float) -> None:
    """Set ``least[i]`` to the least ``squares[first + i + step · stride] + (step · step_mm)²`` within ``steps``."""
    least[:] = np.inf
    for step in range(-steps, steps + 1):
        added = np.float32((step * step_mm) ** 2)
        offset = first + step * stride
        here = least[max(0, -offset) :]
        there = squares[max(0, offset) :]
        for i in range(min(here.size, there.size)):
            here[i] = np.fmin(here[i], there[i] + added)  # min() compiles to a masked store, four times as slow
