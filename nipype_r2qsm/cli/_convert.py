"""``r2qsm-tools convert``."""

from __future__ import annotations

import argparse

from .._convert import Hints, convert
from .._core import available_memory_gb
from ..bids import stem
from ._console import LOG, exit_status


def run(arguments: argparse.Namespace) -> int:
    hints = Hints(
        echo_times=arguments.echo_times,
        field_strength=arguments.field_strength,
        sequence=arguments.sequence,
        series=arguments.series,
        memory_gb=available_memory_gb(),
    )
    source = arguments.input.absolute()
    dataset = arguments.output.absolute()
    found = convert(source, dataset, hints, arguments.participant_label, arguments.session_label, arguments.dry_run)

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
