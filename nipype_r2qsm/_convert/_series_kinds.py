"""Whether converted images are a scan's own echoes: by what they hold, and by their name last."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ..io import distortion_correction, field_map_kind, image_type, is_other_sequence

# Words of ImageType. dcm2niix parts them at underscores and spaces too.
_DIXON = {"DIXON", "WATER", "FAT", "OPP", "OPPOSED", "OUT", "IN", "IP", "OP"}
_COMPUTED = re.compile(r"\bSW\b|MNIP|MIN.?IP|\bMIP|PROJECTION|LOCALIZER|\bQSM|\bMPR\b|REFORMATTED")
_COMPUTED_MAGNITUDE = re.compile(r"SWI|\bMAP\b|[RT]2.?(STAR)?.?MAP")
_COMPUTED_NAME = re.compile(r"(^|[^a-z])(m(in)?ip|swi_images|[rt]2.?(star|\*).?(map|images))([^a-z]|$)", re.IGNORECASE)
_DERIVED = "derived by the scanner"


def why_other_kind(metadata: Mapping[str, Any], part: str) -> str:
    """Return why a sidecar shows an image to be no gradient echo, if it does."""
    words = image_type(metadata)
    text = " ".join(words).replace("_", " ")
    if is_other_sequence(metadata.get("ScanningSequence"), metadata.get("MRAcquisitionType")):
        return "not a gradient-echo scan"
    if field_map_kind(metadata):
        return f"it is {field_map_kind(metadata)}"
    if "DERIVED" in words and _DIXON & set(text.split()):
        return f"{_DERIVED} (Dixon)"
    if _COMPUTED.search(text) or (part == "mag" and _COMPUTED_MAGNITUDE.search(text.replace("PHASE MAP", ""))):
        return _DERIVED
    return ""


def why_not_echoes(metadata: Mapping[str, Any], part: str, echoes: int) -> str:
    """Return why a stack of this many echoes is taken for something that the scanner computed, if it is.

    Some scanners call their phase derived, and so they do a magnitude whose distortion they corrected.
    """
    words = image_type(metadata)
    is_plain_magnitude = echoes > 1 and "PRIMARY" in words and "M" in words
    if part == "mag" and "DERIVED" in words and not distortion_correction(metadata) and not is_plain_magnitude:
        return _DERIVED
    # A train of echoes is no map, whatever it is called.
    if echoes == 1 and part == "mag" and _COMPUTED_NAME.search(str(metadata.get("SeriesDescription", ""))):
        return _DERIVED
    return ""
