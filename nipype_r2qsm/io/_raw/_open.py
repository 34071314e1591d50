"""Opening a raw file of any format."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ... import InputError
from ...recon import KSpace
from .._acquisition import NO_OVERRIDES, Overrides
from .._files import reading
from .._store import is_stored, load_kspace
from .._text import read_sidecar
from ._by_sequence import by_sequence, find_sequence
from ._cfl import read_cfl
from ._ismrmrd import read_ismrmrd
from ._readouts import Readouts
from ._scan import RawScan
from ._twix import read_twix

# Each format's reader takes the file and its sidecar's content.
_READERS: dict[str, Callable[[Path, Mapping[str, Any]], Readouts]] = {
    ".h5": lambda path, _: read_ismrmrd(path),
    ".mrd": lambda path, _: read_ismrmrd(path),
    ".dat": lambda path, _: read_twix(path),
    ".cfl": read_cfl,
}
RAW_EXTENSIONS = tuple(_READERS)


def open_raw(path: Path, given: Overrides = NO_OVERRIDES, metadata: Mapping[str, Any] | None = None) -> RawScan:
    """Check a raw file from its headers, or from its Pulseq sequence. A sidecar supplies what they lack.

    Both are looked for beside the file, unless they are given.
    """
    if metadata is None:
        metadata = read_sidecar(path)
    extension = path.suffix.lower()
    if extension not in _READERS:
        raise InputError(f"{path}: is not a raw file by its extension, which must be one of {', '.join(_READERS)}")

    raw = _READERS[extension](path, metadata)
    if sequence := find_sequence(path, given.sequence):
        raw = by_sequence(raw, sequence)
    if not any(raw.metadata.values()):
        raw = replace(raw, metadata={key: metadata.get(key) for key in ("ImagingFrequency", "MagneticFieldStrength")})
    from_sidecar = {key: metadata.get(key) for key in ("B0_dir", "EchoTime", "EchoTimes")}
    raw = replace(raw, metadata=raw.metadata | from_sidecar)
    with reading(path, "raw data"):
        return RawScan(raw, given)


def read_kspace(
    path: Path | str, echo_times: Sequence[float] | None = None, field_strength: float | None = None
) -> KSpace:
    """Return the whitened, coil-compressed k-space of an ISMRMRD, twix or cfl file, or of ``ReadKSpace``'s output."""
    path = Path(path)
    if is_stored(path):
        return load_kspace(path)
    return open_raw(path, Overrides(echo_times=echo_times, field_strength=field_strength)).kspace()
