"""The interface that measures and undoes breathing, drift and head motion."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .. import InputError, recon
from .._derivatives import motion_rows
from ..io import save_kspace, write_table
from ._base import Outputs, Stage, file_trait
from ._recon import KSpaceInputs, open_kspace


class _MotionOutputs(Outputs):
    kspace = file_trait("the corrected samples; the input itself if there was nothing to correct")
    motion = file_trait("a table of each shot's frequency and pose, as corrected; unset if they cannot be measured")


class CorrectMotion(Stage):
    """Measure the field and the head's pose in each shot, from the samples alone, and undo what is clearly there.

    >>> CorrectMotion(kspace="raw.h5").run().outputs.record["Decisions"]
    ['Motion was not measured: the file does not give each line one place in time.']
    """

    input_spec = KSpaceInputs
    output_spec = _MotionOutputs

    def _compute(self) -> dict[str, Any]:
        kspace = open_kspace(self.inputs.kspace)
        try:
            motion = recon.estimate_motion(kspace)
        except InputError as error:  # the reconstruction may still take the scan
            self._method = "none"
            self._notes.decisions.append(f"Motion was not measured: {error.cause}.")
            return {"kspace": self.inputs.kspace}

        self._describe(motion)
        corrected: Path | str = self.inputs.kspace
        if self._parameters["Corrections"]:
            corrected = save_kspace(self._folder / "kspace.npz", recon.undo_motion(kspace, motion))
        return {"kspace": corrected, "motion": write_table(self._folder / "motion.tsv", motion_rows(motion))}

    def _describe(self, motion: recon.Motion) -> None:
        breathing = motion.breathing.std()
        drift = np.ptp(motion.frequencies - motion.breathing)
        displacement = motion.displacements.max()

        corrections = []
        if motion.frequencies.any():
            corrections.append(f"changes of the field (an SD of {breathing:.2g} Hz about a drift of {drift:.2g} Hz)")
        if motion.poses.any():
            corrections.append(f"rigid motion of up to {displacement * motion.scale:.2g} mm")
        if corrections:
            self._notes.decisions.append(f"The samples were corrected for {' and '.join(corrections)}.")

        self._parameters = {"Corrections": corrections, "ShotSeconds": motion.shot_seconds, "Slope": motion.slope}
        sizes = {"breathing_hz": breathing, "drift_hz": drift, "motion_mm": displacement}
        self._judge(sizes | {"uncorrected_motion_mm": motion.doubtful_mm})
