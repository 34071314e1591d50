"""Fringe lines that move from echo to echo, as they do where a scanner combines each echo's coils by itself."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._core import TURN, box_blur, each, finite, median, wrap

# In mm. A vein or a microbleed makes fringe lines too, but as loops smaller than this.
_LONG = 30.0
# The signal beside a line is disturbed if it is over this fraction of the tissue's, and its phase this many rad off.
_BRIGHT = 0.3
_DISTURBED = 0.5


def moving_fringe_length(magnitude: np.ndarray, phase: np.ndarray, deep: np.ndarray, voxel: np.ndarray) -> float:
    """Return the length in cm of the first echo's fringe lines beside which the phase gained by the next echo is rough.

    A line that stays in place cancels between the echoes, and does no harm.
    """
    first = finite(phase[0])
    on_line = np.any(each(lambda axis: _winds_around(first, axis), range(3)), 0) & deep
    if on_line.sum() * voxel.max() < _LONG:
        return 0.0

    labels, _ = ndimage.label(on_line, np.ones((3, 3, 3)))
    length = 0.0
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        extent = np.linalg.norm(voxel * [cut.stop - cut.start - 1 for cut in box])
        if extent > _LONG:
            around = tuple(slice(max(0, cut.start - 2), cut.stop + 3) for cut in box)
            is_bright = magnitude[1][around] > _BRIGHT * median(magnitude[1][deep])
            is_disturbed = is_bright & deep[around] & (_roughness(phase[1][around] - first[around]) > _DISTURBED)
            length += extent * ndimage.maximum_filter(is_disturbed, 3)[labels[around] == number].mean()
    return length / 10


def _winds_around(phase: np.ndarray, axis: int) -> np.ndarray:
    """Say where the phase gains a cycle around the square of four voxels that lies across ``axis``."""
    one, other = (across for across in range(3) if across != axis)
    steps_one, steps_other = (wrap(np.diff(phase, axis=across)) for across in (one, other))
    winding = np.diff(steps_other, axis=one) - np.diff(steps_one, axis=other)
    return np.pad(abs(winding) > TURN / 2, [(0, int(across != axis)) for across in range(3)])


def _roughness(phase: np.ndarray) -> np.ndarray:
    """Return each voxel's distance in rad from its neighbours' mean phase."""
    phase = finite(phase)
    return abs(wrap(phase - np.arctan2(box_blur(np.sin(phase), 3), box_blur(np.cos(phase), 3))))
