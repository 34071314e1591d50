"""Tissue masks from the echoes alone."""

from ._brain import brain_mask, brain_masks
from ._levels import threshold_mask
from ._objects import leaves_out_objects

__all__ = ["brain_mask", "threshold_mask"]
