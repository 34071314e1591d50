"""``r2qsm-tools convert``."""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from .. import GYROMAGNETIC_RATIO, InputError
from .._core import available_memory_gb
from ..bids import Found, Hints, add_scans, assign_names, label, nothing_found, stem, survey
from ..io import read_json, real_path
from ._console import LOG, exit_status


def run(arguments: argparse.Namespace) -> int:
    source = arguments.input.absolute()
    dataset = arguments.output.absolute()
    subject = _checked_label(arguments.participant_label.removeprefix("sub-"))
    session = _checked_label(arguments.session_label.removeprefix("ses-"))
    _check_dataset(source, dataset)

    with tempfile.TemporaryDirectory(prefix="r2qsm-") as scratch:
        hints = Hints(
            echo_times=arguments.echo_times,
            field_strength=arguments.field_strength,
            sequence=arguments.sequence,
            series=arguments.series,
            memory_gb=available_memory_gb(),
        )
        found = survey(source, Path(scratch), hints)
        if found.empty:
            raise nothing_found(source, found.skipped)
        if arguments.field_strength:
            for scan in found.scans:
                _set_field_strength(scan, arguments.field_strength)
        if arguments.dry_run:
            assign_names(found.scans, dataset, subject, session)
        elif found.scans:
            add_scans(found.scans, dataset, subject, session)

    added = "would be added" if arguments.dry_run else "added"
    for scan in found.scans:
        LOG.info("%s: %s, %s", stem(scan.entities), scan.title, "already there" if scan.held else added)
    for line in found.skipped:
        LOG.info("Skipped %s", line)
    for warning in found.warnings:
        LOG.warning("%s", warning)
    for problem in found.problems:
        LOG.error("%s", problem)
    return exit_status(len(found.scans), len(found.problems))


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
        raise InputError(f"{dataset}: OUTPUT must not be INPUT, since inputs are never changed")
    description = dataset / "dataset_description.json"
    if description.exists() and read_json(description).get("DatasetType") == "derivative":
        raise InputError(f"{dataset}: is a derivatives dataset; scans go into a raw one")
