"""Warnings of an automatic brain mask that is no brain."""

from __future__ import annotations

import numpy as np

from ..masks import head_scale, leaves_out_objects

# In ml: a child's brain is over the first, and no adult's over the second.
_MIN_BRAIN_VOLUME = 250
_MAX_BRAIN_VOLUME = 2200


def brain_mask_warnings(magnitude: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> list[str]:
    """Judge the mask that was found from (echo, x, y, z) magnitudes."""
    volume = mask.sum() * abs(np.linalg.det(affine)) / 1000
    as_an_adult = volume / head_scale(magnitude, affine) ** 3
    if not _MIN_BRAIN_VOLUME < as_an_adult < _MAX_BRAIN_VOLUME:
        return [
            f"The brain mask holds {volume:.0f} ml, unlike a whole brain: look at its outline. "
            "For a phantom, a slab or another organ, use --mask threshold."
        ]
    if leaves_out_objects(magnitude, mask, affine):
        return [
            "The brain mask leaves out bright parts beside it, which get no χ: look at its outline. "
            "For a phantom, use --mask threshold."
        ]
    return []
