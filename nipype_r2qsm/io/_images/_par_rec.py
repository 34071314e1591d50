"""Philips' PAR/REC export: a header as text, and its images beside it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from ... import InputError
from .._files import reading

# The columns of an image's line that hold its place in the REC file, its bits a pixel, and its two sides.
_PLACE = 6
_BITS = 7
_SIDES = (9, 10)
_LARGEST_HEADER = 2**28


def is_par_file(path: Path) -> bool:
    """Motion parameters are named .par too, and have no REC file."""
    return path.suffix.lower() == ".par" and path.is_file() and (_rec_beside(path) is not None or _has_par_title(path))


def _rec_beside(header: Path) -> Path | None:
    return next((path for path in (header.with_suffix(".REC"), header.with_suffix(".rec")) if path.is_file()), None)


def _has_par_title(path: Path) -> bool:
    with reading(path, "PAR"), path.open("rb") as file:
        return b"DATA DESCRIPTION FILE" in file.read(200)


@dataclass(frozen=True)
class ParRec:
    """One series. ``patient`` and ``examination`` only tell studies apart, and are never written anywhere."""

    header: Path
    images: Path
    number: int
    protocol: str
    patient: str
    examination: str

    @classmethod
    def open(cls, header: Path) -> ParRec:
        """Read the header, and check that the REC file holds every image that it lists."""
        images = _rec_beside(header)
        if images is None:
            raise InputError(f"has no {header.stem}.REC beside it; give both files", file=header)

        with reading(header, "PAR"), header.open(encoding="latin-1") as file:
            text = file.read(_LARGEST_HEADER)
        if "END OF DATA DESCRIPTION" not in text[-500:]:
            raise InputError("is cut short, or is no PAR file; export the series again", file=header)

        with reading(header, "PAR"):
            general = dict(re.findall(r"(?m)^\.\s+([^:\n]*?)\s*:[ \t]*(.*?)\s*$", text))
            rows = [line.split() for line in text.splitlines() if line.strip()[:1].isdigit()]
            size = max((int(row[_PLACE]) + 1) * _image_bytes(row) for row in rows)
            number = int(general.get("Acquisition nr") or 0)

        if images.stat().st_size < size:
            raise InputError(f"lists more images than {images.name} holds; export the series again", file=header)
        names = ("Protocol name", "Patient name", "Examination date/time")
        protocol, patient, examination = (general.get(name, "") for name in names)
        return cls(header, images, number, protocol, patient, examination)


def _image_bytes(row: list[str]) -> int:
    width, height = (int(row[column]) for column in _SIDES)
    return width * height * int(row[_BITS]) // 8
