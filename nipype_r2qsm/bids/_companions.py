"""Finding a scan's mask, labels or R2 map in another tool's output."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from .. import InputError
from ._scan import Scan, clean, label, parse_name, without

NATIVE_SPACES = ("T1w", "orig", "scanner", "anat", "native")


@dataclass(frozen=True)
class _Naming:
    """How one kind of file is named: its BIDS suffix, its ``desc`` values from the best down, and by FreeSurfer."""

    suffix: str
    descriptions: tuple[str, ...]
    freesurfer: str


_NAMINGS = {
    "mask": _Naming("mask", ("brain", ""), "brainmask.mgz"),
    "labels": _Naming("dseg", ("aseg", "", "aparcaseg"), "aseg.mgz"),
    "R2 map": _Naming("R2map", ("", "preproc"), "R2map.mgz"),
}


def find_companion(source: Path, scan: Scan, kind: Literal["mask", "labels", "R2 map"]) -> Path:
    """Return ``source`` if it is a file; else the scan's own in a derivatives or FreeSurfer folder."""
    if not source.is_dir():
        return source
    path = _in_derivatives(source, scan, kind) or _in_freesurfer(source, scan, kind)
    if path is None:
        raise InputError(
            f"has no {kind} in scanner space for {scan.name}; add one, or leave that subject out", file=source
        )
    return path


def subject_images(root: Path, scan: Scan) -> list[Path]:
    """Return the anatomical images of a scan's subject in a dataset, from all sessions."""
    subject = root / f"sub-{scan.subject}"
    if not subject.exists():  # its label may hold characters that the scan's has lost
        subject = next((path for path in root.glob("sub-*") if label(path.name[4:]) == scan.subject), subject)
    return sorted([*subject.glob("anat/sub-*.nii*"), *subject.glob("ses-*/anat/sub-*.nii*")])


def _in_derivatives(root: Path, scan: Scan, kind: str) -> Path | None:
    ranks = {}
    for path in subject_images(root, scan):
        rank = _rank(path, scan, kind)
        if rank is not None:
            ranks[path] = rank
    if not ranks:
        return None

    best = [path for path, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        raise InputError(f"{best[0]} and {best[1].name} both fit {scan.name}; give one file")
    return best[0]


def _rank(path: Path, scan: Scan, kind: str) -> tuple[int, int] | None:
    """Return how well a file fits, the lower the better: by its entities, then by its description."""
    name = parse_name(path.name)
    naming = _NAMINGS[kind]
    description = name.entities.get("desc", "")
    session = scan.entities.get("ses")
    if name.suffix != naming.suffix or name.entities.get("space", "T1w") not in NATIVE_SPACES:
        return None
    if clean(name.entities).get("ses", session) != session:
        return None

    if description in naming.descriptions:
        preference = naming.descriptions.index(description)
    elif kind == "labels" and description != "ribbon":
        preference = len(naming.descriptions)
    else:
        return None

    entities = without(clean(name.entities), "desc", "space")
    disagreement = sum(-1 if scan.entities.get(key) == value else 1 for key, value in entities.items())
    return disagreement, preference


def _in_freesurfer(root: Path, scan: Scan, kind: str) -> Path | None:
    session = scan.entities.get("ses")
    for subject in (f"sub-{scan.subject}_ses-{session}", f"sub-{scan.subject}", scan.subject):
        path = root / subject / "mri" / _NAMINGS[kind].freesurfer
        if path.exists():
            return path
    return None
