"""Where the scans run, and how they share the cores and memory."""

from __future__ import annotations

import argparse
import contextlib
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .. import InputError, _runner
from .._core import available_cpus, available_memory_gb
from .._runner import LOCAL_PLUGINS, Job, Outcome, Pool
from ..io import read_json
from ..options import adjusted
from ..workflows import Plan
from ._console import LOG

# Past this many threads, one scan gains little more.
_MAX_THREADS = 16
# A cluster starts small jobs sooner.
_MAX_CLUSTER_THREADS = 4


@dataclass(frozen=True)
class Execution:
    """The resource options, with their defaults filled in. ``threads`` is None where the scans decide it."""

    plugin: str | None
    plugin_args: dict[str, Any]
    cores: int
    threads: int | None
    memory_gb: float
    output_dir: Path
    work_dir: Path
    keep_work: bool

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> Execution:
        local = arguments.plugin in LOCAL_PLUGINS
        if not local:
            _runner.check_plugin(arguments.plugin)
        plugin_args = _read_plugin_args(arguments.plugin_args)
        if local and plugin_args:
            raise InputError("--plugin-args is for cluster plugins; locally, use --nprocs and --mem-gb")

        limits_gb = [limit for limit in (arguments.mem_gb, (arguments.mem_mb or 0) / 1024) if limit]
        return cls(
            plugin=arguments.plugin,
            plugin_args=plugin_args,
            cores=arguments.nprocs or max(available_cpus(), arguments.omp_nthreads or 1),
            threads=arguments.omp_nthreads,
            memory_gb=min(limits_gb, default=available_memory_gb() if local else math.inf),
            output_dir=arguments.output.absolute(),
            work_dir=(arguments.work_dir or arguments.output / ".work").absolute(),
            keep_work=bool(arguments.work_dir),
        )

    def run(self, plans: Sequence[Plan], pool: Pool, report: Callable[[Outcome], None]) -> None:
        threads = min(self.cores, self.threads or self._default_threads(plans))
        slots = 1 if self._takes_turns(plans) else min(len(plans), self.cores // threads)
        spare_gb = self._spare_gb(plans, slots)
        jobs = [self._job(plan, threads, spare_gb) for plan in plans]

        if self.plugin is None or self.plugin in LOCAL_PLUGINS:
            _runner.compile_kernels(any(plan.recon for plan in plans), self.cores)
            pool.run(jobs, slots, self.memory_gb, report)
        else:
            LOG.info("Handing the scans to %s", self.plugin)
            for outcome in _runner.run_on_plugin(jobs, self.plugin, self.plugin_args):
                report(outcome)

        if not self.keep_work:
            with contextlib.suppress(OSError):  # it still holds a failed scan's files, or another job's
                self.work_dir.rmdir()

    def _takes_turns(self, plans: Sequence[Plan]) -> bool:
        return self.plugin == "Linear" or any(plan.needs_gpu for plan in plans)

    def _default_threads(self, plans: Sequence[Plan]) -> int:
        if self.plugin not in LOCAL_PLUGINS:
            return _MAX_CLUSTER_THREADS
        if self._takes_turns(plans):
            return _MAX_THREADS

        # Scans side by side use the cores better than threads within one, as far as memory holds them.
        scans_that_fit = int(self.memory_gb // max(plan.memory_gb for plan in plans))
        scans_abreast = max(1, min(self.cores, scans_that_fit, len(plans)))
        return min(self.cores // scans_abreast, _MAX_THREADS)

    def _spare_gb(self, plans: Sequence[Plan], slots: int) -> float:
        """Return what each scan may take beyond its need, even while the largest scans run together."""
        largest_gb = sorted(plan.memory_gb for plan in plans)[-slots:]
        return (self.memory_gb - sum(largest_gb)) / slots

    def _job(self, plan: Plan, threads: int, spare_gb: float) -> Job:
        has_memory = 0 < plan.side_by_side_gb <= plan.memory_gb + spare_gb
        side_by_side = has_memory and threads > 1 and self.plugin != "Linear"
        plan = replace(plan, options=adjusted(plan.options, omp_nthreads=threads))
        return Job(plan, self.output_dir, self.work_dir, self.keep_work, side_by_side)


def _read_plugin_args(argument: str | None) -> dict[str, Any]:
    text = (argument or "{}").strip()
    if not text.startswith("{"):
        return read_json(Path(text))
    try:
        return dict(json.loads(text))
    except json.JSONDecodeError as error:
        raise InputError(f"--plugin-args is not valid JSON ({error})") from error
