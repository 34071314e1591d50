"""The group's mean and SD maps, in the template's space."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import InputError, __version__
from .._catalogue import REGIONAL_MAPS, Map, find_map
from .._core import steps
from ..bids import folder, stem
from ..io import Grid, Summary, load, save_working, write_json
from ..options import TEMPLATE_SPACE
from ._results import in_space, valid_entities
from ._settings import counted, settings_of

_DESCRIPTIONS = {
    "mean": "The mean over subjects",
    "sd": "The sample standard deviation over subjects; 0 where there is only one",
    "count": "The number of subjects that have a value",
}
_IN_TEMPLATE = re.compile(rf"_space-{TEMPLATE_SPACE}(?:_res-(\d+))?_")


def write_averages(
    root: Path, scans: Sequence[Summary], problems: list[InputError], label: str = "", group: str = ""
) -> list[Path]:
    """Write the maps for each kind of scan, by its ``acq`` and ``rec``.

    A part of the study has a ``label`` for its files' names, and is called ``group`` in their sidecars. A scan
    whose map cannot be read is left out, and its error is added to ``problems``.
    """
    scans_by_kind: dict[tuple[str, ...], list[Summary]] = {}
    for scan in scans:
        entities = scan["Entities"]
        for resolution in {found[1] or "" for name in scan["Files"] if (found := _IN_TEMPLATE.search(name))}:
            scans_by_kind.setdefault((entities.get("acq", ""), entities.get("rec", ""), resolution), []).append(scan)

    written = []
    for (acq, rec, resolution), own in sorted(scans_by_kind.items()):
        space = {"space": TEMPLATE_SPACE} | ({"res": resolution} if resolution else {})
        name = stem({key: value for key, value in {"acq": acq, "rec": rec, **space}.items() if value})
        prefix = f"group-{label}_{name}" if label else f"group_{name}"
        for row in REGIONAL_MAPS:
            average = _Average(root, row, space)
            average.add([scan for scan in own if average.file(scan, row) in scan["Files"]], problems)
            written += average.write(prefix, group)
    return written


def remove_other_averages(root: Path, written: Sequence[Path]) -> None:
    for path in set(root.glob(f"group[_-]*space-{TEMPLATE_SPACE}_*stat-*")) - set(written):
        path.unlink()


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


class _Average:
    """One map's statistics over subjects. A subject's scans are averaged first, so that each subject counts once."""

    def __init__(self, root: Path, row: Map, space: dict[str, str]) -> None:
        self._root = root
        self._row = row
        self._space = space
        self._grid: Grid | None = None
        self._group: _Tally | None = None
        self._pooled: list[Summary] = []

    def file(self, scan: Summary, row: Map) -> str:
        entities = in_space(valid_entities(row, scan["Entities"]), self._space)
        return (folder(entities, "anat") / f"{stem(entities)}_{row.ending}.nii.gz").as_posix()

    def add(self, scans: Sequence[Summary], problems: list[InputError]) -> None:
        scans_by_subject: dict[str, list[Summary]] = {}
        for scan in scans:
            scans_by_subject.setdefault(scan["Entities"]["sub"], []).append(scan)

        subjects = sorted(scans_by_subject)
        for index in steps(f"The mean of {self._row.regional}", len(subjects)):
            own = None
            for scan in scans_by_subject[subjects[index]]:
                try:
                    (values,), grid = load(self._root / self.file(scan, self._row), self._grid)
                    (mask,), _ = load(self._root / self.file(scan, find_map(self._row.valid_in)), grid)
                except InputError as error:
                    problems.append(error)
                    continue
                self._grid = grid
                own = own or _Tally(grid)
                own.add(values, mask > 0)
                self._pooled.append(scan)

            if own and self._grid:
                self._group = self._group or _Tally(self._grid)
                self._group.add(own.mean, own.count > 0)

    def write(self, prefix: str, group: str) -> list[Path]:
        if not (self._group and self._grid):
            return []
        pooled = counted([settings_of(scan) for scan in self._pooled])
        shared: dict[str, object] = {
            "Sources": [f"bids::{self.file(scan, self._row)}" for scan in self._pooled],
            "Pooled": pooled,
        }
        if group:
            shared["Group"] = group
        if self._row.units == "ppm" and "reference" in pooled:
            shared["Reference"] = ", or ".join(pooled["reference"])

        written = []
        for statistic, volume in {"mean": self._group.mean, "sd": self._group.sd(), "count": self._group.count}.items():
            base = self._root / f"{prefix}_stat-{statistic}_{self._row.ending}"
            sidecar = {
                "Description": f"{_DESCRIPTIONS[statistic]}. {self._row.description}",
                "Units": "arbitrary" if statistic == "count" else self._row.units,
                **shared,
                "SoftwareVersion": __version__,
            }
            written.append(save_working(Path(f"{base}.nii.gz"), volume, self._grid))
            written.append(write_json(Path(f"{base}.json"), sidecar))
        return written
