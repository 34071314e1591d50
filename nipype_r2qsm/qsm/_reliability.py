"""How far each voxel's field can be trusted: its noise, its weight, and the mask of the reliable ones."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._core import adult_voxel, bounding_box, box_blur, checks_units, deep_part, fill_holes, interior, median

# A voxel is unreliable when its field is this many times noisier than the median one.
_UNRELIABLE = 5.0
# From this many times, its phase is noise: the error is then multiples of 2π, far more than its weight allows for.
MEANINGLESS = 12.0
# No voxel weighs more than this many median ones, so that bright fat near a coil cannot rule a fit.
_MAX_WEIGHT = 2.0
# Unreliable gaps are closed up to this many mm of an adult to each side.
_CLOSING = 1.5
# The rim is cut, to this many mm of an adult, where the field is this many times rougher than is usual. Only the
# roughest fraction of the mask can be, since a quiet scan of a smooth object has next to no usual roughness.
_RIM_DEPTH = 4.0
_ROUGH = 7.0
_ROUGHEST_FRACTION = 0.04


def typical_sd(squares: np.ndarray) -> float:
    """Return the noise SD behind squared errors, from the mean of those that are not outliers."""
    return float(np.sqrt(squares[squares <= 20 * median(squares)].mean()))


def roughness(values: np.ndarray, precision: np.ndarray, inside: np.ndarray) -> float:
    """Return the noise SD that explains the Laplacian of a mask's values, where no echo is spare to measure it."""
    inner = interior(inside)[inside]
    if not inner.any():
        return 1.0
    volume = np.zeros(inside.shape, np.float32)
    volume[inside] = values
    squares = ndimage.laplace(volume)[inside] ** 2 * precision
    # The seven-point Laplacian multiplies white noise's variance by 6² + 6.
    return typical_sd(squares[inner] / 42)


def weights_from(field_sd: np.ndarray | None, mask: np.ndarray) -> np.ndarray:
    """Return each voxel's precision, with a median of 1 in the mask and 0 outside it."""
    if field_sd is None:
        return mask.astype(np.float32)
    known = mask.astype(bool) & (field_sd > 0)
    if not known.any():
        return mask.astype(np.float32)

    weights = np.zeros(mask.shape, np.float32)
    weights[known] = np.minimum(median(field_sd[known]) / field_sd[known], _MAX_WEIGHT)
    weights[weights < 1 / MEANINGLESS] = 0
    return weights


@checks_units
def reliable_mask(field_sd: np.ndarray, affine: np.ndarray, field: np.ndarray | None = None) -> np.ndarray:
    """Cut the unreliable voxels from a field's edge.

    Those that tissue encloses stay, and so do narrow ones that reach the edge: they are bleeds and veins.

    Args:
        field_sd: the field's standard deviation, (x, y, z) in Hz, and 0 where it was not fitted.
        affine: from voxels to mm.
        field: (x, y, z) in Hz. If it is given, the edge also loses the voxels where it is far rougher than in tissue.

    Returns:
        Boolean (x, y, z).
    """
    box = bounding_box(field_sd > 0)
    fitted = field_sd[box] > 0
    good = weights_from(field_sd[box], fitted) > 1 / _UNRELIABLE

    widths = [2 * max(1, round(_CLOSING / size)) + 1 for size in adult_voxel(field_sd > 0, affine)]
    padded = np.pad(good, [(width, width) for width in widths])
    closed = deep_part(box_blur(padded, tuple(widths)) > 0, np.array(widths) // 2)
    closed = closed[tuple(slice(width, -width) for width in widths)]

    # Background removal takes the edge's field as exact, so an unreliable voxel may never lie on the edge itself.
    solid = fill_holes(closed) & fitted
    reliable = np.zeros(field_sd.shape, bool)
    reliable[box] = fill_holes(good | interior(solid)) & fitted
    if field is not None:
        reliable[box] = _without_rough_rim(reliable[box], field[box], adult_voxel(reliable, affine))
    return reliable


def _without_rough_rim(mask: np.ndarray, field: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    """Bone, air and flowing blood beside the brain bend the field sharply, and cortex does not."""
    inner = interior(mask)
    if not inner.any():
        return mask
    roughness = box_blur(abs(ndimage.laplace(field)) * inner, 3) / (box_blur(inner, 3) + np.float32(1e-6))
    usual, roughest = np.quantile(roughness[inner][::3], [0.5, 1 - _ROUGHEST_FRACTION])
    rough = roughness > max(_ROUGH * usual, roughest)

    kept = mask
    for _ in range(max(1, round(_RIM_DEPTH / voxel.mean()))):
        kept = kept & (interior(kept) | ~rough)
    return kept
