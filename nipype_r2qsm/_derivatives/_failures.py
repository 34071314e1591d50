"""The notes of failed scans that the participant level leaves for the group page."""

from __future__ import annotations

import contextlib
from pathlib import Path

from ..io import read_json, write_json

_FOLDER = "logs/failed"


def record_failure(root: Path, scan_name: str, message: str) -> None:
    with contextlib.suppress(OSError):  # the failure may be a full disk
        write_json(root / _FOLDER / f"{scan_name}.json", {"Message": message})


def forget_failure(root: Path, scan_name: str) -> None:
    (root / _FOLDER / f"{scan_name}.json").unlink(missing_ok=True)


def read_failures(root: Path) -> dict[str, str]:
    """Return each failed scan's message, by its name."""
    notes = sorted((root / _FOLDER).glob("*.json"))
    return {path.stem: read_json(path).get("Message", "") for path in notes if path.exists()}
