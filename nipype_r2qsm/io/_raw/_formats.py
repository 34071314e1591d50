"""One row for each raw format."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ... import InputError
from ._cfl import read_cfl
from ._ismrmrd import read_ismrmrd
from ._readouts import Readouts
from ._twix import read_twix


@dataclass(frozen=True, kw_only=True)
class RawFormat:
    """A raw format.

    Attributes:
        extensions: of the file with the samples, in lower case.
        read: returns its readouts, from the file and its sidecar's content.
        companions: the extensions of other files that belong to it, with the same stem.
        takes_sequence: whether a Pulseq file can describe its readouts.
    """

    extensions: tuple[str, ...]
    read: Callable[[Path, Mapping[str, Any]], Readouts]
    companions: tuple[str, ...] = ()
    takes_sequence: bool = True


ISMRMRD = RawFormat(extensions=(".h5", ".mrd"), read=lambda path, _: read_ismrmrd(path))
RAW_FORMATS = (
    ISMRMRD,
    RawFormat(extensions=(".dat",), read=lambda path, _: read_twix(path)),
    RawFormat(extensions=(".cfl",), companions=(".hdr",), read=read_cfl, takes_sequence=False),
)
RAW_EXTENSIONS = tuple(extension for row in RAW_FORMATS for extension in row.extensions)


def raw_format(path: Path) -> RawFormat:
    for row in RAW_FORMATS:
        if path.suffix.lower() in row.extensions:
            return row
    raise InputError(f"is not a raw file by its extension, which must be one of {', '.join(RAW_EXTENSIONS)}", file=path)


def companion_files(path: Path) -> list[Path]:
    return [path.with_suffix(extension) for extension in raw_format(path).companions]


def main_raw_file(path: Path) -> Path | None:
    """Return the raw file that ``path`` is, or is a companion of."""
    for row in RAW_FORMATS:
        if path.suffix.lower() in row.extensions:
            return path
        if path.suffix.lower() in row.companions:
            return path.with_suffix(row.extensions[0])
    return None
