"""Which scans the user asked for: labels, and a filter file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import InputError
from ..io import read_json
from ._scan import Name, Scan, clean

# A filter file as for fMRIPrep has a section for each kind of image. The first of these is ours.
_SECTIONS = ("megre", "t2starw", "gre", "mpm", "swi", "anat")
_SHORT_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
}
_OTHER_KEYS = ("task", "run", "echo", "part", "flip", "inv", "mt", "chunk", "suffix", "extension", "datatype")


@dataclass(frozen=True)
class Selection:
    """Labels without their prefixes, and values by short entity name. What is empty selects everything."""

    subjects: tuple[str, ...]
    sessions: tuple[str, ...]
    filters: Mapping[str, Any]

    @classmethod
    def of(
        cls, subjects: Sequence[str] | None, sessions: Sequence[str] | None, filters: Mapping[str, Any] | None = None
    ) -> Selection:
        return cls(
            tuple(_label(name.removeprefix("sub-")) for name in subjects or ()),
            tuple(_label(name.removeprefix("ses-")) for name in sessions or ()),
            filters or {},
        )

    def admits_subject(self, subject: str) -> bool:
        return not self.subjects or _label(subject) in self.subjects

    def admits(self, entities: Mapping[str, str]) -> bool:
        """Say whether the labels select a scan."""
        session_fits = not self.sessions or _label(entities.get("ses", "")) in self.sessions
        return self.admits_subject(entities.get("sub", "")) and session_fits

    def admits_file(self, name: Name, datatype: str, session_folder: str) -> bool:
        """Say whether the session labels and the filters select a file in a selected subject's folder."""
        facts = {"ses": session_folder} if session_folder else {}
        facts |= name.entities | {"suffix": name.suffix, "extension": name.extension, "datatype": datatype}
        session_fits = not self.sessions or _label(facts.get("ses", "")) in self.sessions
        return session_fits and all(_matches(facts.get(key), wanted) for key, wanted in self.filters.items())

    def check_all_found(self, scans: Sequence[Scan], root: Path) -> None:
        for key, labels in (("sub", self.subjects), ("ses", self.sessions)):
            found = {_label(scan.entities.get(key, "")) for scan in scans}
            for wanted in labels:
                if wanted not in found and not any(
                    f"{key}-{wanted}" in file.parts for scan in scans for file in scan.files
                ):
                    raise InputError(
                        f"has no multi-echo gradient-echo scan for {key}-{wanted}; check the label", file=root
                    )


def _label(text: str) -> str:
    """A label selects a subject or session with or without the characters that BIDS does not allow."""
    return clean({"sub": text})["sub"] if text else ""


def read_filters(path: Path) -> dict[str, Any]:
    """Read a filter file: entities and their values, alone or (as for fMRIPrep) under the key ``megre``."""
    content = read_json(path)
    sections = {key.lower(): value for key, value in content.items() if isinstance(value, dict)}
    if sections:
        ours = [sections[key] for key in _SECTIONS if key in sections]
        if not ours:
            raise InputError(f'{path}: has no filter for these scans; put the entities under the key "megre"')
        content = ours[0]

    filters = {_SHORT_NAMES.get(key, key): value for key, value in content.items()}
    for key in sorted(filters):
        if key not in (*_SHORT_NAMES.values(), *_OTHER_KEYS):
            raise InputError(
                f"{key!r} is not an entity to filter by; use session, acquisition, run and the like", file=path
            )
    return filters


def _matches(value: str | None, wanted: Any) -> bool:
    """As in fMRIPrep, null asks for a missing entity and "*" for any value."""
    if isinstance(wanted, list):
        return any(_matches(value, item) for item in wanted)
    if wanted is None or value is None:
        return wanted is None and value is None
    if wanted == "*":
        return True
    if value.isdigit() and str(wanted).isdigit():
        return int(value) == int(wanted)
    return value.lstrip(".") == str(wanted).lstrip(".")
