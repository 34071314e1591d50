"""The table of a scan's motion, with one row for each shot. Its pose's columns are named as fMRIPrep's are."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..recon import Motion

MOTION_ENDING = "desc-motion_timeseries"
_DIRECTIONS = {"x": "right", "y": "front", "z": "top"}
MOTION_COLUMNS = {
    "time": {"Description": "The shot's start, from that of the first", "Units": "s"},
    "frequency": {"Description": "The field in the middle of the field of view, less its mean", "Units": "Hz"},
    **{
        f"trans_{axis}": {"Description": f"The head's shift to the {side}, from the middle shot's pose", "Units": "mm"}
        for axis, side in _DIRECTIONS.items()
    },
    **{
        f"rot_{axis}": {"Description": f"Its rotation vector's part that points to the {side}", "Units": "rad"}
        for axis, side in _DIRECTIONS.items()
    },
    "displacement": {"Description": "The root mean square over a brain of the distance moved", "Units": "mm"},
}
MOTION_SIDECAR = {
    "Description": "What the samples were corrected for. A column is 0 if no clear change was found. The head turns "
    "about the middle of the field of view, and is then shifted.",
    **MOTION_COLUMNS,
}


def motion_rows(motion: Motion) -> Iterator[dict[str, float]]:
    times = motion.shot_seconds * np.arange(len(motion.frequencies))
    turns = np.radians(motion.poses[:, 3:])
    distances = motion.displacements * motion.scale
    for row in np.column_stack([times, motion.frequencies, motion.poses[:, :3], turns, distances]) + 0.0:  # no -0
        yield dict(zip(MOTION_COLUMNS, row.tolist(), strict=True))
