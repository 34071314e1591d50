"""The JSON that stages pass on, and that a scan's summary stores."""

from __future__ import annotations

from typing import Any, TypedDict


class Record(TypedDict):
    """What one stage did, with the parameters that it really used."""

    Stage: str
    Method: str
    Parameters: dict[str, Any]
    Decisions: list[str]
    Warnings: list[str]


class Figure(TypedDict):
    """A picture for the report. ``Window`` holds the values at the two ends of ``Colours``."""

    File: str
    Title: str
    Units: str
    Window: list[float] | None
    Colours: list[str]


class Summary(TypedDict):
    """A finished scan.

    ``Verdict`` is ``ok`` or ``check``, and ``Reasons`` has the first sentence of each warning. ``Files`` holds the size
    of each published file, by its path in the dataset.
    """

    FormatVersion: int
    SoftwareVersion: str
    Name: str
    Entities: dict[str, str]
    Fingerprint: str
    Verdict: str
    Reasons: list[str]
    Warnings: list[str]
    Decisions: list[str]
    Records: list[Record]
    Quality: dict[str, float]
    Regions: list[dict[str, Any]]
    Figures: list[Figure]
    Convergence: list[float]
    Files: dict[str, int]
