"""Where B0 points in a scan's voxels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import InputError
from ._acquisition import Notes
from ._text import numbers


def stated_b0(
    given: Sequence[float] | None, metadata: Mapping[str, Any], source: Path, notes: Notes
) -> tuple[float, float, float] | None:
    """Return B0 as a unit vector in voxel axes, if the user or the sidecar states it. Else the header decides."""
    origin = "--b0-direction" if given else "the sidecar's B0_dir"
    direction = list(given or numbers(metadata, "B0_dir", source))
    if not direction:
        return None
    if len(direction) != 3 or not any(direction):
        raise InputError(f"{origin} is {direction}, and must be three numbers that are not all 0", file=source)

    x, y, z = (np.array(direction) / np.linalg.norm(direction)).tolist()
    notes.decisions.append(f"B0 lies along ({x:.3g}, {y:.3g}, {z:.3g}) in voxel axes, from {origin}.")
    return x, y, z
