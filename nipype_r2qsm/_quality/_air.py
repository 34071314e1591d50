"""The field of the air around a head, which shows the phase's sign whatever the tissue holds."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from .._core import adult_voxel, deep_part, fill_holes, finite, median
from ..qsm import dipole_field

# In mm of an adult. The field is compared on voxels of about the first size, and deeper than the second.
_VOXEL = 4.0
_RIM = 3.0
# The head is what has this fraction of the tissue's signal, closed over this many voxels so that it holds the skull.
_HEAD_LEVEL = 0.25
_SKULL = 2
_LEAST_VOXELS = 500
# As a fraction of air's susceptibility. An object of a simple shape has no field beyond the shims'.
_LEAST_FIELD = 0.005


def correlation_with_air(field: np.ndarray, magnitude: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> float:
    """Correlate a total field with that of the air around the object, beyond what second-order shims can change.

    Air is paramagnetic against tissue. Living heads give about 0.5. The affine's z is B0.
    """
    strides = np.maximum(1, np.round(_VOXEL / adult_voxel(mask, affine))).astype(int)
    coarse = tuple(slice(None, None, stride) for stride in strides)
    affine = affine @ np.diag([*strides, 1])
    mask = mask[coarse]
    magnitude = finite(magnitude[coarse])
    deep = deep_part(mask, _RIM / adult_voxel(mask, affine)) if mask.any() else mask
    if deep.sum() < _LEAST_VOXELS:
        return 0.0

    # The head goes on beyond the field of view.
    margin = 3 * _SKULL
    head = np.pad(mask | (magnitude > _HEAD_LEVEL * median(magnitude[mask])), margin, "edge")
    head = fill_holes(ndimage.binary_erosion(ndimage.binary_dilation(head, iterations=_SKULL), iterations=_SKULL))
    of_air = -dipole_field(head.astype(np.float32), affine)[margin:-margin, margin:-margin, margin:-margin]

    x, y, z = (np.argwhere(deep) / deep.shape).T
    shims = np.stack([one * other for one, other in combinations_with_replacement((np.ones_like(x), x, y, z), 2)], 1)
    pair = np.stack([of_air[deep], finite(field[coarse])[deep]], 1)
    expected, measured = (pair - shims @ np.linalg.lstsq(shims, pair, rcond=None)[0]).T
    if expected.std() < _LEAST_FIELD or not measured.std():
        return 0.0
    return float(np.corrcoef(expected, measured)[0, 1])
