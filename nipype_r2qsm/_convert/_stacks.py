"""Converted images as stacks: one part of one series each, and of one coil."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..io import (
    Grid,
    ImageFile,
    count_volumes,
    image_type,
    load_sample,
    looks_like_phase,
    natural_order,
    number,
    numbers,
    open_nifti,
    stated_part,
)
from ._candidates import Hints
from ._file_names import LooseName
from ._series_kinds import why_not_echoes, why_other_kind

# Series of one acquisition start within this many seconds of each other.
_SAME_START = 20


@dataclass(frozen=True)
class Origin:
    """The series that images come from. Only its ``title`` is ever written anywhere.

    Attributes:
        key: tells it from every other series.
        name: what the series of one scan are likely to share, such as their description.
        study: tells its session from others.
    """

    key: Hashable
    title: str
    number: int
    name: str
    study: Hashable


@dataclass(eq=False)
class Stack:
    """One part of one series, with all its echoes.

    Attributes:
        coil: the receiver that its sidecar or name states, which may be the whole array.
        echoes: their times in s; or, where the files lack those, their numbers.
    """

    origin: Origin
    part: str
    coil: str
    grid: Grid
    files: list[ImageFile] = field(default_factory=list)
    echoes: frozenset[float] = frozenset()

    @property
    def metadata(self) -> Mapping[str, Any]:
        return self.files[0].metadata

    @property
    def start(self) -> float | None:
        return start_seconds(self.metadata)

    def starts_with(self, other: Stack) -> bool | None:
        """Say whether the two began together; None if that is not known."""
        if self.start is None or other.start is None:
            return None
        return abs(self.start - other.start) <= _SAME_START

    def rivals(self, others: Sequence[Stack]) -> list[Stack]:
        """Return those that hold the same part of the same echo."""
        return [other for other in others if other.part == self.part and other.echoes & self.echoes]


def start_seconds(metadata: Mapping[str, Any]) -> float | None:
    """Return the time of day at which a series began. Anonymisers set it to midnight."""
    found = re.fullmatch(r"(\d\d?):(\d\d?):(\d\d?(?:\.\d*)?)", str(metadata.get("AcquisitionTime", "")))
    if not found:
        return None
    hours, minutes, seconds = map(float, found.groups())
    return (3600 * hours + 60 * minutes + seconds) or None


def read_stacks(
    sidecars: Mapping[Path, Mapping[str, Any]], origin: Origin, hints: Hints
) -> tuple[list[Stack], list[str]]:
    """Return the stacks of original gradient echoes among one series' images, and why the others were skipped."""
    stacks: dict[tuple[str, ...], Stack] = {}
    reasons = []
    for path in sorted(sidecars, key=lambda path: natural_order(path.name)):
        metadata = sidecars[path]
        name = LooseName.of(path)
        part = _labelled_part(path, sidecars)
        reason = "" if hints.series else why_other_kind(metadata, part or "mag")
        if reason:
            reasons.append(reason)
            continue

        part = part or ("phase" if looks_like_phase(load_sample(path)) else "mag")
        coil = str(metadata.get("CoilString") or name.coil)
        key = (part, coil, *image_type(metadata)[:3])
        if key not in stacks:
            stacks[key] = Stack(origin, part, coil, open_nifti(path)[1])
        echo = int(number(metadata, "EchoNumber", path) or name.echo)
        stacks[key].files.append(ImageFile(path, metadata, part, echo))

    kept = []
    has_times = any(_times(file) for stack in stacks.values() for file in stack.files)
    for stack in stacks.values():
        # Philips puts what it computes among the echoes, with no echo time.
        if has_times and not all(map(_times, stack.files)):
            reasons.append("it has no echo time, so it is the scanner's own map")
            stack.files = [file for file in stack.files if _times(file)]
        if not stack.files:
            continue
        _count_echoes(stack, hints)
        reason = "" if hints.series else why_not_echoes(stack.metadata, stack.part, len(stack.echoes))
        if reason:
            reasons.append(reason)
        else:
            kept.append(stack)

    what = f"an extra image in {origin.title}" if kept else origin.title
    return kept, [f"{what}: {reason}" for reason in dict.fromkeys(reasons)]


def _times(file: ImageFile) -> list[float]:
    times = numbers(file.metadata, "EchoTimes", file.path) or numbers(file.metadata, "EchoTime", file.path)
    return [round(time, 5) for time in times if time > 0]


def _count_echoes(stack: Stack, hints: Hints) -> None:
    times = {time for file in stack.files for time in _times(file)}
    volumes = count_volumes(open_nifti(stack.files[0].path)[0]) if len(stack.files) == 1 else len(stack.files)
    user_knows_more = hints.echo_times and len(hints.echo_times) == volumes > len(times)
    if times and not user_knows_more:
        stack.echoes = frozenset(times)
        # The times give the order, and old converters number only some echoes.
        stack.files = [replace(file, echo=0) for file in stack.files]
    else:
        stack.echoes = frozenset(range(1, volumes + 1))


def _labelled_part(path: Path, sidecars: Mapping[Path, Mapping[str, Any]]) -> str:
    """Return the part that a file's sidecar, or else its name, gives.

    An old dcm2niix gave every part one ImageType. Then only the names tell a file from its twin.
    """
    name = LooseName.of(path)
    stated = stated_part(sidecars[path])
    twins = [
        other for other in sidecars if other != path and LooseName.of(other).without_postfix == name.without_postfix
    ]
    if stated and not any(image_type(sidecars[twin]) == image_type(sidecars[path]) for twin in twins):
        return stated
    if name.postfix_part:
        return name.postfix_part
    # A protocol's name may hold any word, so only a name that a person chose is searched for the part.
    is_from_dcm2niix = "ConversionSoftware" in sidecars[path]
    if any(LooseName.of(twin).postfix_part for twin in twins):
        return "mag"
    return "" if is_from_dcm2niix else name.part
