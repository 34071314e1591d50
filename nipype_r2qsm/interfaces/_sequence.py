"""The interface that writes a scan as a Pulseq sequence."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from .. import recon
from ..io import check_size
from ..options import PULSEQ_VERSIONS, SHOT_ORDERS
from ._base import Inputs, Outputs, Stage, file_trait, times_trait

_PROTOCOL = (
    "fov",
    "matrix",
    "repetition_time",
    "flip_angle",
    "bandwidth",
    "max_gradient",
    "max_slew",
    "readout_oversampling",
    "order",
    "pulseq_version",
)


class _SequenceInputs(Inputs):
    fov = traits.Tuple(traits.Float, traits.Float, traits.Float, mandatory=True, desc="readout, phase and slab, in mm")
    matrix = traits.Tuple(traits.Int, traits.Int, traits.Int, mandatory=True, desc="voxels along those axes")
    echo_times = times_trait()
    rate = traits.Float(mandatory=True, desc="the fraction of the y-z rectangle that is sampled")
    repetition_time = traits.Float(desc="in s; by default the shortest")
    flip_angle = traits.Float(desc="in degrees; 15 by default")
    bandwidth = traits.Float(desc="in Hz a voxel; by default the nearest to 260 that fits")
    max_gradient = traits.Float(desc="of each axis, in mT/m; 24 by default")
    max_slew = traits.Float(desc="of each axis, in T/m/s; 100 by default")
    readout_oversampling = traits.Enum(1, 2, desc="1 by default")
    order = traits.Enum(*SHOT_ORDERS, desc="strips by default; in spread, every few seconds cover k-space thinly")
    pulseq_version = traits.Enum(*PULSEQ_VERSIONS, desc="of the file; 1.5 by default")
    per_echo = traits.Bool(False, usedefault=True, desc="a different pattern for each echo")
    kind = traits.Enum(*recon.PATTERNS, usedefault=True, desc="Poisson-disk, uniform random, or variable density")
    min_distance = traits.Float(desc="between Poisson-disk samples; 2 by default")
    centre = traits.Int(desc="the side of the fully sampled centre; 24 by default")
    seed = traits.Int(0, usedefault=True, desc="the same seed gives the same pattern")


class _SequenceOutputs(Outputs):
    sequence = file_trait("the Pulseq file")
    figure = file_trait("a drawing of one TR")
    duration = traits.Float(desc="of the scan, in s")


class WriteSequence(Stage):
    """Write an undersampled 3D multi-echo gradient echo as a Pulseq file. It has never been played on a scanner.

    >>> write = WriteSequence(fov=(192, 160, 128), matrix=(48, 40, 32), echo_times=[0.005, 0.012], rate=0.25, centre=12)
    >>> round(write.run(repetition_time=0.02).outputs.duration)
    9
    """

    input_spec = _SequenceInputs
    output_spec = _SequenceOutputs
    _stage = "sequence"

    def _compute(self) -> dict[str, Any]:
        from .. import sequence  # pypulseq loads matplotlib

        path = self._folder / "scan.seq"
        picture = self._folder / "scan.png"
        protocol = sequence.Protocol(echo_times=tuple(self.inputs.echo_times), **self._options(*_PROTOCOL))
        echoes = len(protocol.echo_times)
        check_size(path, protocol.matrix, echoes)
        protocol.check_rate(self.inputs.rate)

        _, ny, nz = protocol.matrix
        settings = self._options("rate", "kind", "min_distance", "centre", "seed")
        pattern = recon.sampling_pattern((ny, nz), echoes=echoes if self.inputs.per_echo else None, **settings)
        shot = sequence.design_shot(protocol, np.broadcast_to(pattern, (echoes, ny, nz)))

        self._parameters = settings | {
            "EchoTimes": shot.echo_times,
            "RepetitionTime": shot.repetition_time,
            "PixelBandwidth": shot.bandwidth,
        }
        duration = sequence.write_sequence(path, shot)
        sequence.draw_shot(picture, shot)
        return {"sequence": path, "figure": picture, "duration": duration}
