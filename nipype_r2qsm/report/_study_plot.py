"""The plot of a retrospective study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..io import replacing

STUDY_MAPS = {"s0": "S0", "r2star": "R2*", "local_field": "Local field", "chi": "χ"}


def plot_study(path: Path, rows: Sequence[Mapping[str, Any]]) -> Path:
    """Plot each map's NAE and HFEN against the sampling rate, with a line for each method."""
    from matplotlib.figure import Figure

    maps = [name for name in STUDY_MAPS if f"{name}_nae" in rows[0]]
    figure = Figure((3.2 * len(maps), 5.6), layout="constrained")
    panels = figure.subplots(2, len(maps), squeeze=False)
    for row, metric in enumerate(("nae", "hfen")):
        for column, name in enumerate(maps):
            panel = panels[row, column]
            _plot_methods(panel, rows, f"{name}_{metric}")
            panel.set(title=STUDY_MAPS[name], xlabel="% of k-space", ylabel=metric.upper(), ylim=(0, None))

    figure.axes[0].legend()
    with replacing(path) as partial:
        figure.savefig(partial, format="png", dpi=100)
    return path


def _plot_methods(panel: Any, rows: Sequence[Mapping[str, Any]], error: str) -> None:
    for method in dict.fromkeys(row["method"] for row in rows):
        trials = sorted((row for row in rows if row["method"] == method), key=lambda row: row["rate"])
        percents = [100 * trial["rate"] for trial in trials]
        panel.plot(percents, [trial[error] for trial in trials], "o-", label=method)
