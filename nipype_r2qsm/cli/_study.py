"""``r2qsm-tools study``."""

from __future__ import annotations

import argparse
import shutil
from pathlib import Path

from .. import InputError
from .._core import available_cpus, available_memory_gb
from .._runner import last_line, quiet_nipype, run_in_turn
from ..bids import find_scans
from ..options import adjusted
from ..workflows import init_study_wf
from ._arguments import options_from
from ._console import LOG, OK, SOME_FAILED


def run(arguments: argparse.Namespace) -> int:
    raw_file = _raw_file(arguments.input)
    output = arguments.output.absolute()
    work_dir = (arguments.work_dir or output / ".work").absolute()
    options = adjusted(options_from(arguments), omp_nthreads=arguments.omp_nthreads or available_cpus())
    workflow = init_study_wf(
        raw_file,
        output,
        options,
        rates=arguments.rates,
        methods=arguments.methods,
        kind=arguments.kind,
        centre=arguments.centre,
        seed=arguments.seed,
        per_echo=arguments.per_echo,
    )

    needed_gb = max(workflow.get_node(name).mem_gb for name in workflow.list_node_names())
    allowed_gb = available_memory_gb()
    if needed_gb > allowed_gb:
        raise InputError(f"needs about {needed_gb:.1f} GB of memory, and {allowed_gb:.1f} GB is allowed", file=raw_file)

    quiet_nipype()
    try:
        run_in_turn(workflow, work_dir, crash_dir=work_dir)
    except RuntimeError as error:
        LOG.error("%s: %s", raw_file, last_line(str(error)))
        return SOME_FAILED

    if not arguments.work_dir:
        shutil.rmtree(work_dir, ignore_errors=True)
    LOG.info("The table is %s, with study.png and errors/ beside it", output / "study.tsv")
    return OK


def _raw_file(source: Path) -> Path:
    if not source.is_dir():
        return source
    files = [scan.raw for scan in find_scans(source) if scan.raw]
    if len(files) != 1:
        raise InputError(f"holds {len(files)} raw scans under sourcedata; give the one file to study", file=source)
    return files[0]
