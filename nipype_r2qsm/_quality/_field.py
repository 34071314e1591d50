"""Faults of the phase that stay in the total field. Lengths are an adult's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._core import adult_voxel, bounding_box, deep_part, interior, median
from ._fringes import moving_fringe_length
from ._verdict import Setting

# In mm. Jumps in the rim are from air, bone and ghosts.
_RIM = 4.0
# A jump lies within this many cycles of a whole one. Noise and steep fields leave steps near half a cycle.
_NEAR_A_CYCLE = 0.2
# Offsets are measured in slices that hold this fraction of the fullest one's tissue, if there are so many of them.
_FULL_SLICE = 0.25
_MIN_SLICES = 8
_MIN_VOXELS = 50
# A fourth difference multiplies the variance of independent offsets by 1 + 16 + 36 + 16 + 1.
_FOURTH_DIFFERENCE_GAIN = 70


def field_measures(
    field: np.ndarray,
    noise_hz: float,
    mask: np.ndarray,
    reliable: np.ndarray,
    affine: np.ndarray,
    echo_times: Sequence[float],
    echoes: tuple[np.ndarray, np.ndarray] | None = None,
) -> dict[str, float]:
    """Measure a field in Hz that was fitted in ``mask``, and is to be trusted in ``reliable``.

    ``echoes`` are the magnitudes and phases that it was fitted to.
    """
    box = bounding_box(reliable)
    tissue = interior(reliable[box])
    voxel = adult_voxel(mask, affine)
    deep = deep_part(reliable[box], _RIM / voxel)
    unwrapped_time = echo_times[0] if len(echo_times) == 1 else np.diff(echo_times).min()

    def measures() -> Iterator[tuple[str, float]]:
        yield "field_noise_hz", noise_hz
        yield "reliable_fraction", reliable[mask].mean()
        if echoes and len(echo_times) > 1:
            magnitude, phase = (part[(slice(2), *box)] for part in echoes)
            yield "moving_fringe_cm", moving_fringe_length(magnitude, phase, deep_part(mask[box], _RIM / voxel), voxel)
        yield "fringe_area_cm2", _jump_area(field[box] * np.float32(unwrapped_time), deep, voxel)
        yield "slice_offsets_hz", max(_slice_offsets(field[box], tissue, axis) for axis in range(3))

    return Setting().up_to_first_fault(measures())


def _jump_area(cycles: np.ndarray, tissue: np.ndarray, voxel: np.ndarray) -> float:
    """Return the area in cm² across which unwrapped phase jumps by one cycle. It spans each open fringe line."""
    area = 0.0
    for axis in range(3):
        steps = abs(np.diff(cycles, axis=axis))
        jumps = (abs(steps - 1) < _NEAR_A_CYCLE) & np.delete(tissue, 0, axis)
        area += np.count_nonzero(jumps) * voxel.prod() / voxel[axis] / 100
    return area


def _slice_offsets(field: np.ndarray, tissue: np.ndarray, axis: int) -> float:
    """Return the SD of the offsets that whole slices have, along one axis.

    A fourth difference removes the smooth field. Noise and anatomy differ between a slice's two halves, and an offset
    does not, so the halves' covariance holds the offsets alone.
    """
    slices = np.moveaxis(field, axis, 0)[:, ::2, ::2]
    inside = np.moveaxis(tissue, axis, 0)[:, ::2, ::2]
    if len(slices) < _MIN_SLICES + 4:
        return 0.0
    differences = np.diff(slices, 4, axis=0)
    inside = inside[:-4] & inside[2:-2] & inside[4:]
    counts = inside.sum((1, 2))

    products = []
    for index in np.flatnonzero(counts > max(_MIN_VOXELS, _FULL_SLICE * counts.max())):
        one_half, other_half = np.array_split(differences[index][inside[index]], 2)
        products.append(median(one_half) * median(other_half))
    if len(products) < _MIN_SLICES:
        return 0.0
    return float(np.sqrt(max(0, np.mean(products)) / _FOURTH_DIFFERENCE_GAIN))
