"""What a scan's files state of its protocol, for a paper's methods. No map needs it, so nothing is refused."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from typing import Any

from .. import InputError
from ._text import number

#: By their names and units in BIDS.
_TEXTS = (
    "Manufacturer",
    "ManufacturersModelName",
    "SoftwareVersions",
    "ReceiveCoilName",
    "MRAcquisitionType",
    "ParallelAcquisitionTechnique",
)
_NUMBERS = (
    "MagneticFieldStrength",
    "RepetitionTime",
    "FlipAngle",
    "PixelBandwidth",
    "ParallelReductionFactorInPlane",
    "ParallelReductionFactorOutOfPlane",
    "PartialFourier",
)
PROTOCOL_KEYS = (*_TEXTS, *_NUMBERS)
_LONGEST_TEXT = 80


def is_from_ge(vendor: object) -> bool:
    return bool(re.match(r"\s*(GE\b|GE_|GEMS|General Electric)", str(vendor), re.IGNORECASE))


def stated_protocol(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a sidecar's values that describe the protocol, and are of the type that BIDS asks."""
    if metadata.get("RepetitionTimeExcitation"):
        metadata = {**metadata, "RepetitionTime": metadata["RepetitionTimeExcitation"]}

    protocol: dict[str, Any] = {}
    for key in _TEXTS:
        text = " ".join(metadata[key].split()) if isinstance(metadata.get(key), str) else ""
        if text not in ("", "n/a"):
            protocol[key] = text[:_LONGEST_TEXT]
    if protocol.get("MRAcquisitionType") not in ("2D", "3D"):
        protocol.pop("MRAcquisitionType", None)

    for key in _NUMBERS:
        with contextlib.suppress(InputError):
            value = number(metadata, key, "")
            if value and value > 0:
                protocol[key] = value
    return protocol
