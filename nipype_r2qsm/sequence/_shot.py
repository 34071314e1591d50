"""The timing of one TR.

Its blocks are: the slab's pulse; a prephaser; then for each echo a readout and a flyback, of which the last spoils.
Durations are whole ticks, gradients are in Hz/m, and their areas in 1/m.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import count, pairwise

import numpy as np

from .. import GYROMAGNETIC_RATIO, InputError
from ._order import order_lines
from ._protocol import Protocol

#: In s. A tick is whole on the gradient rasters of Siemens (10 µs) and of GE (4 µs).
TICK = 20e-6
RF_DEAD_TICKS = 5
RF_RINGDOWN_TICKS = 3
ADC_DEAD_TICKS = 2
TIME_BANDWIDTH = 12
#: The fraction of the field of view that is excited. The slab's edges then end near the field of view's.
SLAB_FRACTION = 0.9
# GE's dwell times are multiples of this, and Siemens' readouts have a multiple of four samples.
_DWELL_RASTER = 2e-6
_SAMPLE_MULTIPLE = 4
_USUAL_BANDWIDTH = 260.0
_HIGHEST_BANDWIDTH = 1000.0
_SHORTEST_PULSE = 1e-3
_MOST_B1 = 12e-6  # tesla
# Cycles of phase over a voxel in each TR. From one cycle on, no earlier shot's echo falls into a readout.
_SPOILER_TURNS = 1.5
# Where there is time, a gradient lasts this many times its shortest, which stimulates less.
_MOST_EASING = 2
# In a spread order, a pass through k-space takes about this long, unless it would then have too few shots.
_PASS_SECONDS = 4.0
_LEAST_SHOTS_A_PASS = 16


def ticks(seconds: float) -> int:
    """Round up, but not for a rounding error."""
    return math.ceil(seconds / TICK - 1e-6)


@dataclass(frozen=True)
class Lobe:
    """A trapezoid's shape."""

    ramp: int
    flat: int

    @property
    def length(self) -> int:
        return 2 * self.ramp + self.flat

    def amplitude(self, area: float) -> float:
        return area / ((self.ramp + self.flat) * TICK)


@dataclass(frozen=True)
class Gap:
    """A block between the pulse and the readouts. Its gradients share one shape, and start with it."""

    lobe: Lobe
    length: int


@dataclass(frozen=True)
class Limits:
    gradient: float
    slew: float

    @classmethod
    def of(cls, protocol: Protocol) -> Limits:
        return cls(protocol.max_gradient * 1e-3 * GYROMAGNETIC_RATIO, protocol.max_slew * GYROMAGNETIC_RATIO)

    def ramp(self, amplitude: float) -> int:
        return max(1, ticks(amplitude / self.slew))

    def lobe(self, length: int) -> Lobe:
        ramp = min(length // 2, self.ramp(self.gradient))
        return Lobe(ramp, length - 2 * ramp)

    def shortest(self, area: float) -> int:
        def holds(lobe: Lobe) -> bool:
            return lobe.amplitude(area) <= min(self.gradient, self.slew * lobe.ramp * TICK)

        # No lobe is shorter than the triangle at the highest slew rate, or than the trapezoid that it becomes.
        peak = min(self.gradient, math.sqrt(area * self.slew))
        least = area / peak + peak / self.slew if peak else 0
        lengths = count(max(2, ticks(least) - 1))
        return next(length for length in lengths if holds(self.lobe(length)))


@dataclass(frozen=True)
class Readout:
    """A readout's gradient and samples. Its centre sample lies at kx = 0, ``to_echo`` s after the block starts."""

    lobe: Lobe
    gradient: float
    samples: int
    dwell: float

    @classmethod
    def of(cls, protocol: Protocol, dwell: float) -> Readout:
        wanted = protocol.matrix[0] * protocol.readout_oversampling
        samples = _SAMPLE_MULTIPLE * math.ceil(wanted / _SAMPLE_MULTIPLE)
        gradient = 1000 / (protocol.fov[0] * protocol.readout_oversampling * dwell)
        ramp = max(Limits.of(protocol).ramp(gradient), ADC_DEAD_TICKS)
        return cls(Lobe(ramp, ticks(samples * dwell)), gradient, samples, dwell)

    @property
    def to_echo(self) -> float:
        return self.lobe.ramp * TICK + (self.samples // 2 + 0.5) * self.dwell

    @property
    def area(self) -> float:
        return self.gradient * (self.lobe.ramp + self.lobe.flat) * TICK

    @property
    def area_to_echo(self) -> float:
        return self.gradient * (self.to_echo - self.lobe.ramp * TICK / 2)


@dataclass(frozen=True)
class Shot:
    """One TR's shapes. ``lines`` is (shot, echo, 2), and ``gaps`` come before each readout and after the last."""

    protocol: Protocol
    lines: np.ndarray
    slab: Lobe
    slab_gradient: float
    readout: Readout
    gaps: tuple[Gap, ...] = ()

    @property
    def bandwidth(self) -> float:
        return 1 / (self.readout.dwell * self.protocol.matrix[0] * self.protocol.readout_oversampling)

    @property
    def repetition_time(self) -> float:
        readouts = self.readout.lobe.length * len(self.protocol.echo_times)
        return TICK * (self.slab.length + readouts + sum(gap.length for gap in self.gaps))

    @property
    def echo_times(self) -> list[float]:
        """The times as played, which lie within half a tick of the protocol's."""
        return self.times_with([gap.length for gap in self.gaps])

    def times_with(self, gap_lengths: list[int]) -> list[float]:
        starts = np.cumsum(gap_lengths[:-1]) + self.readout.lobe.length * np.arange(len(gap_lengths) - 1)
        return ((self.slab.length / 2 + starts) * TICK + self.readout.to_echo).tolist()

    def areas(self, lines: np.ndarray) -> np.ndarray:
        """Return (..., gap, axis): the gaps' areas that lead through (..., echo, 2) lines, and then back to 0."""
        places = lines * 1000 / np.array(self.protocol.fov[1:])
        areas = np.zeros((*lines.shape[:-2], lines.shape[-2] + 1, 3))
        areas[..., 1:] = np.diff(places, axis=-2, prepend=0, append=0)
        areas[..., 0, 2] -= self.slab_gradient * (self.slab.ramp + self.slab.flat) * TICK / 2

        readout = self.readout
        spoiling = _SPOILER_TURNS * 1000 * self.protocol.matrix[0] / self.protocol.fov[0]
        areas[..., 0, 0] = -readout.area_to_echo
        areas[..., 1:-1, 0] = -readout.area
        areas[..., -1, 0] = max(0, spoiling - (readout.area - readout.area_to_echo))
        return areas


def design_shot(protocol: Protocol, patterns: np.ndarray) -> Shot:
    """Return the TR that measures (echo, y, z) patterns, or refuse with the shortest times that can be played."""
    passes = 1
    if protocol.order == "spread":
        shots_in_all = int(patterns[0].sum())
        seconds = shots_in_all * (protocol.repetition_time or protocol.echo_times[-1])
        passes = min(math.ceil(seconds / _PASS_SECONDS), math.ceil(shots_in_all / _LEAST_SHOTS_A_PASS))
    lines = order_lines(patterns, passes)
    slab, slab_gradient = _slab(protocol)
    shots = [Shot(protocol, lines, slab, slab_gradient, readout) for readout in _readouts(protocol)]

    refusals = []
    for shot in shots:
        try:
            return _with_gaps(shot)
        except _TooShort as refusal:
            refusals.append(refusal)
    raise min(refusals, key=lambda refusal: refusal.lacking)


class _TooShort(InputError):
    def __init__(self, message: str, lacking: float = 0.0, file: object = None) -> None:
        super().__init__(message, file=file)
        self.lacking = lacking


def _slab(protocol: Protocol) -> tuple[Lobe, float]:
    """Return the slab's gradient, whose flat top is the pulse. It lengthens to keep B1 and the gradient in bounds."""
    limits = Limits.of(protocol)
    thickness = SLAB_FRACTION * protocol.fov[2] / 1000
    for_b1 = protocol.flip_angle / 360 * TIME_BANDWIDTH / (GYROMAGNETIC_RATIO * _MOST_B1)
    for_gradient = TIME_BANDWIDTH / (thickness * limits.gradient)
    flat = 2 * ticks(max(_SHORTEST_PULSE, for_b1, for_gradient) / 2)

    gradient = TIME_BANDWIDTH / (thickness * flat * TICK)
    return Lobe(max(limits.ramp(gradient), RF_DEAD_TICKS, RF_RINGDOWN_TICKS), flat), gradient


def _readouts(protocol: Protocol) -> list[Readout]:
    """Return the readouts to try, from the lowest bandwidth up."""
    samples = protocol.matrix[0] * protocol.readout_oversampling

    def dwell_steps(bandwidth: float) -> int:
        return max(1, round(1 / (bandwidth * samples * _DWELL_RASTER)))

    steps_a_metre = 1000 / (protocol.fov[0] * protocol.readout_oversampling * _DWELL_RASTER)
    fewest = math.ceil(steps_a_metre / Limits.of(protocol).gradient)
    if protocol.bandwidth is None:
        most = max(fewest, dwell_steps(_USUAL_BANDWIDTH))
        least = max(fewest, dwell_steps(_HIGHEST_BANDWIDTH))
    else:
        most = least = dwell_steps(protocol.bandwidth)
    if least < fewest:
        highest = math.floor(1 / (fewest * samples * _DWELL_RASTER))
        raise InputError(
            f"a bandwidth of {protocol.bandwidth:g} Hz needs a readout gradient over {protocol.max_gradient:g} mT/m; "
            f"the highest that can be played is {highest} Hz"
        )
    return [Readout.of(protocol, steps * _DWELL_RASTER) for steps in range(most, least - 1, -1)]


def _with_gaps(shot: Shot) -> Shot:
    protocol = shot.protocol
    limits = Limits.of(protocol)
    # Dummy shots have no phase encoding, and their areas lie within these.
    shortest = [limits.shortest(area) for area in abs(shot.areas(shot.lines)).max((0, 2))]
    earliest = shot.times_with(shortest)

    delays = [round((asked - time) / TICK) for asked, time in zip(protocol.echo_times, earliest, strict=True)]
    spare = [later - earlier for earlier, later in pairwise([0, *delays])]
    lengths = [length + max(0, more) for length, more in zip(shortest, [*spare, 0], strict=True)]
    needed = TICK * (shot.slab.length + shot.readout.lobe.length * len(earliest) + sum(lengths))

    setting = f"at {shot.bandwidth:.0f} Hz a voxel, {protocol.max_gradient:g} mT/m and {protocol.max_slew:g} T/m/s"
    if min(spare) < 0:
        times = " ".join(f"{1000 * time:.3f}" for time in earliest)
        raise _TooShort(
            f"these echo times cannot be played; {setting}, the shortest are {times} ms, "
            "and no two can be closer than there",
            lacking=1 - TICK * sum(more for more in spare if more < 0),
        )

    repetition_time = protocol.repetition_time or math.ceil(1000 * needed - 1e-6) / 1000
    rest = round((repetition_time - needed) / TICK)
    if rest < 0:
        raise _TooShort(
            f"a TR of {1000 * repetition_time:g} ms cannot be played; "
            f"{setting}, the shortest is {1000 * needed:.2f} ms",
            lacking=needed - repetition_time,
        )

    lengths[-1] += rest
    gaps = []
    for length, least in zip(lengths, shortest, strict=True):
        gaps.append(Gap(limits.lobe(min(length, _MOST_EASING * least)), length))
    return replace(shot, gaps=tuple(gaps))
