"""Linear phase that the readout adds to single echoes, and which would bend each voxel's line through its phases.

An echo that is off the centre of k-space has a ramp. With a bipolar readout, every second echo has the same ramp and
the same step. Eddy currents can give each echo a ramp of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._core import each, values_in, wrap
from ._line import mean_angle

# In rad. A ramp under the first, across the whole mask, and a step under the second are left alone.
_RAMP_FLOOR = 0.1
_STEP_FLOOR = 0.05
# A slope counts if it is this many standard errors from 0.
_SIGNIFICANT = 4.0
# In rad. A steeper step between neighbours may be a wrap.
_STEEP = 1.5
# Echoes lie on a grid of even spacing if they are within this fraction of it.
_ON_GRID = 0.01


@dataclass(frozen=True)
class Ramps:
    """What was removed. ``bipolar`` is the reversed echoes' ramp, in rad a voxel along each axis."""

    bipolar: tuple[float, ...] | None
    each_echo: bool


def remove_ramps(levels: np.ndarray, phases: np.ndarray, times: np.ndarray) -> Ramps:
    """Correct three or more (echo, x, y, z) phases in place. A ramp that grows with time is a field, and stays."""
    places = _places_on_grid(times)
    measured = _Slopes(levels, phases)
    reversals = [np.arange(len(times)) % 2] if places is None else [places % 2, np.arange(len(times)) % 2]
    is_reversed = reversals[0]
    ramp = np.zeros(3)
    each_echo = False

    _, off_the_line = measured.fit([times])
    if measured.are_significant(off_the_line):
        for is_reversed in reversals:
            coefficients, unexplained = measured.fit([times, is_reversed])
            if not measured.are_significant(unexplained):
                ramp = coefficients[-1]
                _subtract(phases, np.outer(is_reversed, ramp))
                break
        else:
            each_echo = True
            _subtract(phases, off_the_line)

    step = 0.0
    if places is not None and not each_echo:
        step = _bipolar_step(levels, phases, places, is_reversed)
    if not ramp.any() and abs(step) < _STEP_FLOOR:
        return Ramps(None, each_echo)
    phases[is_reversed == 1] -= np.float32(step)
    return Ramps(tuple(ramp.tolist()), each_echo)


def _places_on_grid(times: np.ndarray) -> np.ndarray | None:
    """Return each echo's number in an evenly spaced train, from which some may have been left out."""
    places = np.round((times - times[0]) / np.diff(times).min())
    spacing = (times[-1] - times[0]) / places[-1]
    on_grid = abs((times - times[0]) / spacing - places).max() < _ON_GRID
    return places.astype(int) if on_grid else None


class _Slopes:
    """Each echo's mean slope along each axis, less the first echo's, in rad a voxel.

    All echoes are averaged over the same voxels, so the field's own slope lies on a line in time.
    """

    def __init__(self, levels: np.ndarray, phases: np.ndarray) -> None:
        self._lengths = np.array(phases.shape[1:]) - 1
        self._signal = levels[:, ::2, ::2, ::2].mean((1, 2, 3)) + 1e-6
        self._values = np.zeros((len(phases), 3))
        self._errors = np.zeros((len(phases), 3))
        trust = np.minimum(levels.min(0), 1) ** 2
        each(partial(self._measure, phases, trust), range(3))

    def _measure(self, phases: np.ndarray, trust: np.ndarray, axis: int) -> None:
        phases = np.moveaxis(phases, axis + 1, 1)[..., ::2, ::2]
        trust = np.moveaxis(trust, axis, 0)[:, ::2, ::2]
        weight = np.minimum(trust[1:], trust[:-1])
        used = weight > 0
        # From echo to echo, since a late echo's own slope is often too steep to measure.
        gains = wrap(np.diff(values_in(np.diff(phases, axis=1), used), axis=0))
        weight = weight[used] * (abs(gains).max(0) < _STEEP)
        if not weight.any():
            return

        weight = weight / weight.sum(dtype=float)
        slopes = np.cumsum(gains, 0)
        self._values[1:, axis] = slopes @ weight
        scatter = gains - gains.mean(0)
        variances = (scatter - (scatter @ weight)[:, None]) ** 2 @ weight**2
        self._errors[:, axis] = np.sqrt(variances.max())

    def fit(self, terms: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Fit a constant and ``terms`` over the echoes; return the coefficients and the rest, by axis."""
        design = np.column_stack([np.ones(len(self._values)), *terms])
        weight = self._signal[:, None]
        coefficients, *_ = np.linalg.lstsq(weight * design, weight * self._values, rcond=None)
        return coefficients, self._values - design @ coefficients

    def are_significant(self, slopes: np.ndarray) -> bool:
        """Say whether the slopes that noise cannot explain amount to a ramp between two echoes."""
        certain = slopes * (abs(slopes) > _SIGNIFICANT * self._errors / len(slopes) ** 0.5)
        return bool(np.ptp(certain, axis=0) @ self._lengths > _RAMP_FLOOR)


def _subtract(phases: np.ndarray, slopes: np.ndarray) -> None:
    """Take each echo's ramp out, about the middle of the box."""
    for phase, own_slopes in zip(phases, slopes.astype(np.float32), strict=True):
        x, y, z = (
            slope * (np.arange(n, dtype=np.float32) - (n - 1) / 2)
            for slope, n in zip(own_slopes, phase.shape, strict=True)
        )
        phase -= x[:, None, None] + y[:, None] + z


def _bipolar_step(levels: np.ndarray, phases: np.ndarray, places: np.ndarray, is_reversed: np.ndarray) -> float:
    """Return the phase offset of the reversed echoes, which is known only within ±π/2.

    Extrapolate the phase linearly in TE from two adjacent echoes to a third. The error is an integer multiple of the
    reversed echoes' phase offset.
    """
    first = int(np.diff(places).argmin())
    spacings = places - places[first]
    multiples = is_reversed - is_reversed[first] - spacings * (is_reversed[first + 1] - is_reversed[first])
    telling = np.flatnonzero(multiples)
    if not telling.size:
        return 0.0
    third = telling[abs(multiples[telling]).argmin()]

    phases = phases[:, ::2, ::2, ::2]
    error = phases[third] - phases[first] - np.float32(spacings[third]) * (phases[first + 1] - phases[first])
    trust = np.minimum(levels[max(third, first + 1), ::2, ::2, ::2], 1) ** 2
    return float(mean_angle(error, trust) / multiples[third])
