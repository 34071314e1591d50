"""Adding an input's scans to a user's own BIDS dataset."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

from .. import GYROMAGNETIC_RATIO, InputError
from ..bids import label
from ..io import read_json, real_path
from ._candidates import Found, Hints, Survey
from ._survey import nothing_found, survey
from ._writing import add_scans, assign_names


def convert(
    source: Path, dataset: Path, hints: Hints, subject: str = "", session: str = "", dry_run: bool = False
) -> Survey:
    """Add the scans in ``source`` to ``dataset``, and overwrite nothing. Return what was found, with its names."""
    subject = _checked_label(subject.removeprefix("sub-"))
    session = _checked_label(session.removeprefix("ses-"))
    _check_dataset(source, dataset)

    with tempfile.TemporaryDirectory(prefix="r2qsm-") as scratch:
        found = survey(source, Path(scratch), hints)
        if found.empty:
            raise nothing_found(source, found.skipped)
        if hints.field_strength:
            for scan in found.scans:
                _set_field_strength(scan, hints.field_strength)

        if dry_run:
            assign_names(found.scans, dataset, subject, session)
        elif found.scans:
            add_scans(found.scans, dataset, subject, session)
    return found


def _set_field_strength(scan: Found, tesla: float) -> None:
    field = {"MagneticFieldStrength": tesla, "ImagingFrequency": tesla * GYROMAGNETIC_RATIO / 1e6}
    scan.metadata = scan.metadata | field
    scan.images = [replace(file, metadata={**file.metadata, **field}) for file in scan.images]


def _checked_label(text: str) -> str:
    if label(text) != text:
        raise InputError(f"{text!r} is no BIDS label, which has only letters and digits")
    return text


def _check_dataset(source: Path, dataset: Path) -> None:
    if real_path(dataset) == real_path(source):
        raise InputError("OUTPUT must not be INPUT, since inputs are never changed", file=dataset)
    description = dataset / "dataset_description.json"
    if description.exists() and read_json(description).get("DatasetType") == "derivative":
        raise InputError("is a derivatives dataset; scans go into a raw one", file=dataset)
