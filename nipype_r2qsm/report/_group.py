"""The group's page and tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._catalogue import REGIONAL_MAPS, Map
from .._derivatives import read_failures, write_averages
from .._quality import METRICS, MIN_GROUP, outliers
from ..io import Summary, write_table
from ._templates import write_page

# In ppm. Regional χ lies around 0, where a fraction of the median is no measure of a trivial difference.
_LEAST_CHI_SPREAD = 0.005
# Dots are spread up a strip by multiples of the golden ratio, so that equal values do not hide each other.
_GOLDEN_RATIO = 0.618


@dataclass(frozen=True)
class _Dot:
    """A scan in a strip. ``x`` and ``y`` lie from 0 to 1."""

    scan: Summary
    value: float
    is_outlier: bool
    x: float
    y: float


@dataclass(frozen=True)
class _Strip:
    """One row of the group's plots. ``outliers`` has a flag for every scan, ``dots`` only those with a value."""

    title: str
    low: float
    high: float
    dots: list[_Dot]
    outliers: list[bool]


def write_group(root: Path, scans: Sequence[Summary]) -> list[Path]:
    """Write group.tsv (a row a scan), group_regions.tsv (a row a scan and region), group.html and the mean maps."""
    strips = {}
    for name, metric in METRICS.items():
        if any(name in scan["Quality"] for scan in scans):
            strips[name] = _strip(metric.title, scans, [scan["Quality"].get(name) for scan in scans])

    rows = []
    for index, scan in enumerate(scans):
        outlier_in = [name for name, strip in strips.items() if strip.outliers[index]]
        rows.append(_scan_row(scan, list(strips), outlier_in))
    written = [write_table(root / "group.tsv", rows)]

    region_rows = [_identity(scan) | region for scan in scans for region in scan["Regions"]]
    if region_rows:
        written.append(write_table(root / "group_regions.tsv", region_rows))
    else:
        (root / "group_regions.tsv").unlink(missing_ok=True)

    page = write_page(
        root / "group.html",
        "group.html",
        title="Group",
        scans=list(zip(scans, rows, strict=True)),
        strips=strips,
        regional={f"Mean {row.regional} ({row.units})": _regional_strips(scans, row) for row in REGIONAL_MAPS},
        failures=read_failures(root),
        metrics=METRICS,
        min_group=MIN_GROUP,
    )
    return [*written, page, *write_averages(root, scans)]


def _identity(scan: Summary) -> dict[str, Any]:
    entities = scan["Entities"]
    return {
        "participant_id": f"sub-{entities['sub']}",
        "session_id": f"ses-{entities['ses']}" if "ses" in entities else None,
        "scan": scan["Name"],
    }


def _scan_row(scan: Summary, metrics: list[str], outlier_in: list[str]) -> dict[str, Any]:
    methods = {record["Stage"]: record["Method"] for record in scan["Records"]}
    row = _identity(scan) | {
        "outlier": int(bool(outlier_in)),
        "outlier_in": ",".join(outlier_in),
        "warnings": len(scan["Warnings"]),
        "chi_reference": methods.get("reference"),
    }
    for name in metrics:
        row[name] = scan["Quality"].get(name)
    for region in scan["Regions"]:
        for key, value in region.items():
            if key not in ("index", "name", "atlas"):
                row[f"{_region_key(region)}_{key}"] = value
    return row | {"verdict": scan["Verdict"], "verdict_reasons": " ".join(scan["Reasons"])}


def _region_key(region: Mapping[str, Any]) -> str:
    """Two segmentations may give one number to different regions."""
    key = f"label{region['index']}"
    return f"{region['atlas']}_{key}" if "atlas" in region else key


def _regional_strips(scans: Sequence[Summary], row: Map) -> list[_Strip]:
    regions = [region for scan in scans for region in scan["Regions"]]
    regions.sort(key=lambda region: (region.get("atlas", ""), region["index"]))
    names = {_region_key(region): region["name"] for region in regions}
    values_by_scan = [{_region_key(own): own.get(f"{row.name}_mean") for own in scan["Regions"]} for scan in scans]
    least_spread = _LEAST_CHI_SPREAD if row.units == "ppm" else 0.0

    strips = []
    for key, name in names.items():
        strips.append(_strip(name, scans, [values.get(key) for values in values_by_scan], least_spread))
    return [strip for strip in strips if strip.dots]


def _strip(title: str, scans: Sequence[Summary], values: Sequence[float | None], least_spread: float = 0.0) -> _Strip:
    flags = _outliers_among_like(scans, values, least_spread)
    known = [value for value in values if value is not None]
    low = min(known, default=0.0)
    high = max(known, default=0.0)

    dots = []
    for index, value in enumerate(values):
        if value is not None:
            x = (value - low) / (high - low) if high > low else 0.5
            dots.append(_Dot(scans[index], value, flags[index], x, y=index * _GOLDEN_RATIO % 1))
    return _Strip(title, low, high, dots, flags)


def _outliers_among_like(scans: Sequence[Summary], values: Sequence[float | None], least_spread: float) -> list[bool]:
    """A scan is judged among those of its own kind of acquisition."""
    kinds = [(scan["Entities"].get("acq"), scan["Entities"].get("rec")) for scan in scans]
    flags = [False] * len(scans)
    for kind in set(kinds):
        members = [index for index, own in enumerate(kinds) if own == kind]
        member_flags = outliers([values[index] for index in members], least_spread)
        for index, flag in zip(members, member_flags, strict=True):
            flags[index] = flag
    return flags
