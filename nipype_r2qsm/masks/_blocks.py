"""A coarse grid, on which the brain's shape is found."""

from __future__ import annotations

from functools import reduce

import numpy as np

#: In mm.
COARSE_VOXEL = 2.4


class Blocks:
    """A coarse grid: blocks of ``factors`` voxels, which measure ``voxel`` mm."""

    def __init__(self, shape: tuple[int, ...], fine_voxel: np.ndarray, millimetres: float) -> None:
        self._shape = shape
        wanted = np.round(millimetres / fine_voxel)
        self.factors = np.maximum(1, np.minimum(wanted, np.array(shape) // 8)).astype(int)
        self.voxel = fine_voxel * self.factors

    def shrink(self, volume: np.ndarray) -> np.ndarray:
        """Return the blocks' means."""
        for axis, factor in enumerate(self.factors):
            if factor > 1:
                starts = np.arange(0, volume.shape[axis], factor)
                members = [volume.take(starts + offset, axis, mode="clip") for offset in range(factor)]
                volume = reduce(np.add, members) / np.float32(factor)
        return volume

    def enlarge(self, volume: np.ndarray) -> np.ndarray:
        """Interpolate the blocks' values back, linearly. The last axis is the slowest to enlarge, so it comes first."""
        for axis in (2, 1, 0):
            factor = self.factors[axis]
            if factor > 1:
                position = (np.arange(self._shape[axis]) - (factor - 1) / 2) / factor
                position = position.clip(0, volume.shape[axis] - 1)
                below = position.astype(int)
                other_axes = [other for other in range(3) if other != axis]
                fraction = np.expand_dims((position - below).astype(np.float32), other_axes)
                volume = (
                    volume.take(below, axis) * (1 - fraction) + volume.take(below + 1, axis, mode="clip") * fraction
                )
        return volume
