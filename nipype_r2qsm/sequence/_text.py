"""Checks of a Pulseq file's text, made before pypulseq reads it. The limits stand in docs/inputs.md too."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path

from .. import InputError

_MAX_BYTES = 2**28
_MAX_READOUT_SAMPLES = 2**15
_MAX_SHAPE_SAMPLES = 2**22
_NOT_FINITE = re.compile(r"(?im)^[^#\n]*(?<!\S)[+-]?(nan|inf|infinity|[\d.]+e\+?\d{3,})(?!\S)")


def read_checked(path: Path) -> str:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"is over the limit of {_MAX_BYTES >> 20} MiB for a sequence; check the file", file=path)
    text = path.read_text("utf-8-sig", "replace")

    def damaged(cause: str) -> InputError:
        return InputError(f"{cause}, so it is damaged; give the sequence that was played, whole", file=path)

    for name in ("RF", "GRADIENTS", "TRAP", "ADC", "SHAPES"):
        if found := _NOT_FINITE.search(_section(text, name)):
            raise damaged(f"its [{name}] hold {found[1]}")
    if any(float(row[1]) > _MAX_READOUT_SAMPLES for row in _rows(text, "ADC")):
        raise damaged(f"has a readout over the limit of {_MAX_READOUT_SAMPLES:,} samples")
    if sum(map(float, re.findall(r"(?m)^num_samples\s+(\S+)", text))) > _MAX_SHAPE_SAMPLES:
        raise damaged(f"has shapes over the limit of {_MAX_SHAPE_SAMPLES:,} samples")
    if _has_loop({row[0]: row[3] for row in _rows(text, "EXTENSIONS") if len(row) == 4}):
        raise damaged("has a list of extensions that never ends")
    return text


def _section(text: str, name: str) -> str:
    """A table ends at the next one, or at the first extension's."""
    _, _, rest = text.partition(f"\n[{name}]")
    return re.split(r"\n(?:\[|extension )", rest, maxsplit=1)[0]


def _rows(text: str, name: str) -> list[list[str]]:
    rows = [line.partition("#")[0].split() for line in _section(text, name).splitlines()]
    return [row for row in rows if len(row) > 1]


def _has_loop(following: dict[str, str]) -> bool:
    ending: set[str] = set()
    for start in following:
        passed = set()
        entry = start
        while entry in following and entry not in ending:
            if entry in passed:
                return True
            passed.add(entry)
            entry = following[entry]
        ending |= passed
    return False


def signature_of(text: str) -> str:
    """Return the MD5 of all that comes before the file's own signature, as an interpreter records it."""
    signed, _, _ = text.partition("\n[SIGNATURE]")
    return hashlib.md5(signed.encode(), usedforsecurity=False).hexdigest()
