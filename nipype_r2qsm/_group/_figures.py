"""The comparison's figures: each subject's dot, lines between its sessions, and each cell's mean and interval."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from .._catalogue import Map
from .._core import steps
from ..bids import stem
from ..report import write_page
from ._comparison import Comparison, Statistics, session_id
from ._study import Study

FOLDER = "group_figures"
# Okabe and Ito's colours, which most colour-blind readers tell apart; then Tol's.
COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
    "#000000", "#882255", "#999933", "#332288", "#44aa99", "#aa4499",
)  # fmt: skip
#: Dots are spread by multiples of the golden ratio, so that equal values do not hide each other.
GOLDEN_RATIO = 0.618
# In pixels: each cell's width, the part of it that dots spread over, a panel's least width, and the plot's edges.
_CELL = 84
_SPREAD = 30
_LEAST_WIDTH = 260
_LEFT = 70
_TOP = 56
_BOTTOM = 276


@dataclass(frozen=True)
class Drawn:
    """A figure's file, with its number of dots."""

    path: Path
    title: str
    dots: int


@dataclass(frozen=True)
class _Column:
    """A cell as it is drawn. ``dots`` and ``summary`` are SVG paths."""

    x: float
    labels: list[str]
    colour: str
    dots: str
    summary: str


@dataclass(frozen=True)
class _Panel:
    left: float
    width: float
    title: str
    columns: list[_Column]
    lines: str


class _Axis:
    """Round ticks that span some values, and where a value lies between them."""

    def __init__(self, values: np.ndarray) -> None:
        from matplotlib.ticker import MaxNLocator

        low = np.nanmin(values)
        high = np.nanmax(values)
        margin = 0.03 * (high - low) or 0.05 * abs(high) or 1
        self._ticks = np.array(MaxNLocator(5).tick_values(low - margin, high + margin))

    def y(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self._ticks[[0, -1]], [_BOTTOM, _TOP]).round(1)

    @property
    def ticks(self) -> dict[str, float]:
        return {f"{round(tick, 10) + 0:g}": y for tick, y in zip(self._ticks, self.y(self._ticks), strict=True)}


def colour_of(study: Study, group: str) -> str:
    return COLOURS[study.group_names.index(group)]


def draw_comparison(root: Path, comparisons: list[Comparison]) -> list[Drawn]:
    """Draw a figure for each region and map of one kind of scan: with all scans, and without those to check, if any."""
    whole = comparisons[0]
    shown = [own for own in comparisons if own is whole or own.left_out]
    kind = stem({key: value for key, value in zip(("acq", "rec"), whole.kind, strict=True) if value})
    regions = list(whole.study.regions.items())

    drawn = []
    for row in whole.values:
        plots = [_Plot(own, row) for own in shown]
        for place in steps(f"Figures of {row.regional}", len(regions)):
            region, name = regions[place]
            dots = sum(plot.count(place) for plot in plots)
            if dots:
                title = " ".join(filter(None, [name, region.atlas and f"[{region.atlas}]", kind and f"({kind})"]))
                path = root / FOLDER / "_".join(filter(None, [kind, region.key, f"{row.name}.svg"]))
                drawn.append(Drawn(_draw(path, title, row, plots, place), f"{title}: {row.regional}", dots))
    return drawn


def _draw(path: Path, title: str, row: Map, plots: list[_Plot], place: int) -> Path:
    axis = _Axis(np.concatenate([plot.span(place) for plot in plots]))
    panels = []
    left = float(_LEFT)
    for plot in plots:
        panels.append(plot.panel(place, axis, left))
        left += panels[-1].width + 20
    label = f"Mean {row.regional} ({row.units})"
    return write_page(
        path, "comparison.svg", title=title, label=label, width=left, panels=panels, ticks=axis.ticks, bottom=_BOTTOM
    )


class _Plot:
    """One map's values in one selection, for all regions."""

    def __init__(self, comparison: Comparison, row: Map) -> None:
        self._comparison = comparison
        self._values = comparison.values[row]
        self._statistics = [Statistics.of(self._values[cell.visits]) for cell in comparison.cells]
        self._width = max(_LEAST_WIDTH, _CELL * len(comparison.cells))
        self._middles = (np.arange(len(comparison.cells)) + 0.5) * self._width / max(1, len(comparison.cells))

        visits = comparison.visits
        subjects = {subject: number for number, subject in enumerate(dict.fromkeys(own.subject for own in visits))}
        self._x = np.array([_SPREAD * (subjects[visit.subject] * GOLDEN_RATIO % 1 - 0.8) for visit in visits])
        for cell, middle in zip(comparison.cells, self._middles, strict=True):
            self._x[cell.visits] += middle
        self._pairs = [index for index, (one, other) in enumerate(pairwise(visits)) if one.subject == other.subject]

    def count(self, place: int) -> int:
        return int(np.isfinite(self._values[:, place]).sum())

    def span(self, place: int) -> np.ndarray:
        """Return the values that the axis must hold. The interval of two subjects is so wide that it is cut off."""
        ends = [end[place] for own in self._statistics if own.n[place] > 2 for end in (own.low, own.high)]
        return np.append(self._values[:, place], ends)

    def panel(self, place: int, axis: _Axis, left: float) -> _Panel:
        comparison = self._comparison
        known = np.isfinite(self._values[:, place])
        points = [
            f"{x:.0f} {y}" for x, y in zip(self._x.tolist(), axis.y(self._values[:, place]).tolist(), strict=True)
        ]

        columns = []
        for cell, middle, own in zip(comparison.cells, self._middles, self._statistics, strict=True):
            low, mean, high = axis.y(np.array([own.low[place], own.mean[place], own.high[place]]))
            x = round(middle + 0.6 * _SPREAD)
            summary = f"M{x - 6} {mean}h12" if own.n[place] else ""
            if own.n[place] > 1:
                summary += f"M{x} {low}V{high}"
            labels = [cell.group, session_id(cell.session), f"n = {own.n[place]}"]
            dots = "".join(f"M{points[visit]}h0" for visit in cell.visits[known[cell.visits]].tolist())
            colour = colour_of(comparison.study, cell.group)
            columns.append(_Column(round(middle), list(dict.fromkeys(filter(None, labels))), colour, dots, summary))

        lines = "".join(f"M{points[one]} {points[one + 1]}" for one in self._pairs if known[one] and known[one + 1])
        title = f"Without the {comparison.left_out} scan(s) to check" if comparison.left_out else "All scans"
        return _Panel(left, self._width, title, columns, lines)
