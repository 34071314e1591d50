"""The interface for susceptibility-weighted images."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from ..swi import PROJECTION_DEPTH, minimum_projection, swi
from ._base import Inputs, Outputs, Stage, echoes_trait, file_trait, times_trait

# SWI takes the echo nearest to this, in s.
_SWI_ECHO_TIME = 0.02


class _SwiInputs(Inputs):
    magnitude = echoes_trait("magnitudes")
    phase = echoes_trait("phase in radians")
    echo_times = times_trait()
    depth = traits.Float(
        PROJECTION_DEPTH, usedefault=True, desc="of the projection, in mm; the default follows the size of the object"
    )


class _SwiOutputs(Outputs):
    swi = file_trait("the susceptibility-weighted image")
    min_ip = file_trait("its sliding minimum-intensity projection")


class SWI(Stage):
    """Make a susceptibility-weighted image from the echo nearest to 20 ms.

    >>> times = [0.005, 0.012, 0.019, 0.026]
    >>> SWI(magnitude="echo_magnitude.nii", phase="echo_phase.nii", echo_times=times).run().outputs.record["Parameters"]
    {'EchoTime': 0.019, 'ProjectionDepth': 10.0}
    """

    input_spec = _SwiInputs
    output_spec = _SwiOutputs

    def _compute(self) -> dict[str, Any]:
        magnitude = self._volumes("magnitude")
        phase = self._phase()
        times = self._times(magnitude, phase)
        echo = int(abs(np.array(times) - _SWI_ECHO_TIME).argmin())

        image = swi(magnitude[echo], phase[echo], self._grid.affine)
        self._parameters = {"EchoTime": times[echo], "ProjectionDepth": self.inputs.depth}
        projection = minimum_projection(image, self._grid.affine, self.inputs.depth)
        return {"swi": self._save("swi", image), "min_ip": self._save("min_ip", projection)}
