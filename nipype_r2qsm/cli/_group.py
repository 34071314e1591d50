"""The group level."""

from __future__ import annotations

import argparse

from .._derivatives import finished_scans
from ..bids import Selection
from ..report import write_group
from ._console import LOG, OK, SOME_FAILED


def run_group(arguments: argparse.Namespace) -> int:
    output = arguments.output.absolute()
    selection = Selection.of(arguments.participant_label, arguments.session_label)

    scans, unreadable = finished_scans(output, selection)
    for error in unreadable:
        LOG.error("%s", error)

    if arguments.dry_run:
        LOG.info("Would gather %s", ", ".join(scan["Name"] for scan in scans))
    else:
        written = write_group(output, scans)
        LOG.info("Gathered %d scan(s) in %s", len(scans), ", ".join(map(str, written)))
    return SOME_FAILED if unreadable else OK
