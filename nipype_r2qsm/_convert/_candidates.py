"""What a survey of input outside BIDS is told, and what it finds."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import InputError
from ..io import ImageFile, Overrides

_DIGEST_LENGTH = 20


@dataclass(frozen=True, kw_only=True)
class Hints(Overrides):
    """The options that bear on finding scans. With ``series``, those are used and no others."""

    series: Sequence[int] | None = None
    memory_gb: float = math.inf


@dataclass
class Found:
    """A scan outside BIDS.

    Attributes:
        identity: a one-way hash, by which a dataset recognises a scan that it holds.
        patient, study: tell scans apart, and are never written anywhere.
        labels: the ``sub`` and ``ses`` that its path gives it.
        images: part by part, in the order of their echoes.
        dicom: one of its DICOM files, if it has any.
        converted_from: its PAR file, if it has one.
        entities, held: its name in a dataset and whether that had it already, once names are assigned.
        sequence: a raw scan's Pulseq file.
    """

    title: str
    identity: str
    patient: Hashable
    study: Hashable = ""
    labels: dict[str, str] = field(default_factory=dict)
    description: str = ""
    images: list[ImageFile] = field(default_factory=list)
    raw: Path | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    dicom: Path | None = None
    converted_from: Path | None = None
    entities: dict[str, str] = field(default_factory=dict)
    held: bool = False
    sequence: Path | None = None


@dataclass
class Survey:
    """What an input holds. Each of ``problems`` is a scan that cannot be used."""

    scans: list[Found] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    problems: list[InputError] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    series_numbers: set[int] = field(default_factory=set)

    @property
    def empty(self) -> bool:
        return not self.scans and not self.problems


def text_digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_DIGEST_LENGTH]


def content_digest(path: Path, limit: float = math.inf) -> str:
    """Return a hash of a file's size and its first ``limit`` bytes, which must be whole MiB."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while file.tell() < limit and (piece := file.read(2**20)):
            digest.update(piece)
    digest.update(str(path.stat().st_size).encode())
    return digest.hexdigest()[:_DIGEST_LENGTH]
