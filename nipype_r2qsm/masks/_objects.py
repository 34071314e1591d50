"""Whether a brain mask has been given something that is no head."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._core import b0_direction, distance_to, each, finite, median, voxel_size
from ._blocks import COARSE_VOXEL, Blocks
from ._levels import threshold_mask

# As fractions of the mask's volume: an inner part counts from the first, and a separate object from the second.
_LEAST_ENCLOSED = 0.005
_LEAST_NEIGHBOUR = 0.05
# Scalp and skull are thinner than the first, in mm, and a brain is under the second of a whole head.
_SCALP = 20.0
_NEARLY_ALL = 0.7
# Water keeps this fraction of the mask's signal at the last echo.
_LASTING = 0.6


def leaves_out_objects(magnitude: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> bool:
    """Say whether a brain mask leaves out bright parts that are no scalp or neck, such as a phantom's tubes.

    The ``affine`` is in an adult's mm.
    """
    blocks = Blocks(mask.shape, voxel_size(affine), COARSE_VOXEL)
    inside = blocks.shrink(mask.astype(np.float32)) > 0.5
    if not inside.any():
        return False
    first, last = each(lambda echo: blocks.shrink(finite(magnitude[echo])), (0, -1))
    bright = threshold_mask(first[None])

    # An object that the mask nearly fills has no face or neck, and no scalp is this thick.
    is_deep = distance_to(~np.pad(bright, 1), blocks.voxel, 1.2 * _SCALP)[1:-1, 1:-1, 1:-1] > _SCALP
    is_lasting = last > _LASTING * median(last[inside])
    lacks_inner_parts = (is_deep & is_lasting & ~inside).sum() > _LEAST_ENCLOSED * inside.sum()
    if lacks_inner_parts and inside.sum() > _NEARLY_ALL * bright.sum():
        return True
    return _has_neighbour(bright, inside, rise=b0_direction(affine) * blocks.voxel)


def _has_neighbour(bright: np.ndarray, mask: np.ndarray, rise: np.ndarray) -> bool:
    """Say whether a large, separate object stands beside the mask. A scalp lies around it, and a neck under it."""
    labels, _ = ndimage.label(bright)
    sizes = np.bincount(labels.ravel())
    sizes[labels[mask]] = 0
    sizes[0] = 0

    heights = np.argwhere(mask) @ rise
    centre = np.argwhere(mask).mean(0)
    for label in np.flatnonzero(sizes > _LEAST_NEIGHBOUR * mask.sum()):
        places = np.argwhere(labels == label)
        surrounds = (places.min(0) <= centre).all() and (centre <= places.max(0)).all()
        is_level = abs((places @ rise).mean() - heights.mean()) < heights.std()
        if is_level and not surrounds:
            return True
    return False
