"""What an image file holds: magnitude, phase, a real or imaginary part, or a field map."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ._phase_scale import fill_value

_PARTS_BY_TYPE = {
    "M": "mag",
    "MAGNITUDE": "mag",
    "P": "phase",
    "PHASE": "phase",
    "R": "real",
    "REAL": "real",
    "I": "imag",
    "IMAGINARY": "imag",
}
_FIELD_UNITS = ("hz", "rad/s", "t", "ppm")
_FIELD_TYPES = {"FIELDMAPHZ", "FIELD MAP", "B0 MAP", "B0"}


@dataclass(frozen=True)
class ImageFile:
    """A NIfTI file with its sidecar's content. ``part`` is mag, phase, real or imag; empty, the sidecar decides.

    ``echo`` is its number, and ``coil`` its label if it holds one coil of several.
    """

    path: Path
    metadata: Mapping[str, Any] = field(default_factory=dict)
    part: str = ""
    echo: int = 0
    coil: str = ""


def image_type(metadata: Mapping[str, Any], key: str = "ImageType") -> list[str]:
    words = metadata.get(key) or []
    if not isinstance(words, list):
        words = str(words).split("\\")
    return [str(word).upper().strip() for word in words]


def stated_part(metadata: Mapping[str, Any]) -> str:
    """Return the part that a sidecar names, if any. dcm2niix appends its own finding to ImageType, so the last wins."""
    words = [str(metadata.get("ComplexImageComponent", "")).upper(), *image_type(metadata)]
    for word in reversed(words):
        if word in _PARTS_BY_TYPE:
            return _PARTS_BY_TYPE[word]
    return ""


def field_map_kind(metadata: Mapping[str, Any]) -> str:
    """Return what a file in the place of phase is, if its sidecar shows that it is not phase.

    EchoTime1 and EchoTime2 prove nothing: dcm2niix gives them to every Siemens phase image.
    """
    units = str(metadata.get("Units", ""))
    if units.lower() in _FIELD_UNITS or _FIELD_TYPES & set(image_type(metadata)):
        return f"a field map in {units}" if units else "a field map"
    return ""


def is_other_sequence(sequence: object, dimensions: object) -> bool:
    """Say whether DICOM's ScanningSequence and MRAcquisitionType show a spin echo, an inversion or 2D EPI."""
    words = set(re.findall("[A-Z]+", str(sequence)))
    return bool(words & {"SE", "IR"}) or ("EP" in words and dimensions != "3D")


def distortion_correction(metadata: Mapping[str, Any]) -> bool | None:
    """Say whether the scanner corrected the gradients' distortion, if the sidecar tells. XA has it in ImageTypeText."""
    words = {*image_type(metadata), *image_type(metadata, "ImageTypeText")}
    if words & {"DIS2D", "DIS3D"}:
        return True
    if "ND" in words:
        return False
    stated = metadata.get("NonlinearGradientCorrection")
    return stated if isinstance(stated, bool) else None


def looks_like_phase(values: np.ndarray) -> bool:
    """Say whether an image wraps around its range, as no magnitude does.

    Then the two ends of the range are about as full as each other, the middle is not empty, and they often touch.
    """
    low = values.min()
    width = values.max() - low
    if not width > 0:
        return False
    fill = fill_value(values)
    measured = values != (np.nan if fill is None else fill)
    place = (values - low) / width
    bottom = measured & (place < 0.05)
    top = measured & (place > 0.95)
    middle = measured & (abs(place - 0.5) < 0.25)
    if not (bottom.sum() / 3 < top.sum() < 3 * bottom.sum()) or middle.sum() < 0.1 * measured.sum():
        return False

    touching = (top[1:] & bottom[:-1]).sum() + (top[:, 1:] & bottom[:, :-1]).sum()
    return bool(touching > max(8, 0.02 * top.sum()))
