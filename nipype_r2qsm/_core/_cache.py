"""A folder for compiled kernels, where numba's own places cannot be written, as in a container."""

from __future__ import annotations

import contextlib
import os
import shutil
import stat
import tempfile
from functools import cache
from pathlib import Path


def is_read_only(folder: str) -> bool:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(folder).is_dir()
    return False


@cache
def private_folder(compiled_ahead: str) -> str:
    """Return a temporary folder that only this user can write, since kernels are code; or "" if there is none.

    It starts with the kernels of the folder ``compiled_ahead``, which numba would not even read if it cannot write.
    """
    if not hasattr(os, "getuid"):
        return ""
    try:
        folder = Path(tempfile.gettempdir()) / f"r2qsm-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return ""
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        return ""

    if compiled_ahead:
        with contextlib.suppress(OSError):  # what is missing is compiled
            _copy_missing(Path(compiled_ahead), folder)
    return str(folder)


def _copy_missing(source: Path, target: Path) -> None:
    """Each file appears whole, since other processes may be reading."""
    for path in [*source.glob("*/*.nb[ic]"), *source.glob("*/*.done")]:
        copy = target / path.relative_to(source)
        if not copy.exists():
            copy.parent.mkdir(exist_ok=True)
            partial = copy.with_name(f"{copy.name}.{os.getpid()}")
            shutil.copyfile(path, partial)
            partial.replace(copy)
