"""What a user asks of a scan."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

from .. import InputError

_LONGEST_ECHO_TIME = 0.5
_LONGEST_REPETITION = 5.0
_MOST_SHOTS = 200_000


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """A 3D multi-echo gradient echo, along readout, phase and slab.

    Attributes:
        fov: in mm.
        echo_times, repetition_time: in s. With no TR, it is the shortest in whole ms.
        flip_angle: in degrees.
        bandwidth: in Hz a voxel. With none, it is the nearest to 260 that fits the times.
        max_gradient, max_slew: of each axis, in mT/m and T/m/s.
        order: ``strips``, or ``spread``, in which every few seconds cover k-space thinly.
        pulseq_version: of the file.
    """

    fov: tuple[float, float, float]
    matrix: tuple[int, int, int]
    echo_times: tuple[float, ...]
    repetition_time: float | None = None
    flip_angle: float = 15.0
    bandwidth: float | None = None
    max_gradient: float = 24.0
    max_slew: float = 100.0
    readout_oversampling: int = 1
    order: str = "strips"
    pulseq_version: str = "1.5"

    def __post_init__(self) -> None:
        optional = [value for value in (self.repetition_time, self.bandwidth) if value is not None]
        values = [*self.fov, *self.echo_times, *optional, self.max_gradient, self.max_slew, self.readout_oversampling]
        if not all(0 < value < math.inf for value in values):
            raise InputError("a sequence's lengths, times, bandwidth and limits must be positive")
        if min(self.matrix) < 2:
            raise InputError("the sequence is 3D, so its matrix needs at least 2 along each axis")
        if min(self.fov) < 2:
            raise InputError(f"a field of view of {min(self.fov):g} mm is too small; give it in mm, not m")
        if not 0 < self.flip_angle <= 90:
            raise InputError("the flip angle must be above 0 and at most 90 degrees")
        if any(second <= first for first, second in pairwise(self.echo_times)):
            raise InputError("the echo times must rise")
        if self.echo_times[-1] > _LONGEST_ECHO_TIME or (self.repetition_time or 0) > _LONGEST_REPETITION:
            raise InputError(
                f"a gradient echo's times end by {_LONGEST_ECHO_TIME} s and its TR by {_LONGEST_REPETITION:g} s; "
                "the command takes ms, and the interface s"
            )

    def check_rate(self, rate: float) -> None:
        """Refuse a fraction of k-space that makes no scan, before its pattern is drawn."""
        _, ny, nz = self.matrix
        shots = round(rate * ny * nz)
        if not 1 <= shots <= _MOST_SHOTS:
            raise InputError(
                f"a rate of {rate:g} gives {shots:,} lines of {ny}×{nz}, and a scan has 1 to {_MOST_SHOTS:,}; "
                "change the rate or the matrix"
            )
