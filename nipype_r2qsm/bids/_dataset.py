"""What raw and derivatives datasets share: their version, their generator and their locks."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from .. import __version__
from ..io import write_text

BIDS_VERSION = "1.10.0"
GENERATOR = {"Name": "nipype_r2qsm", "Version": __version__}


@contextmanager
def locked(root: Path, name: str) -> Iterator[None]:
    """Keep other jobs that write to this dataset out of the block. The lock goes with its process."""
    lock = root / ".locks" / name
    lock.parent.mkdir(parents=True, exist_ok=True)
    # DataLad would turn a lock into a link to a read-only copy, or has done so.
    if not os.path.lexists(lock.with_name(".gitignore")):
        write_text(lock.with_name(".gitignore"), "*\n")
    if lock.is_symlink():
        lock.unlink(missing_ok=True)
    with FileLock(lock):
        yield


def add_readme(root: Path, text: str) -> None:
    if not any(root.glob("README*")):
        write_text(root / "README", text + "\n")
