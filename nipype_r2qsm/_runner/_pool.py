"""Running scans side by side in worker processes, within the cores and memory given.

Nipype's MultiProc waits for ever when the kernel kills a worker. Here a worker that dies costs its scan and no more.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence

from .. import _ONE_THREAD
from ._jobs import Job, Outcome

LOG = logging.getLogger(__name__)
# A worker finds its modules where this process does.
_WORKER_PROGRAM = """
import json, sys
sys.path[:] = json.loads(sys.argv[1])
from nipype_r2qsm._runner._worker import serve
serve()
"""
# Each fresh page of memory costs a call on the kernel. So glibc is to take large pages, and to use freed arrays again.
# A user's own settings stand, and other C libraries ignore these.
_MALLOC = {"hugetlb": 1, "mmap_threshold": 32 * 2**20, "trim_threshold": 128 * 2**20, "top_pad": 16 * 2**20}
_TUNABLES = {"GLIBC_TUNABLES": ":".join(f"glibc.malloc.{name}={value}" for name, value in _MALLOC.items())}


class Worker:
    """A process that runs one scan after another, so that the libraries load once. It ends when this process does."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _WORKER_PROGRAM, json.dumps(sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_TUNABLES | dict(os.environ) | _ONE_THREAD,
        )
        assert self._process.stdin and self._process.stdout
        self._orders = self._process.stdin
        self._replies = self._process.stdout

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def run(self, job: Job) -> Outcome:
        order = pickle.dumps(job)  # whole, since half an order would stall the worker
        try:
            self._orders.write(order)
            self._orders.flush()
            return self._relay_log(job)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.stop()

        code = self._process.returncode
        ending = f"was killed (signal {-code})" if code < 0 else f"ended with status {code}"
        return job.failure(
            f"its worker {ending}, perhaps for lack of memory (it needs about {job.plan.memory_gb:.1f} GB); "
            "run the same command to resume"
        )

    def _relay_log(self, job: Job) -> Outcome:
        """Log what the worker says, until it sends the outcome."""
        while True:
            reply = pickle.load(self._replies)
            if isinstance(reply, Outcome):
                return reply
            level, line = reply
            LOG.log(level, "%s: %s", job.plan.name, line)

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._orders, self._replies):
            with contextlib.suppress(OSError):  # an order was still waiting to be written
                pipe.close()


class _Queue:
    """Hands out jobs in order, each as soon as the memory has room for it."""

    def __init__(self, jobs: Sequence[Job], memory_gb: float, report: Callable[[Outcome], None]) -> None:
        self._waiting = list(jobs)
        self._running: list[Job] = []
        self._memory_gb = memory_gb
        self._report = report
        self._change = threading.Condition()

    def take(self) -> Job | None:
        with self._change:
            while self._waiting:
                free_gb = self._memory_gb - sum(job.plan.memory_gb for job in self._running)
                if not self._running or self._waiting[0].plan.memory_gb <= free_gb:
                    job = self._waiting.pop(0)
                    self._running.append(job)
                    return job
                self._change.wait()
        return None

    def finish(self, job: Job, outcome: Outcome) -> None:
        with self._change:
            self._running = [other for other in self._running if other is not job]
            self._change.notify_all()
            self._report(outcome)

    def cancel(self) -> None:
        self._waiting.clear()


class Pool:
    """Workers, which are stopped when the ``with`` block ends."""

    def __init__(self) -> None:
        self._workers: list[Worker] = []

    def __enter__(self) -> Pool:
        return self

    def __exit__(self, *error: object) -> None:
        for worker in self._workers:
            worker.stop()

    def start(self, count: int) -> None:
        """Have at least ``count`` workers."""
        while len(self._workers) < count:
            self._workers.append(Worker())

    def run(self, jobs: Sequence[Job], slots: int, memory_gb: float, report: Callable[[Outcome], None]) -> None:
        """Run up to ``slots`` jobs at a time, as memory allows, and report each one's outcome."""
        self.start(slots)
        queue = _Queue(jobs, memory_gb, report)
        feeders = [threading.Thread(target=self._feed, args=(slot, queue), daemon=True) for slot in range(slots)]
        try:
            for feeder in feeders:
                feeder.start()
            for feeder in feeders:
                feeder.join()
        finally:
            queue.cancel()

    def _feed(self, slot: int, queue: _Queue) -> None:
        while job := queue.take():
            LOG.info("%s: started", job.plan.name)
            try:
                if not self._workers[slot].alive:
                    self._workers[slot] = Worker()
                outcome = self._workers[slot].run(job)
            except OSError as error:
                outcome = job.failure(f"no worker could be started ({error})")
            except Exception as error:  # whatever one scan does, it ends, and the others go on
                outcome = job.failure(f"could not be handed to a worker ({type(error).__name__}: {error})")
            queue.finish(job, outcome)
