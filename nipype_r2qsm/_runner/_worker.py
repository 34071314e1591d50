"""The worker's side: jobs come pickled on standard input, and log lines and outcomes go back on standard output."""

from __future__ import annotations

import logging
import os
import pickle
import queue
import signal
import threading
from typing import BinaryIO

from ._jobs import Job, Outcome
from ._loading import loading_libraries

_PACKAGE = "nipype_r2qsm"


class _Replies(logging.Handler):
    """The way back to the parent. It takes over standard output; what else is printed goes to standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._pipe = os.fdopen(os.dup(1), "wb")
        self._sending = threading.Lock()
        os.dup2(2, 1)

    def send(self, reply: Outcome | tuple[int, str]) -> None:
        with self._sending:
            try:
                pickle.dump(reply, self._pipe)
                self._pipe.flush()
            except OSError:
                os._exit(1)

    def emit(self, record: logging.LogRecord) -> None:
        # Python's warnings are for the log file, not the terminal.
        level = record.levelno if record.name.startswith(_PACKAGE) else logging.DEBUG
        self.send((level, record.getMessage()))


def _take_over_input() -> BinaryIO:
    """Return the pipe of orders, and leave nothing on standard input.

    On Windows a library that loads looks at standard input, and hangs while a thread reads it (NumPy's issue 24290).
    """
    orders = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return orders


def _listen(orders: BinaryIO, jobs: queue.Queue[Job]) -> None:
    """The input ends when the parent does, however it ended, and no work must go on without it."""
    try:
        while True:
            jobs.put(pickle.load(orders))
    finally:
        os._exit(1)


def _warm_up() -> None:
    """Numba loads much on first use. Reading a scan needs no kernel, so that is done beside it."""
    from .._core import aligned_zeros, dot

    dot(aligned_zeros(1), aligned_zeros(1))


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    orders = _take_over_input()
    replies = _Replies()

    with loading_libraries():
        from ._local import run_here
        from ._nipype import quiet_nipype

    quiet_nipype()
    logging.captureWarnings(True)
    logging.getLogger("py.warnings").handlers = [replies]
    logging.getLogger(_PACKAGE).handlers = [replies]
    logging.getLogger(_PACKAGE).setLevel(logging.DEBUG)

    jobs: queue.Queue[Job] = queue.Queue()
    threading.Thread(target=_listen, args=(orders, jobs), daemon=True).start()
    threading.Thread(target=_warm_up, daemon=True).start()
    while True:
        replies.send(run_here(jobs.get()))
