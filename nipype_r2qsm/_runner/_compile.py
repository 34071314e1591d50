"""Compiling the kernels after an installation, on several cores. Numba compiles on one, so each part has a process."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

from .. import _ONE_THREAD, masks, qsm, recon, simulate
from .._core import compiled_marker

LOG = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 10
_PROGRAM = """
import json, sys
sys.path[:] = json.loads(sys.argv[1])
from nipype_r2qsm._runner._compile import PARTS
PARTS[sys.argv[2]].warm_up()
"""


def _warm_up_mask() -> None:
    head = simulate.phantom((24, 24, 24))
    masks.brain_mask(abs(head.echoes(noise=0.01)), head.affine)


def _warm_up_susceptibility() -> None:
    head = simulate.phantom((24, 24, 24))
    total = qsm.unwrap_path(head.total_field, head.mask)
    local = qsm.lbv(total, head.mask, head.affine)
    qsm.tv(local.field, local.mask, head.affine, frequency=1e6, iterations=1)


class _Part(NamedTuple):
    warm_up: Callable[[], None]
    is_for_kspace: bool


#: The slowest first.
PARTS = {
    "operator": _Part(recon.warm_up_operator, is_for_kspace=True),
    "wavelets": _Part(recon.warm_up_priors, is_for_kspace=True),
    "susceptibility": _Part(_warm_up_susceptibility, is_for_kspace=False),
    "mask": _Part(_warm_up_mask, is_for_kspace=False),
}


def compile_kernels(for_kspace: bool, cores: int) -> None:
    """Compile what has not been. Whatever fails or is left out here is compiled by the first scan that needs it."""
    needed = [name for name, part in PARTS.items() if for_kspace or not part.is_for_kspace]
    missing = [name for name in needed if (marker := compiled_marker(name)) and not marker.exists()]
    if not missing:
        return

    LOG.info("Compiling the numerical kernels. That happens once, and takes up to a minute.")
    start = time.monotonic()
    with ThreadPoolExecutor(cores) as pool:
        tasks = [pool.submit(_compile, name) for name in missing]
        while waiting := wait(tasks, _SECONDS_BETWEEN_LINES).not_done:
            done = len(tasks) - len(waiting)
            LOG.info("Compiling: %d of %d parts are done, after %.0f s", done, len(tasks), time.monotonic() - start)
    LOG.info("Compiled in %.0f s", time.monotonic() - start)


def _compile(name: str) -> None:
    command = [sys.executable, "-c", _PROGRAM, json.dumps(sys.path), name]
    marker = compiled_marker(name)
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        subprocess.run(command, env=dict(os.environ) | _ONE_THREAD, capture_output=True, check=True)
        if marker:
            marker.touch()
