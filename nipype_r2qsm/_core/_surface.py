"""The layers under a mask's surface. Where the mask is cut by a face of the grid, it has no surface."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ._distance import distance_to
from ._grid import bounding_box, box_blur, interior
from ._threads import each

# In mm. Values are averaged over this width before they are carried outwards, and are carried no further than this.
_AVERAGED_WIDTH = 9.0
_LONGEST_CARRY = 18.0


def box_around(mask: np.ndarray, margins: np.ndarray | int = 1) -> tuple[slice, ...]:
    """Return the smallest box that holds the mask and a margin of so many voxels: by default, its surface's outside."""
    cuts = zip(bounding_box(mask), np.broadcast_to(margins, 3).tolist(), strict=True)
    return tuple(slice(max(0, cut.start - margin), cut.stop + margin) for cut, margin in cuts)


def under_surface(mask: np.ndarray, depth: float, voxel: np.ndarray) -> np.ndarray:
    """Return the mask less its outer ``depth`` mm, and less its outermost voxels at least."""
    is_deep = distance_to(~mask, voxel, 1.01 * depth) > 1.001 * depth
    return is_deep & interior(np.pad(mask, 1, constant_values=True))[1:-1, 1:-1, 1:-1]


def exposed(voxels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return those of the voxels that reach the mask's outside through one another."""
    labels, count = ndimage.label(voxels | ~mask)
    reaches_outside = np.zeros(count + 1, bool)
    reaches_outside[labels[~mask]] = True
    return voxels & reaches_outside[labels]


def carried_outwards(
    volumes: Sequence[np.ndarray], inner: np.ndarray, mask: np.ndarray, voxel: np.ndarray
) -> list[np.ndarray]:
    """Return each volume's local mean in ``inner``, carried on through the mask. It is NaN where it does not reach."""
    widths = tuple(2 * np.ceil(_AVERAGED_WIDTH / 2 / voxel - 0.5).clip(1).astype(int) + 1)
    mass, *sums = each(lambda volume: box_blur(volume * inner, widths), [np.float32(1), *volumes])
    known = mask & (mass > 0.5 / np.prod(widths))
    means = [np.divide(total, mass, out=np.zeros_like(total), where=known) for total in sums]

    for _ in range(round(_LONGEST_CARRY / voxel.mean())):
        mass = box_blur(known, 3)
        reached = mask & ~known & (mass > 0)
        if not reached.any():
            break
        for mean in means:
            mean[reached] = box_blur(mean, 3)[reached] / mass[reached]
        known |= reached
    return [np.where(known, mean, np.float32(np.nan)) for mean in means]
