"""The order in which a pattern's lines are measured."""

from __future__ import annotations

import numpy as np

# A strip's width, in mean distances between samples.
_STRIP_WIDTH = 1.5
# The golden angle, as a fraction of a circle.
_GOLDEN_FRACTION = 0.381966


def order_lines(patterns: np.ndarray, passes: int = 1) -> np.ndarray:
    """Return (shot, echo, 2): each readout's y and z from the centre, for (echo, y, z) patterns of one count.

    Each of the ``passes`` covers all of k-space thinly, and goes back the way that the one before came.
    """
    _, ny, nz = patterns.shape
    paths = []
    for pattern in patterns:
        lines = np.argwhere(pattern) - [ny // 2, nz // 2]
        own_pass = _deal(lines / [ny, nz], passes)
        parts = [_in_strips(lines[own_pass == number], ny / nz) for number in range(passes)]
        paths.append(np.concatenate([part[::-1] if number % 2 else part for number, part in enumerate(parts)]))
    return np.stack(paths, 1)


def _deal(places: np.ndarray, passes: int) -> np.ndarray:
    """Return each line's pass. A pass takes one line of each ring, a golden angle on from the last, as a sunflower."""
    by_radius = np.argsort(np.hypot(*places.T), kind="stable")
    angles = np.arctan2(*places.T)
    own_pass = np.empty(len(places), int)
    for number, start in enumerate(range(0, len(places), passes)):
        ring = by_radius[start : start + passes]
        around = ring[np.argsort(angles[ring], kind="stable")]
        own_pass[around] = (np.arange(len(ring)) + round(number * _GOLDEN_FRACTION * len(ring))) % len(ring)
    return own_pass


def _in_strips(lines: np.ndarray, aspect: float) -> np.ndarray:
    """Order lines that are sorted by y.

    The path winds up and down strips along z. Strips hold equal counts, not equal widths, so that echoes with different
    patterns stay side by side, and the blips between them are small.
    """
    strips = max(1, round(np.sqrt(len(lines) * aspect) / _STRIP_WIDTH))
    path = []
    for number, strip in enumerate(np.array_split(lines, strips)):
        upwards = strip[np.argsort(strip[:, 1], kind="stable")]
        path.append(upwards[::-1] if number % 2 else upwards)
    return np.concatenate(path)
