"""Each voxel's straight line through its phases in time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core import box_blur, each, median, wrap

# The offset is averaged over a box of this many voxels a side.
_OFFSET_WIDTH = 7


def mean_angle(angle: np.ndarray, weight: np.ndarray) -> np.float32:
    return np.float32(np.arctan2((weight * np.sin(angle)).sum(), (weight * np.cos(angle)).sum()))


@dataclass
class Line:
    """Each voxel's weighted line through its phases: ``level`` at the mean time ``centre``, and ``slope`` in rad/s."""

    total: np.ndarray  # Σ w
    centre: np.ndarray
    spread: np.ndarray  # Σ w (t − centre)²
    level: np.ndarray
    slope: np.ndarray
    squared_residual: np.ndarray  # Σ w error²

    def at(self, time: float) -> np.ndarray:
        return self.level + self.slope * (time - self.centre)

    def add(self, time: float, error: np.ndarray, weight: np.ndarray) -> None:
        """Take in a point that lies ``error`` above the line."""
        lever = time - self.centre
        fraction = weight / (self.total + weight)
        gain = self.total * fraction
        grown = self.spread + gain * lever**2

        self.squared_residual = self.squared_residual + gain * error**2 * self.spread / grown
        self.level = self.level + fraction * (error + self.slope * lever)
        self.slope = self.slope + gain * lever * error / grown
        self.centre = self.centre + fraction * lever
        self.total = self.total + weight
        self.spread = grown


def line_through(phases: np.ndarray, weights: np.ndarray, times: np.ndarray, slope: np.ndarray, first: int) -> Line:
    """Fit (echo, voxel). Start from echo ``first`` and the next, whose slope is known, and add the nearest first."""
    total = weights[first] + weights[first + 1]
    spacing = times[first + 1] - times[first]
    to_centre = weights[first + 1] / total * spacing
    line = Line(
        total=total,
        centre=times[first] + to_centre,
        spread=weights[first] * to_centre * spacing,
        level=phases[first] + slope * to_centre,
        slope=slope,
        squared_residual=np.zeros_like(slope),
    )

    others = [echo for echo in range(len(times)) if echo not in (first, first + 1)]
    for echo in sorted(others, key=lambda echo: abs(echo - first - 0.5)):
        error = phases[echo] - line.at(times[echo])
        # The first pair leaves the field open by a constant, which shows here unless the echoes are evenly spaced.
        constant = mean_angle(error, np.minimum(weights[echo], 1))
        line.add(times[echo], wrap(error - constant), weights[echo])
    return line


def add_smooth_offset(line: Line, inside: np.ndarray, noise: float) -> None:
    """Add the neighbours' offset as a point at time 0, which about halves the field's noise.

    It counts for as much as the offset around that voxel is smooth, so flow or a coil's null keeps the free fit.
    """
    variance = np.float32(noise**2) * (1 / line.total + line.centre**2 / line.spread)
    trust = np.minimum(median(variance) / variance, 1)

    def blur(values: np.ndarray) -> np.ndarray:
        volume = np.zeros(inside.shape, np.float32)
        volume[inside] = values * trust
        return box_blur(volume, _OFFSET_WIDTH)[inside]

    # The second pass removes the bias that a slope leaves at the mask's edge.
    from_neighbours = line.at(0.0)
    for _ in range(2):
        sine, cosine = each(blur, (np.sin(from_neighbours), np.cos(from_neighbours)))
        from_neighbours = wrap(from_neighbours - np.arctan2(sine, cosine))

    # How far the offset is rougher than its noise explains, around the voxel or in it, in noise variances.
    surprise = from_neighbours**2 / variance
    summed_surprise, mass = each(blur, (np.minimum(surprise, 100), np.ones_like(surprise)))
    surprise_around = summed_surprise / (mass + np.float32(1e-12))
    excess = np.maximum(np.maximum(surprise_around - 1.2, surprise - 16), 0.02)
    line.add(0.0, -from_neighbours, np.float32(noise**2) / (variance * excess))
