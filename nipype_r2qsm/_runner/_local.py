"""Running one scan in this process."""

from __future__ import annotations

import shutil
import traceback
from pathlib import Path

from ..workflows import scan_wf_name
from ._failures import explain
from ._jobs import Job, Outcome
from ._nipype import run_in_turn, run_side_by_side
from ._resume import prepare, scan_lock
from ._work import clear_broken_stages


def run_here(job: Job) -> Outcome:
    scan_work_dir = job.work_dir / scan_wf_name(job.plan)
    try:
        with scan_lock(job):
            outcome = _run(job, scan_work_dir)
            if outcome.ok and not job.keep_work:
                shutil.rmtree(scan_work_dir, ignore_errors=True)
    except OSError:
        return explain(traceback.format_exc(), job)
    return outcome


def _run(job: Job, scan_work_dir: Path) -> Outcome:
    try:
        pending = prepare(job)
        if not pending:
            return Outcome(job.plan.name, "up to date")

        clear_broken_stages(scan_work_dir)
        if job.side_by_side:
            threads = job.plan.options.omp_nthreads
            run_side_by_side(pending.workflow, job.work_dir, scan_work_dir, threads, job.plan.side_by_side_gb)
        else:
            run_in_turn(pending.workflow, job.work_dir, crash_dir=scan_work_dir)
    except Exception:
        return explain(traceback.format_exc(), job)
    return Outcome(job.plan.name, "done")
