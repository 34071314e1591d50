"""Stacks of the same part and echoes: copies of one acquisition, its coils, or runs. And which copy is the best."""

from __future__ import annotations

import re
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core import bright_part
from ..io import NotPhase, StoredPhase, distortion_correction, image_type, load_sample, slow_fraction, to_radians
from ._stacks import Stack

# Filtering is judged in this many steps, too coarse to tell apart two plain copies.
_FILTERING_STEPS = 5
# Two copies' noise is the same: they differ by less than this fraction of what neighbouring voxels do.
_SAME_NOISE = 0.25
# Two coils' views of the object differ in brightness by this factor or more, as its logarithm's SD.
_COIL_CONTRAST = 0.3


@lru_cache(4)
def _load(path: Path, modified: int) -> np.ndarray:
    return load_sample(path)


def _sample(stack: Stack, echo: int = 0) -> np.ndarray:
    path = stack.files[echo].path
    return _load(path, path.stat().st_mtime_ns)


def is_one_acquisition(first: Stack, second: Stack) -> bool:
    """Both series hold the same part at the same echo times.

    Return True if they come from one acquisition (a re-export, a filtered copy or another coil), and False if they are
    repeated scans.
    """
    together = first.starts_with(second)
    if first.origin.key == second.origin.key:
        return True
    if together is False:
        return False
    if first.coil != second.coil and (_names_one_element(first) or _names_one_element(second)):
        return True
    if distortion_correction(first.metadata) != distortion_correction(second.metadata):
        return True

    treated_differently = any(
        first.metadata.get(key) != second.metadata.get(key) for key in ("ImageType", "ImageTypeText")
    )
    if treated_differently:
        return bool(together) or _look_like_copies(first, second)
    return first.origin.name != second.origin.name and _look_like_copies(first, second)


def _look_like_copies(first: Stack, second: Stack) -> bool:
    """A copy is filtered, or has the same noise. A smooth gain, as from normalising, leaves the noise as it was."""
    if _sample(first).shape != _sample(second).shape:
        return False
    if first.part != "mag":
        if np.array_equal(_sample(first), _sample(second)):
            return True
        # Two runs can differ by one step by chance.
        least_steps = 0.5 if first.starts_with(second) else 1.5
        return first.part == "phase" and abs(filtering(first) - filtering(second)) * _FILTERING_STEPS > least_steps

    tissue = bright_part(_sample(first))
    ours = _signature(first)
    theirs = _signature(second)
    from_neighbours = abs(ours - np.roll(ours, 1, 0))
    return bool(
        tissue.any() and np.median(abs(ours - theirs)[tissue]) <= _SAME_NOISE * np.median(from_neighbours[tissue])
    )


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(abs(values) + 1e-6 * abs(values).max() + 1e-30)


def _signature(stack: Stack) -> np.ndarray:
    """Return an image that no smooth gain changes: the decay, or for one file the steps between voxels."""
    first = _log(_sample(stack))
    return _log(_sample(stack, -1)) - first if len(stack.files) > 1 else first - np.roll(first, 1, 1)


def are_unnamed_coils(magnitudes: list[Stack]) -> bool:
    """Say whether magnitudes that began together, and whose coil tags are gone, each see the object from one side."""
    first, second, *others = magnitudes
    if not others or len({stack.coil for stack in magnitudes}) > 1:
        return False
    if not all(first.starts_with(other) and first.grid.matches(other.grid) for other in (second, *others)):
        return False
    ours = _sample(first)
    theirs = _sample(second)
    both = bright_part(np.sqrt(abs(ours * theirs)))
    return bool(both.any() and (_log(ours) - _log(theirs))[both].std() > _COIL_CONTRAST)


def _names_one_element(stack: Stack) -> bool:
    return bool(re.fullmatch(r"[A-Za-z]*\d+", stack.coil))


def filtering(phase: Stack, magnitude: Stack | None = None) -> float:
    """Return how filtered a phase looks, from 0 to 1."""
    try:
        (radians,), _ = to_radians([StoredPhase(_sample(phase)[None])])
    except NotPhase:
        return 1

    if magnitude and _sample(magnitude).shape == radians.shape[1:]:
        level = _sample(magnitude)
    else:  # outside the tissue, the phase is noise or a constant
        steps = abs(radians[0] - np.roll(radians[0], 1, 0)) + abs(radians[0] - np.roll(radians[0], 1, 1))
        level = ((steps > 0) & (steps < 1)).astype(np.float32)
    filtered = max(0, 1 - slow_fraction(level, radians, phase.grid.file_affine))
    return round(_FILTERING_STEPS * filtered) / _FILTERING_STEPS


class _Faults(NamedTuple):
    """The faults of a copy, the most serious first."""

    filtering: float
    warped_unlike_its_partners: bool
    derived: bool
    fewness_of_files: int
    processing_steps: int


def best_copies(group: list[Stack]) -> tuple[list[Stack], bool]:
    """Keep one stack for each part and echo, or for each coil if a part was not combined. Say which it is."""
    has_coils = len({stack.coil for stack in group}) > 1
    coils = [stack for stack in group if has_coils and _names_one_element(stack)]
    combined = [stack for stack in group if stack not in coils]
    by_coil = len({stack.coil for stack in coils}) > 1 and not {s.part for s in coils} <= {s.part for s in combined}
    if by_coil:
        group = coils + [stack for stack in combined if all(stack.part != coil.part for coil in coils)]
    elif len({stack.coil for stack in coils}) > 1:
        group = combined

    # The phase is chosen first, and then the magnitude that goes with it.
    kept: list[Stack] = []
    magnitudes = [stack for stack in group if stack.part == "mag"]
    others = [stack for stack in group if stack.part != "mag"]
    for candidates in (others, magnitudes):
        partners = list(kept) or magnitudes
        for stack in sorted(candidates, key=lambda stack: _faults(stack, group, partners, by_coil)):
            if not [rival for rival in stack.rivals(kept) if not by_coil or rival.coil == stack.coil]:
                kept.append(stack)
    return kept, by_coil


def _faults(stack: Stack, group: list[Stack], partners: list[Stack], by_coil: bool) -> _Faults:
    words = image_type(stack.metadata)
    corrections = {bool(distortion_correction(partner.metadata)) for partner in partners}
    magnitude = next((other for other in group if other.part == "mag"), None)
    has_rival_phase = stack.part == "phase" and len(stack.rivals(group)) > 1 and not by_coil
    return _Faults(
        filtering=filtering(stack, magnitude) if has_rival_phase else 0,
        warped_unlike_its_partners=bool(distortion_correction(stack.metadata)) not in corrections,
        derived="DERIVED" in words,
        fewness_of_files=-len(stack.files),
        processing_steps=len({*words, *image_type(stack.metadata, "ImageTypeText")}),
    )
