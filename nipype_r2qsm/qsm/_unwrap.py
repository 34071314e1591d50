"""Phase unwrapping along the most reliable path."""

from __future__ import annotations

import numpy as np

from .._core import TURN, bounding_box, checks_units, finite, inlined, kernel, median, wrap

# The costs of steps are sorted into this many buckets.
_LEVELS = 256


@checks_units
def unwrap_path(phase: np.ndarray, mask: np.ndarray, magnitude: np.ndarray | None = None) -> np.ndarray:
    """Unwrap by growing along the most reliable steps first: those that are small and join two bright voxels.

    Args:
        phase: (x, y, z) in rad.
        mask: boolean (x, y, z), where to unwrap.
        magnitude: (x, y, z), in any units.

    Returns:
        The phase plus multiples of 2π, and 0 outside the mask. Each separate part gets the mean nearest to 0.
    """
    cut = bounding_box(mask)
    result = np.zeros(phase.shape, np.float32)
    if not mask.any():
        return result

    # A margin of one voxel saves the kernel from checking its bounds.
    inside = np.pad(mask[cut].astype(bool), 1)
    values = np.ascontiguousarray(np.pad(finite(phase[cut]), 1), np.float32)
    trust = np.ones(inside.shape, np.float32)
    if magnitude is not None:
        level = float(median(magnitude[cut][inside[1:-1, 1:-1, 1:-1]])) or 1.0
        trust[1:-1, 1:-1, 1:-1] = np.clip(finite(magnitude[cut] / (0.5 * level)), 0, 1)

    strides = np.array([inside.shape[1] * inside.shape[2], inside.shape[2], 1])
    _grow(values.ravel(), trust.ravel(), inside.ravel().copy(), np.concatenate([strides, -strides]))
    result[cut] = (values * inside)[1:-1, 1:-1, 1:-1]
    return result


@inlined
def _cost(phase: np.ndarray, trust: np.ndarray, voxel: int, other: int) -> int:
    smallness = 1 - abs(wrap(phase[other] - phase[voxel])) / np.pi
    quality = smallness * min(trust[voxel], trust[other])
    return min(max(int((1 - quality) * _LEVELS), 0), _LEVELS - 1)


@kernel
def _grow(phase: np.ndarray, trust: np.ndarray, waiting: np.ndarray, strides: np.ndarray) -> None:
    """Unwrap flat volumes in place along Prim's spanning tree, one connected part at a time.

    The queue is a linked list for each level of cost: ``heads`` has each list's first entry, and ``following`` each
    entry's next. An entry's ``step`` is 8 × the voxel that it leads to, plus the direction that it comes in.
    """
    count = waiting.sum()
    heads = np.full(_LEVELS, -1, np.int32)
    following = np.empty(3 * count + 1, np.int32)
    step = np.empty(3 * count + 1, np.int64)
    cheapest = np.full(phase.size, _LEVELS, np.int16)
    members = np.empty(count, np.int64)

    for seed in range(phase.size):
        if not waiting[seed]:
            continue
        voxel = seed
        level = _LEVELS
        entries = 0
        size = 0
        summed = 0.0

        while voxel >= 0:
            waiting[voxel] = False
            members[size] = voxel
            size += 1
            summed += phase[voxel]

            # Queue the steps to its neighbours, where they are cheaper than any so far.
            for direction in range(6):
                other = voxel + strides[direction]
                if not waiting[other]:
                    continue
                cost = _cost(phase, trust, voxel, other)
                if cost < cheapest[other]:
                    cheapest[other] = cost
                    level = min(level, cost)
                    step[entries] = other * 8 + direction
                    following[entries] = heads[cost]
                    heads[cost] = entries
                    entries += 1

            # Take the cheapest step to a voxel that still waits.
            voxel = -1
            while voxel < 0 and level < _LEVELS:
                entry = heads[level]
                if entry < 0:
                    level += 1
                    continue
                heads[level] = following[entry]
                if waiting[step[entry] >> 3]:
                    voxel = step[entry] >> 3
                    source = phase[voxel - strides[step[entry] & 7]]
                    phase[voxel] += TURN * np.rint((source - phase[voxel]) / TURN)

        for member in members[:size]:
            phase[member] -= TURN * np.rint(summed / size / TURN)
