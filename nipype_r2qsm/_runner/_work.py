"""Clearing the stages of a work folder that have lost files, so that they run again.

Nipype takes a stage for done by its inputs alone. A purged scratch disk or a moved OUTPUT leaves such stages behind.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nipype.pipeline.engine.utils import load_resultfile


def clear_broken_stages(scan_work_dir: Path) -> None:
    for result_file in sorted(scan_work_dir.rglob("result_*.pklz")):
        if not _has_its_files(result_file):
            shutil.rmtree(result_file.parent, ignore_errors=True)


def _has_its_files(result_file: Path) -> bool:
    try:
        outputs = load_resultfile(result_file).outputs.get()
    except Exception:  # a lost file, a result cut short, or that of a stage that failed
        return False

    # Loading has checked the file traits, and not the paths inside lists and dictionaries.
    paths = [Path(text) for text in _texts_in(outputs)]
    return all(path.exists() for path in paths if path.parent.name == result_file.parent.name)


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _texts_in(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts_in(item)
