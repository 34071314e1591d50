"""A study's variables: the columns of participants.tsv and of its sessions' tables, however they were saved."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .. import InputError
from ..io import natural_order, read_table
from ._scan import label

_EXTENSIONS = (".tsv", ".csv")
_ID_COLUMNS = {
    "sub": ("participantid", "participant", "subjectid", "subject", "id"),
    "ses": ("sessionid", "session"),
}
_MISSING = ("", "n/a", "na", "#n/a", "nan")
# Three digits after a comma could as well be thousands.
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,(\d{1,2}|\d{4,})")
# Where no table gives the sessions' order, these come first.
_FIRST_SESSION = re.compile(r"pre|base|bl\b|before", re.IGNORECASE)

Row = dict[str, str | None]


@dataclass
class Variables:
    """The tables' values by their subject's and session's labels. A subject's own have the session ``""``."""

    columns: list[str] = field(default_factory=list)
    rows: dict[tuple[str, str], Row] = field(default_factory=dict)

    def of(self, entities: Mapping[str, str]) -> Row:
        """Return a scan's values. Its session's take the place of its subject's."""
        values: Row = dict.fromkeys(self.columns)
        for session in ("", entities.get("ses", "")):
            row = self.rows.get((entities["sub"], session), {})
            values |= {name: value for name, value in row.items() if value is not None}
        return values

    def in_order(self, sessions: Iterable[str]) -> list[str]:
        """Sort sessions by their place in the subjects' tables, or else by their names."""
        places: dict[str, int] = {}
        seen: dict[str, int] = {}
        for subject, session in self.rows:
            if session:
                seen[subject] = seen.get(subject, 0) + 1
                places[session] = max(places.get(session, 0), seen[subject])
        by_name = sorted(set(sessions), key=lambda name: (not _FIRST_SESSION.match(name), natural_order(name)))
        return sorted(by_name, key=lambda name: places.get(name, 0)) if set(by_name) <= set(places) else by_name


def read_variables(root: Path, scans: Sequence[Mapping[str, str]]) -> Variables:
    """Read a dataset's tables for the scans with these entities."""
    subjects = _Labels({scan["sub"] for scan in scans}, "sub-")
    sessions = _Labels({scan["ses"] for scan in scans if "ses" in scan}, "ses-")
    variables = Variables()

    def add(path: Path, keys: Sequence[str], subject: str = "") -> None:
        for ids, row in _rows(path, keys):
            own_subject = subject or subjects.match(ids["sub"])
            own_session = sessions.match(ids["ses"]) if "ses" in ids else ""
            if variables.rows.setdefault((own_subject, own_session), row) != row:
                raise InputError(f"has two different rows for {' '.join(ids.values())}; keep one", file=path)
            variables.columns += [name for name in row if name not in variables.columns]

    for path in _table(root / "participants"):
        add(path, ["sub"])
    for path in _table(root / "sessions"):
        add(path, ["sub", "ses"])
    for folder in sorted(root.glob("sub-*")):
        if label(folder.name[4:]) in subjects.known:
            for path in _table(folder / f"{folder.name}_sessions"):
                add(path, ["ses"], subject=label(folder.name[4:]))
    return variables


class _Labels:
    """Finds the label that a table's cell means. A spreadsheet drops leading zeros, and people change the case."""

    def __init__(self, known: set[str], prefix: str) -> None:
        self.known = known
        self._prefix = prefix
        self._by_loose_form: dict[str, list[str]] = {}
        for name in known:
            self._by_loose_form.setdefault(self._loose(name), []).append(name)

    @staticmethod
    def _loose(name: str) -> str:
        return name.casefold().lstrip("0")

    def match(self, cell: str) -> str:
        text = cell[len(self._prefix) :] if cell.lower().startswith(self._prefix) else cell
        if label(text) in self.known:
            return label(text)
        # A cell with its prefix is a folder's name, which no spreadsheet has changed.
        is_bare = text == cell
        candidates = self._by_loose_form.get(self._loose(label(re.sub(r"\.0+$", "", text))), [])
        candidates = [name for name in candidates if is_bare or name.casefold() == label(text).casefold()]
        return candidates[0] if len(candidates) == 1 else label(text)


def _table(base: Path) -> list[Path]:
    paths = [base.with_name(base.name + extension) for extension in _EXTENSIONS]
    return [path for path in paths if path.is_file()][:1]


def _rows(path: Path, keys: Sequence[str]) -> list[tuple[dict[str, str], Row]]:
    """Return each row's labels, by ``keys``, and its other cells. Whatever stands above the header is a title."""
    table = read_table(path)
    start = next((index for index, cells in enumerate(table) if _id_columns(cells).keys() >= set(keys)), None)
    if start is None:
        wanted = " and ".join("participant_id" if key == "sub" else "session_id" for key in keys)
        raise InputError(f"has no column {wanted}; add it to the header", file=path)

    header = table[start]
    id_columns = _id_columns(header)
    places = {key: id_columns[key] for key in keys}
    left_out = {*places.values(), id_columns.get("sub")}
    names = {place: name for place, name in enumerate(header) if name and place not in left_out}
    if len(set(names.values())) < len(names):
        raise InputError("has two columns of one name; rename one", file=path)

    rows = []
    for cells in table[start + 1 :]:
        if any(cells[len(header) :]):
            raise InputError(f"the row of {cells[0]} has more cells than the header; correct it", file=path)
        cells = cells + [""] * (len(header) - len(cells))
        ids = {key: cells[place] for key, place in places.items()}
        if all(ids.values()):
            rows.append((ids, {name: _value(cells[place]) for place, name in names.items()}))
    return rows


def _id_columns(header: list[str]) -> dict[str, int]:
    titles = [re.sub("[^a-z]", "", cell.lower()) for cell in header]
    places: dict[str, int] = {}
    for key, names in _ID_COLUMNS.items():
        for name in names:
            if name in titles:
                places.setdefault(key, titles.index(name))
    return places


def _value(cell: str) -> str | None:
    if cell.lower() in _MISSING:
        return None
    return cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell
