"""Unpacking zip and tar archives, within limits."""

from __future__ import annotations

import re
import shutil
import tarfile
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from .. import InputError
from ._bounds import MAX_ARCHIVE_BYTES, MAX_ARCHIVE_FILES, MAX_ARCHIVE_RATIO
from ._files import reading

_EXTENSIONS = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
_ALWAYS_ALLOWED = 2**28


def is_archive(path: Path) -> bool:
    return not path.is_dir() and path.name.lower().endswith(_EXTENSIONS)


def unpack(path: Path, folder: Path) -> None:
    """Write an archive's ordinary files under ``folder``. Links and devices are passed over."""
    with reading(path, "an archive"):
        room = min(MAX_ARCHIVE_BYTES, max(_ALWAYS_ALLOWED, MAX_ARCHIVE_RATIO * path.stat().st_size))
        room = min(room, shutil.disk_usage(folder).free)
        if path.suffix.lower() == ".zip":
            _unpack_zip(path, folder, room)
        else:
            _unpack_tar(path, folder, room)


def _unpack_zip(path: Path, folder: Path, room: int) -> None:
    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
        targets = _targets(path, ((entry.filename, entry.file_size) for entry in entries), room)
        for entry, target in zip(entries, targets, strict=True):
            _copy(archive.open(entry), folder / target)


def _unpack_tar(path: Path, folder: Path, room: int) -> None:
    with tarfile.open(path) as archive:
        targets = _targets(path, ((member.name, member.size) for member in archive), room)
        for member, target in zip(archive.getmembers(), targets, strict=True):
            stream = archive.extractfile(member) if member.isfile() else None
            if stream:
                _copy(stream, folder / target)


def _targets(path: Path, entries: Iterable[tuple[str, int]], room: int) -> list[Path]:
    """Return where each entry goes, given its name and size, once all are known to be safe and to fit."""
    targets = []
    total = 0
    for count, (name, size) in enumerate(entries):
        total += size
        parts = re.split(r"[/\\]", name)
        if ".." in parts or not parts[0] or re.fullmatch(r"\w:", parts[0]):
            raise InputError(
                f"its entry {name!r:.80} would unpack outside its folder; make the archive again", file=path
            )
        if total > room or count >= MAX_ARCHIVE_FILES:
            raise InputError(
                f"unpacks to more than the limit for it ({room / 2**30:.2f} GiB, {MAX_ARCHIVE_FILES:,} files); "
                "if it is sound, unpack it yourself and give the folder",
                file=path,
            )
        targets.append(Path(*parts))
    return targets


def _copy(source: IO[bytes], target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    while target.exists():  # archives may hold one name twice
        target = target.with_name(target.name + "_")
    with source, target.open("wb") as file:
        shutil.copyfileobj(source, file)
