"""Telling a scan that is finished from one that has to run."""

from __future__ import annotations

import hashlib
from contextlib import AbstractContextManager
from dataclasses import dataclass

from nipype.pipeline.engine import Workflow

from .._derivatives import is_finished, summary_path
from ..bids import locked
from ..interfaces import SubjectReport
from ..workflows import build_scan_wf
from ._jobs import Job

# These nodes hold only places, and what follows from the others.
_NOT_IN_FINGERPRINT = ("review", "write")


@dataclass(frozen=True)
class Pending:
    """A job with its workflow, and the fingerprint that its outputs will carry."""

    job: Job
    workflow: Workflow
    fingerprint: str

    @property
    def finished(self) -> bool:
        return is_finished(self.job.output_dir, self.job.plan.entities, self.fingerprint)


def scan_lock(job: Job) -> AbstractContextManager[None]:
    """Keep other runs off this scan. Its images and its k-space share a name, and so a lock."""
    return locked(job.output_dir, f"{job.plan.scan.name}.run")


def prepare(job: Job) -> Pending | None:
    """Return what has to run. If the scan's outputs are up to date, renew its report and return None."""
    workflow = build_scan_wf(job.plan, job.output_dir)
    pending = Pending(job, workflow, _fingerprint(workflow))
    if pending.finished:
        report = SubjectReport(summary=summary_path(job.output_dir, job.plan.entities))
        report.run(cwd=str(job.output_dir))
        return None

    workflow.get_node("write").inputs.fingerprint = pending.fingerprint
    return pending


def _fingerprint(workflow: Workflow) -> str:
    """Return a hash of a scan workflow's nodes and their settings, with the name, size and times of each input file."""
    digest = hashlib.sha256()
    for name in sorted(workflow.list_node_names()):
        if name in _NOT_IN_FINGERPRINT:
            continue
        node = workflow.get_node(name)
        _, settings_hash = node.inputs.get_hashval("timestamp")
        digest.update(f"{name} {type(node.interface).__name__} {settings_hash}".encode())
    return digest.hexdigest()
