"""The size of an object against an adult's, by which every length in the numerics is scaled.

χ has no length scale, so a mouse's head must give the map that a human head of its shape would.
"""

from __future__ import annotations

import numpy as np

from . import _quantiles
from ._grid import bounding_box, voxel_size

# In mm: the middle one of the three sides of an adult's brain, and of a head. A thin slab has the same.
ADULT_BRAIN = 145.0
ADULT_HEAD = 180.0
# People and their scans lie within this factor of those, and all get the same lengths.
_HUMAN_RANGE = 1.5
# An object that fills this fraction of its grid is cut from a larger one, whose size cannot be known.
_FILLS_GRID = 0.85
# A quantile is taken from about this many voxels.
_SAMPLE = 500_000


def scale_of_sides(sides: np.ndarray, adult: float) -> float:
    scale = float(np.median(sides)) / adult
    return 1.0 if 1 / _HUMAN_RANGE < scale < _HUMAN_RANGE else scale


def scale_of(mask: np.ndarray, affine: np.ndarray, adult: float = ADULT_BRAIN) -> float:
    """Return the object's size over an adult's: 1 for people, and about 0.06 for a mouse."""
    if not mask.any() or mask.mean() > _FILLS_GRID:
        return 1.0
    voxels = np.array([cut.stop - cut.start for cut in bounding_box(mask)])
    return scale_of_sides(voxels * voxel_size(affine), adult)


def adult_voxel(mask: np.ndarray, affine: np.ndarray, adult: float = ADULT_BRAIN) -> np.ndarray:
    """Return the voxel size in mm that the scan would have if its object were an adult's size."""
    return voxel_size(affine) / scale_of(mask, affine, adult)


def bright_level(magnitude: np.ndarray, quantile: float = 0.98) -> float:
    """Return the level of a finite image's bright tissue, which a few voxels of fat or flow do not raise."""
    odd_stride = (magnitude.size // _SAMPLE) | 1
    return _quantiles.quantile(magnitude.ravel()[::odd_stride], quantile)


def bright_part(magnitude: np.ndarray, fraction: float = 0.3, quantile: float = 0.98) -> np.ndarray:
    """Return where a finite image is above a ``fraction`` of its bright level: the tissue, for a stage with no mask."""
    return magnitude > fraction * bright_level(magnitude, quantile)
