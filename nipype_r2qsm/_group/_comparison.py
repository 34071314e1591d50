"""Regional means by group and session, and each subject's change, in which a subject counts once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from .._catalogue import Map
from ..io import write_table
from ._study import Study
from ._tables import variable_names

#: Which scans count: all, or only those whose verdict is ok.
SELECTIONS = ("all", "ok")
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Visit:
    """A subject's session, with the numbers of its scans in the study."""

    subject: str
    session: str
    group: str
    scans: tuple[int, ...]


@dataclass(frozen=True)
class Cell:
    """The visits of one group in one session, by their numbers."""

    group: str
    session: str
    visits: np.ndarray


@dataclass(frozen=True)
class Statistics:
    """For each region: the number of subjects, and their mean, sample SD and Student's interval. Too few give NaN."""

    n: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Statistics:
        """``values`` are (subject, region), with NaN where there is none."""
        n = np.isfinite(values).sum(0)
        mean = _mean(values)
        degrees = np.where(n > 1, n - 1, np.nan)
        sd = np.sqrt(np.nansum((values - mean) ** 2, 0) / degrees)
        reach = special.stdtrit(degrees, (1 + _CONFIDENCE) / 2) * sd / np.sqrt(degrees + 1)
        return cls(n, mean, sd, mean - reach, mean + reach)


def _mean(values: np.ndarray) -> np.ndarray:
    n = np.isfinite(values).sum(0)
    return np.nansum(values, 0) / np.where(n > 0, n, np.nan)


class Comparison:
    """The visits of one kind of scan and one selection. A scan with no group is left out.

    Attributes:
        visits: by subject, and then by session.
        left_out: how many of the kind's scans the selection leaves out.
    """

    def __init__(self, study: Study, kind: tuple[str, str], selection: str) -> None:
        self.study = study
        self.kind = kind
        self.selection = selection
        self.left_out = 0

        scans: dict[tuple[str, int], list[int]] = {}
        for index, scan in enumerate(study.scans):
            if study.kinds[index] != kind or study.groups[index] is None:
                continue
            if selection == "ok" and scan["Verdict"] != "ok":
                self.left_out += 1
                continue
            session = study.sessions.index(scan["Entities"].get("ses", ""))
            scans.setdefault((scan["Entities"]["sub"], session), []).append(index)

        self.visits = [
            Visit(subject, study.sessions[session], str(study.groups[own[0]]), tuple(own))
            for (subject, session), own in sorted(scans.items())
        ]

    @cached_property
    def cells(self) -> list[Cell]:
        members: dict[tuple[str, str], list[int]] = {}
        for index, visit in enumerate(self.visits):
            members.setdefault((visit.group, visit.session), []).append(index)
        order = [(group, session) for group in self.study.group_names for session in self.study.sessions]
        return [Cell(*key, np.array(members[key])) for key in order if key in members]

    @cached_property
    def values(self) -> dict[Map, np.ndarray]:
        """For each map, (visit, region): the mean over the visit's runs."""
        values = {}
        for row, means in self.study.means.items():
            per_visit = [_mean(means[list(visit.scans)]) for visit in self.visits]
            values[row] = np.reshape(per_visit, (len(self.visits), means.shape[1]))
        return values

    @cached_property
    def baseline(self) -> str:
        """The first session that this kind of scan has, in any selection."""
        study = self.study
        sessions = {
            scan["Entities"].get("ses", "")
            for scan, kind in zip(study.scans, study.kinds, strict=True)
            if kind == self.kind
        }
        return next(session for session in study.sessions if session in sessions)

    @cached_property
    def changes(self) -> dict[Map, np.ndarray]:
        """For each map, (visit, region): the value less the subject's at the baseline, or NaN."""
        first = {visit.subject: index for index, visit in enumerate(self.visits) if visit.session == self.baseline}
        later = [index for index, visit in enumerate(self.visits) if first.get(visit.subject, index) != index]
        earlier = [first[self.visits[index].subject] for index in later]

        changes = {row: np.full_like(values, np.nan) for row, values in self.values.items()}
        for row, values in self.values.items():
            changes[row][later] = values[later] - values[earlier]
        return changes


def compare(study: Study) -> list[list[Comparison]]:
    """Return for each kind of scan its comparisons, one for each selection."""
    return [[Comparison(study, kind, selection) for selection in SELECTIONS] for kind in sorted(set(study.kinds))]


def statistics_rows(comparison: Comparison) -> Iterator[dict[str, Any]]:
    acq, rec = comparison.kind
    for row in comparison.values:
        measures = {"value": comparison.values[row], "change": comparison.changes[row]}
        results = [
            (measure, cell, Statistics.of(values[cell.visits]))
            for measure, values in measures.items()
            for cell in comparison.cells
        ]
        for place, (region, name) in enumerate(comparison.study.regions.items()):
            for measure, cell, own in results:
                if own.n[place]:
                    yield {
                        "scans": comparison.selection,
                        "acq": acq,
                        "rec": rec,
                        "atlas": region.atlas,
                        "index": region.index,
                        "name": name,
                        "map": row.name,
                        "units": row.units,
                        "measure": measure,
                        "group": cell.group,
                        "session_id": session_id(cell.session),
                        "baseline": session_id(comparison.baseline) if measure == "change" else None,
                        "n": int(own.n[place]),
                        "mean": float(own.mean[place]),
                        "sd": float(own.sd[place]),
                        "ci95_low": float(own.low[place]),
                        "ci95_high": float(own.high[place]),
                    }


def session_id(session: str) -> str | None:
    return f"ses-{session}" if session else None


def write_subjects(path: Path, study: Study, comparisons: list[Comparison]) -> Path:
    """Write a row for each subject, session and region."""
    measured = [f"{row.name}_{ending}" for row in study.means for ending in ("mean", "change")]
    ours = [
        "participant_id",
        "session_id",
        "acq",
        "rec",
        "group",
        "runs",
        "verdict",
        "atlas",
        "index",
        "name",
        *measured,
    ]
    names = variable_names(study, ours)
    names = {column: name for column, name in names.items() if column.casefold() != study.group_by.casefold()}

    def rows() -> Iterator[dict[str, Any]]:
        for comparison in comparisons:
            tables = [own[row] for row in study.means for own in (comparison.values, comparison.changes)]
            for index, visit in enumerate(comparison.visits):
                is_ok = all(study.scans[scan]["Verdict"] == "ok" for scan in visit.scans)
                shared = {name: study.values[visit.scans[0]][column] for column, name in names.items()} | {
                    "participant_id": f"sub-{visit.subject}",
                    "session_id": session_id(visit.session),
                    "acq": comparison.kind[0],
                    "rec": comparison.kind[1],
                    "group": visit.group,
                    "runs": len(visit.scans),
                    "verdict": "ok" if is_ok else "check",
                }
                by_region = np.stack([table[index] for table in tables], 1).tolist()
                for (region, name), numbers in zip(study.regions.items(), by_region, strict=True):
                    naming = {"atlas": region.atlas, "index": region.index, "name": name}
                    yield shared | naming | dict(zip(measured, numbers, strict=True))

    return write_table(path, rows(), [*ours, *names.values()])
