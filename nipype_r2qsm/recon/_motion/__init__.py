"""Breathing, drift and head motion, measured from a scan's own samples and undone in k-space."""

from ._estimate import estimate_motion
from ._motion import Motion
from ._move import Resampler
from ._rest import undo_motion
