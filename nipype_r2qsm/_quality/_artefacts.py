"""Ghosts in the air, and signal that rises in the tissue."""

from __future__ import annotations

import numpy as np

from .._core import adult_voxel, box_blur, fill_holes, finite, interior, median

# The signal rises if it gains this fraction of the first echo, and this many times the noise.
RISE = 0.1
_RISE_SDS = 4.0
# In mm of an adult: air is sampled this far apart, and this far from the object, whose edge rings.
_AIR_SPACING = 2.0
_AIR_MARGIN = 6.0
# The object is whatever has this fraction of the tissue's signal.
_OBJECT_LEVEL = 0.3
_MIN_AIR_VOXELS = 300
# A receiver's filter and parallel imaging make the noise differ by up to this factor between parts of the air.
_UNEVEN_NOISE = 2.0


def ghost_level(first_echo: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> float:
    """Return how much brighter the air is beside the object along one axis than along another, over the tissue.

    Ghosts spread along the phase encodings and not along the readout, and noise is the same along all three.
    """
    voxel = adult_voxel(mask, affine)
    strides = np.maximum(1, np.round(_AIR_SPACING / voxel)).astype(int)
    sparse = tuple(slice(None, None, stride) for stride in strides)
    image = finite(first_echo[sparse])
    tissue = mask[sparse]
    tissue_level = median(image[tissue]) if tissue.any() else 0
    if not tissue_level:
        return 0.0

    whole_object = fill_holes(tissue | (box_blur(image, 3) > _OBJECT_LEVEL * tissue_level))
    reach = np.ceil(_AIR_MARGIN / (voxel * strides)).astype(int)
    # Air that a scanner has set to zero says nothing.
    air = (box_blur(whole_object, tuple(2 * reach + 1)) == 0) & (image > 0)

    shadows = [air & tissue.any(axis, keepdims=True) for axis in range(3)]
    levels = [median(image[shadow]) for shadow in shadows if shadow.sum() > _MIN_AIR_VOXELS]
    if not levels or max(levels) < _UNEVEN_NOISE * min(levels):
        return 0.0
    return float(np.ptp(levels) / tissue_level)


def rising_voxels(magnitude: np.ndarray, mask: np.ndarray, acquired: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask's smoothed signal, (echo, voxel), and which voxels' signal rises between two echoes.

    ``acquired`` is the fraction of k-space along each axis that is not zero-filled.
    """
    inner = interior(mask) if min(mask.shape) > 2 else mask
    if not inner.any():
        return np.zeros((len(magnitude), 1)), np.zeros(1, bool)
    widths = tuple(2 * (1.5 / acquired).astype(int) + 1)  # three acquired voxels
    smooth = np.stack([box_blur(echo, widths)[inner] for echo in magnitude])
    # Single voxels scatter around their neighbours' mean about five times as much as that mean does.
    noise = 1.48 * median(abs(magnitude[0][inner] - smooth[0])) / 5
    # What all tissue gains alike is a wrong scale.
    gains = np.diff(smooth, axis=0)
    gains -= np.maximum([median(gain / (smooth[0] + 1e-30)) for gain in gains], 0)[:, None] * smooth[0]

    rising = gains.max(0) > np.maximum(RISE * smooth[0], _RISE_SDS * noise)
    return smooth, rising
