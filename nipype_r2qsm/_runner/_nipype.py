"""How Nipype is set up for a run."""

from __future__ import annotations

import logging
from pathlib import Path

from nipype.pipeline.engine import Workflow

from ._side_by_side import SideBySidePlugin


def quiet_nipype() -> None:
    """Keep Nipype's own lines, with their tracebacks, off the terminal."""
    logger = logging.getLogger("nipype")
    logger.handlers = [logging.NullHandler()]
    logger.propagate = False


def configure(workflow: Workflow, work_dir: Path, crash_dir: Path) -> None:
    workflow.base_dir = str(work_dir)
    workflow.config["execution"] |= {
        "crashdump_dir": str(crash_dir),
        "crashfile_format": "txt",
        "hash_method": "timestamp",
        "create_report": "false",
        "remove_unnecessary_outputs": "false",
        "poll_sleep_duration": 0.5,
        "check_version": "false",
    }


def run_side_by_side(workflow: Workflow, work_dir: Path, crash_dir: Path, threads: int, memory_gb: float) -> None:
    """Run a workflow in this process, with as many nodes at a time as the threads and the memory allow."""
    configure(workflow, work_dir, crash_dir)
    workflow.run(SideBySidePlugin(threads, memory_gb))


def run_in_turn(workflow: Workflow, work_dir: Path, crash_dir: Path) -> None:
    """Run a workflow's nodes one after another in this process, up to the first that fails."""
    configure(workflow, work_dir, crash_dir)
    workflow.config["execution"]["stop_on_first_crash"] = "true"
    workflow.run("Linear")
