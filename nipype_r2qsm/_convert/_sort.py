"""Sorting one person's stacks into scans."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from .. import InputError
from ..io import ImageFile, Images, count_volumes, open_nifti
from ._candidates import Hints
from ._copies import are_unnamed_coils, best_copies, is_one_acquisition
from ._stacks import Origin, Stack

Group = list[Stack]


@dataclass(frozen=True)
class SortedScan:
    """A scan's stacks, and its files part by part in the order of their echoes. Or its ``problem``."""

    stacks: Group
    files: list[ImageFile]
    problem: InputError | None = None

    @property
    def magnitude(self) -> Stack:
        """The stack that stands for the scan."""
        return min(self.stacks, key=lambda stack: (stack.part != "mag", stack.origin.number))

    @property
    def origin(self) -> Origin:
        return self.magnitude.origin


def sort_scans(stacks: list[Stack], hints: Hints) -> tuple[list[SortedScan], list[str]]:
    """Group stacks, given in the order of their series, into scans. Return those, and what was skipped."""
    by_study: dict[Hashable, Group] = {}
    for stack in stacks:
        by_study.setdefault(stack.origin.study, []).append(stack)
    groups = []
    for study in by_study.values():
        _name_coils(study)
        groups += _acquisitions(study)

    scans = []
    skipped = []
    for group in _reunite(groups, chosen_by_user=bool(hints.series)):
        kept, by_coil = best_copies(group)
        reason = _why_no_scan(kept, hints)
        if reason:
            skipped += [f"{stack.origin.title}: {reason}" for stack in group]
            continue
        scan = _checked(kept, by_coil, hints)
        scans.append(scan)
        used = {stack.origin.key for stack in scan.stacks}
        for stack in group:
            if stack not in scan.stacks:
                what = f"an extra image in {stack.origin.title}" if stack.origin.key in used else stack.origin.title
                why = (
                    "a part that the scan does not need"
                    if stack in kept
                    else "a copy or a single coil of another series"
                )
                skipped.append(f"{what}: {why}")

    if not all(scan.problem for scan in scans):
        for scan in list(filter(_is_time_series, scans)):
            scans.remove(scan)
            why = "several volumes with one echo time, like a time series; if they are echoes, give --echo-times"
            skipped += [f"{stack.origin.title}: {why}" for stack in scan.stacks]
    return scans, list(dict.fromkeys(skipped))


def _is_time_series(scan: SortedScan) -> bool:
    """Say whether a scan that cannot be read has one echo, many times over."""
    has_one_echo = all(len(stack.echoes) == 1 for stack in scan.stacks)
    return bool(scan.problem) and has_one_echo and count_volumes(open_nifti(scan.magnitude.files[0].path)[0]) > 1


def _name_coils(study: Group) -> None:
    """Number the coils of series that have lost their coil tags. Each part has them in the same order."""
    for first in study:
        alike = [stack for stack in study if first.starts_with(stack) and first.grid.matches(stack.grid)]
        magnitudes = first.rivals(alike)
        if first.part == "mag" and len(magnitudes) > 2 and first is magnitudes[0] and are_unnamed_coils(magnitudes):
            for stack in alike:
                stack.coil = f"coil{stack.rivals(alike).index(stack) + 1}"


def _acquisitions(stacks: Group) -> list[Group]:
    groups: list[Group] = []
    for index, stack in enumerate(stacks):
        fitting = [group for group in groups if _fits(stack, group)]
        if fitting:
            _likeliest(stack, fitting, following=stacks[index:]).append(stack)
        else:
            groups.append([stack])
    return groups


def _fits(stack: Stack, group: Group) -> bool:
    if any(stack.origin.key == other.origin.key for other in group):
        return True
    acquired_with_it = any(_simultaneous(other, stack) for other in group)
    return acquired_with_it and all(is_one_acquisition(rival, stack) for rival in stack.rivals(group))


def _likeliest(stack: Stack, groups: list[Group], following: Group) -> Group:
    """Choose between acquisitions whose times are gone: by series, by what they lack, by name, and then by order."""
    for test in (
        lambda group: any(other.origin.key == stack.origin.key for other in group),
        lambda group: not stack.rivals(group),
        lambda group: any(other.origin.name == stack.origin.name for other in group),
    ):
        groups = [group for group in groups if test(group)] or groups

    # After the magnitudes of two runs come their phases, in the same order.
    like_it = list(
        takewhile(lambda other: (other.part, other.origin.name) == (stack.part, stack.origin.name), following)
    )
    return groups[-min(len(like_it), len(groups))]


def _simultaneous(first: Stack, second: Stack) -> bool:
    if first.starts_with(second) is False:
        return False
    for key in ("RepetitionTime", "FlipAngle"):
        if key in first.metadata and key in second.metadata and first.metadata[key] != second.metadata[key]:
            return False

    # The parts of one scan share its grid; if one lacks an end slice they must still meet, for that to be reported.
    same_axes = np.allclose(first.grid.file_affine[:3, :3], second.grid.file_affine[:3, :3], atol=1e-2)
    same_plane = first.grid.shape[:2] == second.grid.shape[:2]
    same_place = first.grid.matches(second.grid) or (same_axes and same_plane and first.part != second.part)
    echoes_fit = bool(first.echoes & second.echoes) or len(second.echoes) == 1
    return same_place and echoes_fit


def _reunite(groups: list[Group], chosen_by_user: bool) -> list[Group]:
    """Join a lone part to its scan, where uneven tags or a folder for each series put it in a study of its own."""
    groups = list(groups)
    for lone in [group for group in groups if _is_lone(group)]:
        if not _is_lone(lone):
            continue
        homes = [group for group in groups if group is not lone and _belongs(lone, group, chosen_by_user)]
        if homes:
            nearest = min(homes, key=lambda group: _distance(lone, group))
            nearest += lone
            groups.remove(lone)
    return groups


def _is_lone(group: Group) -> bool:
    return len({stack.part for stack in group}) == 1


def _belongs(lone: Group, group: Group, chosen_by_user: bool) -> bool:
    first = lone[0]
    if not first.grid.matches(group[0].grid):
        return False
    rivals = [rival for stack in lone for rival in stack.rivals(group)]
    if chosen_by_user and not rivals:
        return True

    numbers = {stack.origin.number for stack in group} - {0}
    if first.origin.study == group[0].origin.study or first.origin.number in numbers and rivals:
        return False
    # A series of the same part joins only if their times show it.
    if any(stack.part == first.part for stack in group) and not first.starts_with(group[0]):
        return False
    return _fits(first, group)


def _distance(lone: Group, group: Group) -> tuple[int, bool]:
    """A phase series is numbered next to its magnitude, and after it."""
    steps = [stack.origin.number - lone[0].origin.number for stack in group]
    step = min(steps, key=abs)
    return abs(step), (step < 0) == (lone[0].part == "mag")


def _why_no_scan(stacks: Group, hints: Hints) -> str:
    parts = {stack.part for stack in stacks}
    echoes = {echo for stack in stacks for echo in stack.echoes}
    if "mag" not in parts and not {"real", "imag"} <= parts:
        return f"it is {' and '.join(sorted(parts))} with no magnitude to go with it"
    if parts != {"mag"} or len(echoes) > 1:
        return ""

    # One file may hold more than its sidecar says: complex values, or GE's three parts.
    try:
        has_phase = not Images(stacks[0].files, hints).acquisition.no_phase
    except InputError:
        has_phase = False
    return "" if has_phase else "one echo with no phase gives no map"


def _checked(stacks: Group, by_coil: bool, hints: Hints) -> SortedScan:
    files = [replace(file, coil=stack.coil if by_coil else "") for stack in stacks for file in stack.files]
    try:
        images = Images(files, hints)
    except InputError as error:
        return SortedScan(stacks, files, error)

    used: dict[object, ImageFile] = {}
    for part in images.parts.values():
        for timed in part:
            file = timed.source.file
            if hints.echo_times:
                times = list(timed.echo_times) if len(timed.echo_times) > 1 else timed.echo_times[0]
                file = replace(file, metadata={**file.metadata, "EchoTime": times})
            used[file.path] = file
    # A phase that is of no use stays, so that the scan's warning can name it.
    unusable = [file for file in files if file.part == "phase" and file.path not in used]
    files = [*used.values(), *unusable]
    paths = {file.path for file in files}
    return SortedScan([stack for stack in stacks if stack.files[0].path in paths], files)
