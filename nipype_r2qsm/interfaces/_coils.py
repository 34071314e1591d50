"""The interface that combines coil images."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .. import InputError, qsm
from ..io import read_description
from ._base import Inputs, Outputs, Stage, coil_files_trait, file_trait, times_trait


class _CombineInputs(Inputs):
    coil_magnitudes = coil_files_trait("magnitudes, as one 4D NIfTI or one 3D NIfTI an echo", mandatory=True)
    coil_phases = coil_files_trait("phases in radians, likewise; without them, the root-sum-of-squares is taken")
    echo_times = times_trait()


class _CombineOutputs(Outputs):
    magnitude = file_trait("4D, by rising echo time")
    phase = file_trait("4D, in radians")


class CombineCoils(Stage):
    """Combine uncombined coil images without phase singularities, by the phase that two echoes give.

    >>> coils = {"coil_magnitudes": [["echo_magnitude.nii"]] * 2, "coil_phases": [["echo_phase.nii"]] * 2}
    >>> CombineCoils(**coils, echo_times=[0.005, 0.012, 0.019, 0.026]).run().outputs.record["Parameters"]
    {'Coils': 2}
    """

    input_spec = _CombineInputs
    output_spec = _CombineOutputs
    _stage = "coil combination"

    def _compute(self) -> dict[str, Any]:
        coils = len(self.inputs.coil_magnitudes)
        self._parameters = {"Coils": coils}
        if not self._given("coil_phases"):
            self._method = "sum-of-squares"
            squares = sum(self._load(files).astype(float) ** 2 for files in self.inputs.coil_magnitudes)
            return {"magnitude": self._save("magnitude", np.sqrt(squares))}
        if len(self.inputs.coil_phases) != coils:
            raise InputError(f"coil_phases has {len(self.inputs.coil_phases)} coils, and coil_magnitudes has {coils}")

        self._method = "mcpc-3d-s"
        first_coil = self._load(self.inputs.coil_magnitudes[0])
        # Scaled to about 1, or products of two images could overflow.
        self._unit = np.float32(np.nanmax(first_coil) or 1)
        echoes = qsm.combine_coils(self._read_coil, coils, self._times(first_coil))
        return {
            "magnitude": self._save("magnitude", abs(echoes) * self._unit),
            "phase": self._save("phase", np.angle(echoes), read_description(Path(self.inputs.coil_phases[0][0]))),
        }

    def _read_coil(self, coil: int) -> np.ndarray:
        magnitude = self._load(self.inputs.coil_magnitudes[coil]) / self._unit
        phase = self._radians(self.inputs.coil_phases[coil])
        self._times(magnitude, phase)
        return np.nan_to_num(magnitude * np.exp(1j * phase), copy=False, posinf=0, neginf=0)
