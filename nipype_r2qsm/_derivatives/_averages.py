"""The group's mean and SD maps, in the template's space."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import __version__
from .._catalogue import REGIONAL_MAPS, Map, find_map
from ..bids import folder, stem
from ..io import Grid, Summary, load, save_working, write_json
from ..options import TEMPLATE_SPACE
from ._results import in_space, valid_entities

_DESCRIPTIONS = {
    "mean": "The mean over subjects",
    "sd": "The sample standard deviation over subjects; 0 where there is only one",
    "count": "The number of subjects that have a value",
}


def write_averages(root: Path, scans: Sequence[Summary]) -> list[Path]:
    """Write the maps for each kind of scan, by its ``acq`` and ``rec``, and remove those of an earlier run."""
    scans_by_kind: dict[str, list[Summary]] = {}
    for scan in scans:
        kind = {key: value for key, value in scan["Entities"].items() if key in ("acq", "rec")}
        scans_by_kind.setdefault(stem(kind | {"space": TEMPLATE_SPACE}), []).append(scan)

    written = []
    for kind_name, own in scans_by_kind.items():
        for row in REGIONAL_MAPS:
            with_map = [scan for scan in own if _file(scan, row) in scan["Files"]]
            if with_map:
                written += _write(root, f"group_{kind_name}", row, with_map)

    for path in set(root.glob(f"group_*space-{TEMPLATE_SPACE}_stat-*")) - set(written):
        path.unlink()
    return [path for path in written if "_stat-mean_" in path.name and path.suffix == ".gz"]


def _file(scan: Summary, row: Map) -> str:
    entities = in_space(valid_entities(row, scan["Entities"]), {"space": TEMPLATE_SPACE})
    return (folder(entities, "anat") / f"{stem(entities)}_{row.ending}.nii.gz").as_posix()


class _Tally:
    """The count, mean and summed squared deviation in each voxel, by Welford's method."""

    def __init__(self, grid: Grid) -> None:
        self.count = np.zeros(grid.working_shape, np.int32)
        self.mean = np.zeros(grid.working_shape)
        self._squares = np.zeros(grid.working_shape)

    def add(self, values: np.ndarray, valid: np.ndarray) -> None:
        self.count += valid
        deviation = np.where(valid, values - self.mean, 0)
        self.mean += deviation / np.maximum(self.count, 1)
        self._squares += deviation * (values - self.mean)

    def sd(self) -> np.ndarray:
        return np.sqrt(self._squares / np.maximum(self.count - 1, 1))


def _write(root: Path, prefix: str, row: Map, scans: list[Summary]) -> list[Path]:
    """A subject's scans are averaged first, so that each subject counts once."""
    _, grid = load(root / _file(scans[0], row))
    group = _Tally(grid)
    for subject in sorted({scan["Entities"]["sub"] for scan in scans}):
        own = _Tally(grid)
        for scan in scans:
            if scan["Entities"]["sub"] == subject:
                (values,), _ = load(root / _file(scan, row), grid)
                (mask,), _ = load(root / _file(scan, find_map(row.valid_in)), grid)
                own.add(values, mask > 0)
        group.add(own.mean, own.count > 0)

    written = []
    for statistic, volume in {"mean": group.mean, "sd": group.sd(), "count": group.count}.items():
        base = root / f"{prefix}_stat-{statistic}_{row.ending}"
        sidecar = {
            "Description": f"{_DESCRIPTIONS[statistic]}. {row.description}",
            "Units": "arbitrary" if statistic == "count" else row.units,
            "Sources": [f"bids::{_file(scan, row)}" for scan in scans],
            "SoftwareVersion": __version__,
        }
        written.append(save_working(Path(f"{base}.nii.gz"), volume, grid))
        write_json(Path(f"{base}.json"), sidecar)
        written.append(Path(f"{base}.json"))
    return written
