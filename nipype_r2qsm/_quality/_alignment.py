"""How far a user's mask or labels lie from the scan's anatomy, in mm of an adult."""

from __future__ import annotations

import numpy as np
from scipy import fft

from .._core import adult_voxel, fill_holes

# In mm: masks are compared on voxels of about this size, for shifts up to this far along each axis.
_COARSE_VOXEL = 2.0
_REACH = 30.0
# Two masks are of one brain if they can overlap by this Dice coefficient.
_SAME_BRAIN = 0.8
# A shift counts if it raises that coefficient by this much. Masks from two tools differ as much at their best.
_LEAST_GAIN = 0.01


def mean_displacement(pose: np.ndarray, points: np.ndarray) -> float:
    """Return the mean distance by which a 4×4 matrix moves (point, 3)."""
    moved = points @ pose[:3, :3].T + pose[:3, 3]
    return float(np.linalg.norm(moved - points, axis=1).mean())


def offset_between(brain: np.ndarray, other: np.ndarray, affine: np.ndarray) -> float | None:
    """Return the length of the shift that lays ``other`` best on the brain; or None, if it is no whole brain."""
    voxel = adult_voxel(brain, affine)
    strides = np.maximum(1, np.round(_COARSE_VOXEL / voxel)).astype(int)
    sparse = tuple(slice(None, None, stride) for stride in strides)
    voxel = voxel * strides
    one = brain[sparse].astype(np.float32)
    two = fill_holes(other[sparse]).astype(np.float32)

    reach = np.ceil(_REACH / voxel).astype(int)
    shape = [fft.next_fast_len(int(length), real=True) for length in one.shape + reach]
    overlaps = fft.irfftn(fft.rfftn(one, shape) * fft.rfftn(two, shape).conj(), shape)
    shifts = [np.arange(-steps, steps + 1) for steps in reach]
    dice = 2 * overlaps[np.ix_(*shifts)] / (one.sum() + two.sum())

    if dice.max() < _SAME_BRAIN:
        return None
    if dice.max() - dice[tuple(reach)] < _LEAST_GAIN:
        return 0.0
    best = np.array(np.unravel_index(dice.argmax(), dice.shape)) - reach
    return float(np.linalg.norm(best * voxel))
