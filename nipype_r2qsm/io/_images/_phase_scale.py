"""Finding which stored values span 2π of phase."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..._core import TURN, each

# Two ranges are the same within this fraction of 2π.
_SLACK = 0.01
# A value that fills this fraction of an image is the scanner's mask.
_FILL_FRACTION = 0.02
# A step between neighbours of over this fraction of the range is a wrap.
_WRAP_STEP = 0.75
# Interpolation across wraps widens the range by less than this factor.
_MAX_OVERSHOOT = 2.0
# The phase wraps if at least this many steps are wraps, and this fraction of all. Fewer are stray voxels.
_LEAST_WRAPS = 8
_LEAST_WRAP_FRACTION = 1e-4
# The fill value is looked for in about this many voxels.
_FILL_SAMPLE = 50_000
# So many slices are looked at together.
_SLAB = 8
# Two bins of the histogram are compared: one of this width at the range's ends, and one this far in from them. In phase
# that was interpolated, the first holds under this fraction of the second's values.
_BIN_WIDTH = 0.01
_INNER_BIN = 0.15
_THINNED = 0.2
# Such phase fits a usual range if their middles are within the first fraction of that range, if it spans over the
# second, and if the range holds over the third of its values.
_OFF_CENTRE = 0.1
_LEAST_SPAN = 0.85
_LEAST_HELD = 0.8
# An echo that spans under this fraction of another echo's range has other units.
_SAME_UNITS = 1e-3


class NotPhase(Exception):
    """Values that cannot give a field. The message says what they are."""


@dataclass(frozen=True)
class StoredPhase:
    """One file's values, (volume, x, y, z), before its header's slope and intercept."""

    values: np.ndarray
    slope: float = 1.0
    intercept: float = 0.0

    @property
    def has_scaling(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)


@dataclass(frozen=True)
class _Range:
    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def holds(self, other: _Range) -> bool:
        slack = _SLACK * self.width
        return self.low - slack <= other.low and other.high <= self.high + slack

    def is_near(self, other: _Range) -> bool:
        return max(abs(other.low - self.low), abs(other.high - self.high)) <= _SLACK * self.width


_RADIANS = _Range(-np.pi, np.pi)
_RADIANS_FROM_0 = _Range(0, TURN)
# These keep their zero. Integers from 0 have theirs in the middle.
_ANGLES_FROM_0 = (_RADIANS_FROM_0, _Range(0, 1000 * TURN), _Range(0, 360))
# The stored values that span 2π, as scanners and converters write it.
_USUAL_PERIODS = (
    _RADIANS,
    _Range(-1000 * np.pi, 1000 * np.pi),
    _Range(-180, 180),
    *_ANGLES_FROM_0,
    _Range(-4096, 4096),
    _Range(0, 4096),
    _Range(-2048, 2048),
    _Range(0, 8192),
    _Range(-32768, 32768),
    _Range(0, 65536),
)


@dataclass(frozen=True)
class _Description:
    """A file's range before and after its header's scaling, whether it wraps across that, and if it is integers.

    ``blurred_period`` is the period of phase that was interpolated, whose range no longer shows it.
    """

    stored: _Range
    scaled: _Range
    wraps: bool
    whole_numbers: bool
    blurred_period: _Period | None


@dataclass(frozen=True)
class _Period:
    """The values that span 2π, which apply either after the header's scaling or before it."""

    span: _Range
    after_scaling: bool


def to_radians(
    files: Sequence[StoredPhase], units: str = "", given: tuple[float, float] | None = None
) -> tuple[list[np.ndarray], list[str]]:
    """Return each file in radians, and the ranges found. ``given`` is a user's range of 2π, after scaling.

    A range counts as 2π only if the phase wraps across it, in this echo or another, so nothing else is stretched.
    """
    described = each(_describe, files)
    own_periods = [
        _Period(_Range(*given), after_scaling=True) if given else _period_from_wraps(file, seen, units)
        for file, seen in zip(files, described, strict=True)
    ]
    proven_periods = [period for period in own_periods if period]

    radians = []
    decisions = []
    for file, seen, own_period in zip(files, described, own_periods, strict=True):
        period = own_period or _period_without_wraps(seen, proven_periods, units)
        radians.append(_rescale(file, period))
        ignored = ", before the header's scaling" if file.has_scaling and not period.after_scaling else ""
        decisions.append(f"The phase is stored with 2π from {period.span.low:.6g} to {period.span.high:.6g}{ignored}.")
    return radians, list(dict.fromkeys(decisions))


def fill_value(values: np.ndarray) -> float | None:
    """Return the value that the scanner wrote where it masked the image, if there is one."""
    stride = max(1, values.size // _FILL_SAMPLE) | 1  # odd, so that it does not keep to one column
    sample = values.ravel("K")[::stride]
    levels, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    if counts.size and counts.max() > _FILL_FRACTION * sample.size:
        return float(levels[counts.argmax()])
    return None


def _describe(file: StoredPhase) -> _Description:
    values = file.values
    fill = np.float32(np.nan if (found := fill_value(values)) is None else found)

    def measured(part: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(part) & (part != fill), part, np.float32(np.nan))

    slabs = [values.T[start : start + _SLAB] for start in range(0, len(values.T), _SLAB)]
    ends = [(np.fmin.reduce(slab, None), np.fmax.reduce(slab, None)) for slab in map(measured, slabs)]
    stored = _Range(float(np.fmin.reduce(ends, None)), float(np.fmax.reduce(ends, None)))
    if not stored.width > 0:
        raise NotPhase("the phase image is constant")
    scaled_ends = [file.slope * end + file.intercept for end in (stored.low, stored.high)]

    def wraps_across(width: float) -> bool:
        counts = (np.count_nonzero(abs(steps) > _WRAP_STEP * width) for steps in _steps(map(measured, slabs)))
        return any(count >= max(_LEAST_WRAPS, _LEAST_WRAP_FRACTION * values.size) for count in accumulate(counts))

    sample = measured(values.ravel("K")[::17])
    sample = sample[np.isfinite(sample)]
    fractions, _ = np.modf(sample)
    return _Description(
        stored=stored,
        scaled=_Range(min(scaled_ends), max(scaled_ends)),
        wraps=wraps_across(stored.width),
        whole_numbers=not fractions.any(),
        blurred_period=_blurred_period(file, sample, stored, wraps_across),
    )


def _blurred_period(
    file: StoredPhase, sample: np.ndarray, stored: _Range, wraps_across: Callable[[float], bool]
) -> _Period | None:
    """Wrapped phase fills its range to the very ends. Interpolation thins them out, and moves them in or out."""
    from_an_end = np.minimum(sample - stored.low, stored.high - sample) / stored.width
    at_the_ends = (from_an_end < _BIN_WIDTH).sum()
    further_in = (abs(from_an_end - _INNER_BIN) < _BIN_WIDTH / 2).sum()
    if at_the_ends > _THINNED * further_in:
        return None

    readings = [(sample, 1.0, False), (sample * file.slope + file.intercept, abs(file.slope), True)]
    for values, slope, after_scaling in readings[::-1] if file.has_scaling else readings[:1]:
        seen = _Range(float(values.min()), float(values.max()))
        for period in sorted(_USUAL_PERIODS, key=lambda period: period.width):
            centred = abs(seen.middle - period.middle) < _OFF_CENTRE * period.width
            as_wide = _LEAST_SPAN < seen.width / period.width < _MAX_OVERSHOOT
            holds_most = np.mean(abs(values - period.middle) < period.width / 2) > _LEAST_HELD
            if centred and as_wide and holds_most and wraps_across(period.width / slope):
                return _Period(period, after_scaling)
    return None


def _usual_period(values: _Range) -> _Range | None:
    return next((period for period in _USUAL_PERIODS if period.is_near(values)), None)


def _period_from_wraps(file: StoredPhase, seen: _Description, units: str) -> _Period | None:
    if seen.blurred_period:
        return seen.blurred_period
    if not seen.wraps:
        return None
    if usual := _usual_period(seen.scaled):
        return _Period(usual, after_scaling=True)
    if units == "rad" and not file.has_scaling and _RADIANS.holds(seen.scaled):
        return None
    return _Period(_usual_period(seen.stored) or seen.stored, after_scaling=False)


def _could_be_radians(values: _Range) -> bool:
    return _RADIANS.holds(values) or _RADIANS_FROM_0.holds(values)


def _period_without_wraps(seen: _Description, proven_periods: list[_Period], units: str) -> _Period:
    for period in proven_periods:
        values = seen.scaled if period.after_scaling else seen.stored
        if period.span.holds(values) and values.width > _SAME_UNITS * period.span.width:
            return period

    # Floats are never stored with a slope to save space, so with radians stored that slope means nothing.
    if not seen.whole_numbers and _could_be_radians(seen.stored):
        return _Period(_RADIANS, after_scaling=False)
    if _could_be_radians(seen.scaled) or (units == "rad" and not seen.whole_numbers):
        return _Period(_RADIANS, after_scaling=True)
    raise NotPhase(
        f"the phase spans {seen.scaled.low:.6g} to {seen.scaled.high:.6g} and never wraps, "
        "so it is a field map in Hz or has unknown units; "
        "if it is phase, give the values of −π and π with --phase-range LOW HIGH"
    )


def _steps(slabs: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the steps between neighbours, in and between slabs of (z, y, x, volume)."""
    last = np.array(np.nan, np.float32)
    for slab in slabs:
        for axis in range(3):
            yield np.diff(slab, axis=axis)
        yield slab[0] - last
        last = slab[-1]


def _rescale(file: StoredPhase, period: _Period) -> np.ndarray:
    slope = file.slope if period.after_scaling else np.sign(file.slope)
    intercept = file.intercept if period.after_scaling else 0.0
    zero = 0.0 if period.span in _ANGLES_FROM_0 else period.span.middle
    gain = TURN / period.span.width
    radians = file.values * np.float32(slope * gain)
    radians += np.float32((intercept - zero) * gain)
    return radians
