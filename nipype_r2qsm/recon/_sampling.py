"""Sampling patterns in the y-z plane of k-space."""

from __future__ import annotations

import numpy as np

from .. import InputError
from ._kspace import CALIBRATION_SIZE, centred, radius

MIN_DISTANCE = 2.0
PATTERNS = ("poisson", "random", "variable")
# A variable density falls as (radius + offset) ** power, for a radius of 1 at the edge. Others near these did as well.
_DENSITY_OFFSET = 0.15
_DENSITY_POWER = -2
# How far error diffusion's threshold strays from 0.5.
_JITTER = 0.25


def sampling_pattern(
    shape: tuple[int, int],
    rate: float,
    kind: str = "poisson",
    *,
    min_distance: float = MIN_DISTANCE,
    centre: int = CALIBRATION_SIZE,
    seed: int = 0,
    echoes: int | None = None,
) -> np.ndarray:
    """Draw a pattern inside the inscribed ellipse of the y-z plane.

    Args:
        shape: (lines, partitions).
        rate: the sampled fraction of the whole rectangle, with the centre. From about 0.79 the ellipse is full.
        kind: ``poisson`` for a Poisson disk, ``random`` for a uniform one, or ``variable`` for an even spread whose
            density falls from the centre outwards.
        min_distance: in samples. A Poisson disk keeps it while there is room (to about 14% at 2), and then fills the
            widest gaps.
        centre: the side of the fully sampled block.
        seed: the same seed gives the same pattern.
        echoes: if given, the number of different patterns.

    Returns:
        Boolean (y, z), or with ``echoes`` (echo, y, z). The centre of k-space is at ``n // 2``.
    """
    if kind not in PATTERNS or not 0 < rate <= 1 or min(shape) < 1 or centre < 0 or min_distance < 0:
        raise InputError(
            f"a pattern is one of {', '.join(PATTERNS)}, with a rate above 0 and at most 1, and positive sizes"
        )

    block = np.zeros(shape, bool)
    count = round(rate * shape[0] * shape[1])
    block[centred(shape[0], min(centre, shape[0])), centred(shape[1], min(centre, shape[1]))] = True
    if block.sum() > count:
        raise InputError(
            f"a centre of {centre}×{centre} is already {block.mean():.0%} of {shape[0]}×{shape[1]}, over the rate of "
            f"{rate:.0%}; raise the rate or shrink the centre"
        )

    rng = np.random.default_rng(seed)
    free = np.argwhere((radius(shape) <= 1) & ~block)
    if kind == "variable":
        density = _density(block, free, count)
        masks = np.stack([block | _spread_evenly(density, rng) for _ in range(echoes or 1)])
        return masks if echoes else masks[0]

    distance = min_distance if kind == "poisson" else 0
    masks = np.stack([_throw_darts(block, rng.permutation(free), count, distance) for _ in range(echoes or 1)])
    return masks if echoes else masks[0]


def _throw_darts(block: np.ndarray, darts: np.ndarray, count: int, distance: float) -> np.ndarray:
    """Keep each dart that is far enough from those before it; throw the rest again at the next smaller distance."""
    reach = int(np.ceil(min(distance, max(block.shape))))
    offsets = np.arange(-reach, reach + 1)
    squared_distance = np.add.outer(offsets**2, offsets**2)
    smaller = np.unique(squared_distance[(squared_distance > 0) & (squared_distance < distance**2)])

    padded = np.pad(block, reach)
    missing = count - int(block.sum())
    for limit in [distance**2, *smaller[::-1]]:
        too_near = squared_distance < max(limit, 1)
        for y, z in darts.tolist():
            around = padded[y : y + 2 * reach + 1, z : z + 2 * reach + 1]
            if missing and not around[too_near].any():
                around[reach, reach] = True
                missing -= 1
    return padded[reach : reach + block.shape[0], reach : reach + block.shape[1]]


def _density(block: np.ndarray, free: np.ndarray, count: int) -> np.ndarray:
    """Return each free sample's chance, which adds up to what the centre leaves of ``count``."""
    places = tuple(free.T)
    falling = (radius(block.shape)[places] + _DENSITY_OFFSET) ** _DENSITY_POWER
    wanted = count - block.sum()
    density = np.zeros(block.shape)
    if wanted >= len(free):
        density[places] = 1
    elif wanted:
        from scipy import optimize  # only here, since it is slow to load

        gain = optimize.brentq(lambda gain: np.minimum(gain * falling, 1).sum() - wanted, 0, 1 / falling.min())
        density[places] = np.minimum(gain * falling, 1)
    return density


def _spread_evenly(density: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turn chances into samples by Floyd and Steinberg's error diffusion, which leaves neither clumps nor gaps.

    A random threshold keeps it from settling into a lattice, whose aliasing would be coherent.
    """
    ny, nz = density.shape
    error = np.zeros((ny + 1, nz + 2))
    thresholds = 0.5 + rng.uniform(-_JITTER, _JITTER, density.shape)
    margin = np.zeros(density.shape)

    for y in range(ny):
        step = -1 if y % 2 else 1
        for z in np.flatnonzero(density[y])[::step].tolist():
            level = density[y, z] + error[y, z + 1]
            margin[y, z] = level - thresholds[y, z]
            left_over = level - (margin[y, z] > 0)
            error[y, z + 1 + step] += 7 / 16 * left_over
            error[y + 1, z + 1 - step] += 3 / 16 * left_over
            error[y + 1, z + 1] += 5 / 16 * left_over
            error[y + 1, z + 1 + step] += 1 / 16 * left_over

    # Some error leaves at the edge, so the closest calls settle the count.
    margin[density == 0] = -np.inf
    margin[density == 1] = np.inf
    ranks = np.argsort(np.argsort(-margin, axis=None)).reshape(density.shape)
    return ranks < round(density.sum())
