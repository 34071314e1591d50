"""What the name of a NIfTI file outside BIDS tells, as dcm2niix or a person wrote it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from ..bids import label, parse_name

_PART_WORDS = {
    "mag": "mag", "magn": "mag", "magnitude": "mag",
    "ph": "phase", "pha": "phase", "phs": "phase", "phase": "phase",
    "real": "real",
    "imag": "imag", "imaginary": "imag",
}  # fmt: skip
# dcm2niix ends a name with the part, then perhaps a trigger time, and a letter where names would clash.
_POSTFIX = re.compile(r"_(ph|real|imaginary)(?=(_t\d+)?[a-z]?$)")
_ECHO = re.compile(r"(?<![a-z])(?:echo|te|e)[-_]?(\d+)", re.IGNORECASE)
_COIL = re.compile(r"(?<![a-zA-Z])(?:[Cc]oil[-_]?([A-Za-z]*\d+)|c([A-Z]+\d+)(?![a-z0-9]))")
_LAST_NUMBER = re.compile(r"(\d+)(?=\D*$)")
# dcm2niix's %t: the study's date and time.
_STUDY_STAMP = re.compile(r"(?<!\d)(?:19|20)\d{12}(?!\d)")
# What dcm2niix writes beside an image: overlay planes, and resliced or cropped copies.
_BY_PRODUCT = re.compile(r"_(ROI\d+|Eq_\d+|Tilt_\d+|Tilt_Eq_\d+|Crop_\d+)$")


@dataclass(frozen=True)
class LooseName:
    """A file's name, less its extension. Each property is empty or 0 where the name does not tell."""

    base: str

    @classmethod
    def of(cls, path: Path) -> LooseName:
        return cls(path.name.removesuffix(".gz").removesuffix(".nii"))

    @property
    def postfix_part(self) -> str:
        found = _POSTFIX.search(self.base)
        return _PART_WORDS[found[1]] if found else ""

    @property
    def without_postfix(self) -> str:
        return _POSTFIX.sub("", self.base)

    @property
    def part(self) -> str:
        words = [word for word in re.findall("[a-z]+", self.base.lower()) if word in _PART_WORDS]
        return _PART_WORDS[words[-1]] if words else ""

    @property
    def coil(self) -> str:
        found = _COIL.search(self.base)
        return (found[1] or found[2]) if found else ""

    @property
    def echo(self) -> int:
        numbers = _ECHO.findall(self.base)
        return int(numbers[-1]) if numbers else 0

    def family(self, numbered_echoes: bool) -> str:
        """Return what the files of one scan share. With ``numbered_echoes``, a bare last number counts the echoes."""
        name = _COIL.sub("", self.without_postfix)
        name = _ECHO.sub("", name) if self.echo or not numbered_echoes else _LAST_NUMBER.sub("", name)
        words = re.findall(r"[a-z]+|\d+", name.lower())
        return "_".join(word for word in words if word not in (*_PART_WORDS, "part"))

    @property
    def study_stamp(self) -> str:
        found = _STUDY_STAMP.search(self.base)
        return found[0] if found else ""

    @property
    def made_from(self) -> str:
        """The name of the image that this is a by-product of."""
        return _BY_PRODUCT.sub("", self.base) if _BY_PRODUCT.search(self.base) else ""


def labels_in_path(path: Path, root: Path) -> dict[str, str]:
    """Return the ``sub`` and ``ses`` that the folders under ``root``, or else the file's name, give a file."""
    labels = {}
    for folder in path.relative_to(root).parent.parts:
        key, _, value = folder.partition("-")
        subject, _, session = value.partition("_ses-")
        if key in ("sub", "ses") and label(subject):
            labels[key] = label(subject)
        if key == "sub" and label(session):
            labels["ses"] = label(session)

    if path.name.startswith("sub-"):
        entities = parse_name(path.name).entities
        labels = {key: label(entities[key]) for key in ("sub", "ses") if label(entities.get(key, ""))} | labels
    return labels if "sub" in labels else {}
