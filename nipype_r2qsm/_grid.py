"""Facts about a voxel grid, and morphology measured in millimetres."""

from __future__ import annotations

import numpy as np
from scipy import ndimage


def voxel_size(affine: np.ndarray) -> np.ndarray:
    return np.linalg.norm(affine[:3, :3], axis=0)


def b0_direction(affine: np.ndarray) -> np.ndarray:
    """Return the main field's direction, the scanner's z, in voxel axes."""
    direction = affine[2, :3] / voxel_size(affine)
    return direction / np.linalg.norm(direction)


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    found = [np.flatnonzero(mask.any(axes)) for axes in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(int(index[0]), int(index[-1]) + 1) if index.size else slice(0, 1) for index in found)


def largest_part(mask: np.ndarray) -> np.ndarray:
    labels, count = ndimage.label(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else mask


def fill_holes(mask: np.ndarray) -> np.ndarray:
    """Return ``mask`` with every enclosed gap filled. A single slice counts as a plane."""
    pad = [(int(n > 1),) * 2 for n in mask.shape]
    labels = ndimage.label(np.pad(~mask, pad, constant_values=True))[0]
    return (labels != labels.flat[0])[tuple(slice(p, p + n) for (p, _), n in zip(pad, mask.shape, strict=True))]


def interior(mask: np.ndarray) -> np.ndarray:
    """Return the voxels whose six neighbours are all in ``mask``."""
    padded, inner = np.pad(mask, 1), mask.copy()
    for axis in range(3):
        for start in (0, 2):
            inner &= padded[tuple(slice(s := start if a == axis else 1, s + n) for a, n in enumerate(mask.shape))]
    return inner


def distance_to(mask: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    """Return each voxel's distance in mm from the nearest voxel of ``mask``."""
    return ndimage.distance_transform_edt(~mask, sampling=voxel) if mask.any() else np.full(mask.shape, np.inf)
