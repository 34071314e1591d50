"""The brain, from the echoes' magnitudes and what is known of its shape."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from .. import InputError
from .._core import (
    b0_direction,
    bounding_box,
    box_around,
    box_blur,
    checks_units,
    distance_to,
    each,
    fill_holes,
    finite,
    largest_part,
    median,
    side_by_side,
    voxel_size,
)
from ._blocks import COARSE_VOXEL, Blocks
from ._levels import background_level, bias, combined, evened, head_scale
from ._rim import without_rim

# Fractions of the bias-corrected tissue level: above the first is surely tissue, and CSF is above the second.
_SOLID = 0.6
_FAINT = 0.33
# A nucleus that is rich in iron is above this, even at a late echo.
_DARKEST = 0.1
# Bridges to scalp, eyes and neck are cut by erosion, by the smallest of these radii (mm) that leaves only a brain.
_RADII = (8.0, 10.0, 12.0)
# No brain reaches further below the top of the head, in mm, or holds more litres.
_MAX_DEPTH = 175.0
_MAX_LITRES = 2.2
_CLOSING = 6.0
# No skull lies deeper than the second, in mm, under the surface that a ball of the first radius traces on a brain.
_ENVELOPE_RADIUS = 30.0
_ENVELOPE_DEPTH = 10.0
# Nor does any lie within this fraction of the way from the brain's centre to its surface, taken as an ellipsoid.
_MIDDLE = 0.62
_SHAPE_ROUNDS = 2
# The core is found again if it lacks this fraction of its volume.
_LEAST_ENCLOSED = 0.005
# No step needs to tell distances apart beyond this, in mm.
_REACH = 2 * max(_RADII)
_LARGEST_SPECK = 2e4  # mm³
# At the edge, brain near air may fade this many times faster than the core allows.
_EDGE_FADING = 2.5


@dataclass(frozen=True)
class BrainMasks:
    """The brain, and the brain with the rim of partial volumes around it. ``scale`` is its head's over an adult's."""

    brain: np.ndarray
    with_rim: np.ndarray
    scale: float


@checks_units
def brain_mask(magnitude: np.ndarray, affine: np.ndarray, *, with_rim: bool = False) -> np.ndarray:
    """Find the brain from the magnitudes alone. With two echoes or more, their decay helps.

    Args:
        magnitude: (echo, x, y, z), in any units.
        affine: from voxels to mm, with z towards the top of the head.
        with_rim: keep the voxels at the surface that hold more bone, dura or CSF than cortex. The field is fitted in
            this mask, since the cortex's χ shows in the field around it.

    Returns:
        Boolean (x, y, z).
    """
    masks = brain_masks(magnitude, affine)
    return masks.with_rim if with_rim else masks.brain


def brain_masks(magnitude: np.ndarray, affine: np.ndarray) -> BrainMasks:
    (image, valid), scale = side_by_side(partial(combined, magnitude), partial(head_scale, magnitude, affine))
    affine = affine / scale  # so that every length below is an adult's
    image = evened(image, voxel_size(affine))
    blocks = Blocks(image.shape, voxel_size(affine), COARSE_VOXEL)
    coarse = blocks.shrink(image)
    head = coarse > background_level(coarse)
    depth = _depth(head, rise=b0_direction(affine) * blocks.voxel)

    level = bias(coarse, head, blocks.voxel)
    solid = head & (coarse > _SOLID * level)
    fading = _fading(magnitude, valid, blocks, upper_head=solid & (depth < 0.5 * _MAX_DEPTH))
    solid &= fading < 1
    core = _core(solid, depth, blocks.voxel)

    # At a late echo the deep nuclei are dark, join the dropout above the sinuses, and would count as skull.
    has_signal = coarse > _DARKEST * level
    for _ in range(_SHAPE_ROUNDS):
        middle = _middle_of(core) & has_signal
        enclosed = middle | _deep_in_envelope(core, blocks.voxel)
        if (enclosed & ~fill_holes(core)).sum() < _LEAST_ENCLOSED * core.sum():
            break
        core |= _core(solid | enclosed, depth, blocks.voxel)

    # The bias is measured again on the brain alone, and the edge is where signal fades near the core.
    distance, bright, lasting, surely_brain = side_by_side(
        lambda: blocks.enlarge(_distance_from_surface(core, blocks.voxel)),
        lambda: image > _FAINT * blocks.enlarge(bias(coarse, core, blocks.voxel)),
        lambda: blocks.enlarge(np.minimum(fading, 4)) < _EDGE_FADING,
        lambda: blocks.enlarge(middle.astype(np.float32)) > 0.5,
    )
    deep = distance < -1.5 * blocks.voxel.min()
    near = distance < 1.2 * blocks.voxel.min()
    mask = deep | (near & bright & lasting) | surely_brain

    box = box_around(mask)
    first, last = (finite(magnitude[echo][box]) for echo in (0, -1))
    with_rim = np.zeros_like(mask)
    with_rim[box] = _one_body(mask[box])
    brain = np.zeros_like(mask)
    brain[box] = _one_body(without_rim(with_rim[box], first, last, voxel_size(affine)) | surely_brain[box])
    return BrainMasks(brain & with_rim & valid, with_rim & valid, scale)


def _one_body(mask: np.ndarray) -> np.ndarray:
    """Return the mask without strands, islands and holes."""
    neighbours = box_blur(np.pad(mask, 1, "edge"), 3)[1:-1, 1:-1, 1:-1]
    return fill_holes(largest_part(mask & (neighbours >= 0.3)))


def _depth(head: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """Return each voxel's mm under the top of the head. ``rise`` is the gain in height of a step along each axis."""
    x, y, z = np.ix_(*map(np.arange, head.shape))
    height = x * rise[0] + y * rise[1] + z * rise[2]
    return height[largest_part(head)].max(initial=-np.inf) - height


def _distance_from_surface(core: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    """Return the mm from the surface of the core, once that is closed; negative inside it.

    Beyond a few voxels only the sign is right.
    """
    reach = max(_CLOSING + 1, 4 * voxel.max())
    far_outside = distance_to(core, voxel, reach) > _CLOSING
    body = fill_holes(core | (distance_to(far_outside, voxel, reach) > _CLOSING))
    distance = distance_to(body, voxel, reach) - distance_to(~body, voxel, reach)
    return distance.astype(np.float32)


def _middle_of(core: np.ndarray) -> np.ndarray:
    """Return the inner part of the solid ellipsoid that has the core's centre and second moments."""
    places = np.argwhere(core)
    squared_axes = 5 * (np.cov(places.T, bias=True) + np.eye(3) / 12)
    offsets = np.indices(core.shape).reshape(3, -1) - places.mean(0)[:, None]
    squared_radii = (np.linalg.inv(squared_axes) @ offsets * offsets).sum(0)
    return squared_radii.reshape(core.shape) < _MIDDLE**2


def _deep_in_envelope(core: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    """Return what lies deep under the surface that a large ball traces as it rolls over the core."""
    reach = _ENVELOPE_RADIUS + _ENVELOPE_DEPTH + 1
    margins = np.ceil(_ENVELOPE_RADIUS / voxel).astype(int) + 1
    box = bounding_box(core)
    padded = np.pad(core[box], [(margin, margin) for margin in margins])

    ball_centres = ~fill_holes(distance_to(padded, voxel, reach) <= _ENVELOPE_RADIUS)
    is_deep = distance_to(ball_centres, voxel, reach) > _ENVELOPE_RADIUS + _ENVELOPE_DEPTH
    deep = np.zeros_like(core)
    deep[box] = is_deep[tuple(slice(margin, -margin) for margin in margins)]
    return deep


def _fading(magnitude: np.ndarray, valid: np.ndarray, blocks: Blocks, upper_head: np.ndarray) -> np.ndarray:
    """Return how fast signal decays, where 1 is too fast for brain. Bone, fat and muscle lose theirs far sooner."""
    if len(magnitude) < 2 or not upper_head.any():
        return np.zeros(upper_head.shape, np.float32)
    first, last = each(lambda echo: blocks.shrink(np.where(valid, magnitude[echo], np.float32(0))), (0, -1))
    floor = np.float32(1e-3 * median(first[upper_head]))
    decay = np.log((abs(first) + floor) / (abs(last) + floor))

    one_sd_low, typical = np.quantile(decay[upper_head], [0.16, 0.5]).astype(np.float32)
    allowance = abs(typical) + 2 * (typical - one_sd_low) + np.float32(0.01)
    return (decay - typical) / allowance


def _core(solid: np.ndarray, depth: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    """Return the part of the solid tissue that holds the upper head's deepest point, with its bridges cut."""
    solid = solid & (depth < _MAX_DEPTH)
    if not solid.any():
        raise InputError("no tissue was found: give --mask threshold, or a mask of your own")
    filled, skull = side_by_side(partial(fill_holes, solid), partial(_skull, solid, voxel))
    from_outside = distance_to(~filled | skull, voxel, _REACH)

    core = solid
    for radius in _RADII:
        radius = min(radius, 0.5 * float(from_outside.max()))
        eroded, count = ndimage.label(from_outside > radius)
        if not count:
            break
        in_upper_head = eroded[(eroded > 0) & (depth < 0.6 * _MAX_DEPTH)]
        candidates = in_upper_head if in_upper_head.size else eroded[eroded > 0]
        seed = eroded == np.bincount(candidates).argmax()

        regrown = distance_to(seed, voxel, radius + voxel.min()) <= radius + 0.5 * voxel.min()
        core = largest_part(regrown & (from_outside > 0))
        if core.sum() * voxel.prod() < _MAX_LITRES * 1e6:
            break
    return core


def _skull(solid: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    """Return the dark voxels but for specks, which would otherwise each erode a ball out of the brain."""
    labels, _ = ndimage.label(~solid, np.ones((3, 3, 3)))
    volumes = np.bincount(labels.ravel()) * voxel.prod()
    return (volumes > _LARGEST_SPECK)[labels] & ~solid
