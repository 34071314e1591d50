"""Distances on a voxel grid."""

from __future__ import annotations

from functools import partial

import numpy as np

from ._compiled import bare_kernel
from ._threads import in_pieces


def distance_to(mask: np.ndarray, voxel: np.ndarray, reach: float) -> np.ndarray:
    """Return each voxel's distance in mm from the nearest voxel of ``mask``, or ``reach`` where that is less.

    Within the reach it equals SciPy's ``distance_transform_edt``, which would take half of the brain mask's time.
    """
    squares = np.where(mask, np.float32(0), np.float32(reach**2))
    # A squared distance is a sum over the axes, so they are taken in turn, each as the first.
    for size in voxel.tolist():
        planes = np.ascontiguousarray(squares).reshape(len(squares), -1)
        nearest = planes.copy()
        in_pieces(partial(_nearest_plane, planes, size, int(reach / size), nearest), len(planes), 4)
        squares = np.moveaxis(nearest.reshape(squares.shape), 0, -1)
    return np.sqrt(squares, order="C")


@bare_kernel
def _nearest_plane(planes: np.ndarray, size: float, steps: int, out: np.ndarray, start: int, stop: int) -> None:
    """Lower ``out`` to any plane within ``steps``, plus the square of the way to it."""
    for here in range(start, stop):
        least = out[here]
        for there in range(max(here - steps, 0), min(here + steps + 1, len(planes))):
            other = planes[there]
            way = np.float32(((there - here) * size) ** 2)
            for i in range(least.size):
                further = other[i] + way
                least[i] = further if further < least[i] else least[i]  # min() would not be vectorised
