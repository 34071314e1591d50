"""A scan's frequency and pose over time, as curves for its page."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._derivatives import MOTION_ENDING
from ..io import Summary

# Each plot's columns of the table, and the factor from their units to its own.
_PLOTS = {
    "Frequency in each shot (Hz)": (["frequency"], 1.0),
    "Shift of the head (mm)": (["trans_x", "trans_y", "trans_z"], 1.0),
    "Rotation of the head (degrees)": (["rot_x", "rot_y", "rot_z"], 180 / np.pi),
}
_MOST_POINTS = 3000


@dataclass(frozen=True)
class Traces:
    """Curves by their names, as points in the unit square, whose top stands for ``reach`` and bottom for minus that."""

    title: str
    curves: dict[str, list[tuple[float, float]]]
    reach: float
    seconds: float


def motion_traces(scan: Summary, root: Path) -> list[Traces]:
    """Return a plot of each thing that the scan was corrected for."""
    tables = [root / name for name in scan["Files"] if name.endswith(f"_{MOTION_ENDING}.tsv")]
    if not tables or not tables[0].exists():
        return []
    header, *lines = tables[0].read_text("utf-8").splitlines()
    rows = np.loadtxt(lines[:: 1 + len(lines) // _MOST_POINTS], ndmin=2)
    columns = dict(zip(header.split(), rows.T, strict=True))
    seconds = columns["time"][-1]
    places = (columns["time"] / seconds).tolist()

    plots = []
    for title, (own, factor) in _PLOTS.items():
        if reach := max(abs(columns[name]).max() for name in own):
            heights = {name: ((1 + columns[name] / reach) / 2).tolist() for name in own}
            curves = {name: list(zip(places, heights[name], strict=True)) for name in own}
            plots.append(Traces(title, curves, reach * factor, seconds))
    return plots
