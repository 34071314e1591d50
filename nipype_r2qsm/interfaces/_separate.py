"""The interface for χ separation."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from .. import InputError, qsm
from ..io import Overlay
from ._base import Inputs, Outputs, Stage, file_trait

# Tissue's median R2 over its median R2*. T2 in s lies far under this range, and T2 in ms over it.
_R2_FRACTIONS = (0.1, 1.2)
# More of the mask than this without R2 is worth a warning.
_FEW_MISSING = 0.05


class _SeparateInputs(Inputs):
    chi = file_trait("in ppm", mandatory=True)
    mask = file_trait("where χ is valid", mandatory=True)
    r2star = file_trait("in 1/s", mandatory=True)
    frequency = traits.Range(low=1e5, mandatory=True, desc="the proton frequency in Hz")
    r2 = file_trait("in 1/s, on any grid in the same scanner space; without it the split is approximate")


class _SeparateOutputs(Outputs):
    chi_para = file_trait("the paramagnetic part, in ppm")
    chi_dia = file_trait("the diamagnetic part, which is negative; the two add up to χ")


class SeparateChi(Stage):
    """Split χ into its paramagnetic and diamagnetic parts.

    >>> separate = SeparateChi(chi="true_chi.nii", mask="true_mask.nii", r2star="true_r2star.nii", frequency=127.7e6)
    >>> round(separate.run().outputs.record["Parameters"]["Relaxivity"])
    137
    """

    input_spec = _SeparateInputs
    output_spec = _SeparateOutputs
    _stage = "separation"

    def _compute(self) -> dict[str, Any]:
        chi = self._volume("chi")
        mask = self._mask()
        r2star = self._volume("r2star")
        r2 = self._r2(r2star, mask) if self._given("r2") else None
        parts = qsm.separate(chi, r2star, mask, self.inputs.frequency, r2)

        self._parameters = {
            "Model": "chi = chi_para + chi_dia; R2prime = Relaxivity * (|chi_para| + |chi_dia|)",
            "Relaxivity": parts.relaxivity,
            "RelaxivityUnits": "1/s/ppm",
        }
        if r2 is None:
            self._method = "share-of-r2star"
            self._parameters["R2primeShare"] = qsm.REVERSIBLE_FRACTION
            self._notes.decisions.append(
                f"With no R2 map, R2′ is taken as {qsm.REVERSIBLE_FRACTION:.0%} of R2*, "
                "so the split of χ is approximate."
            )
        else:
            self._method = "measured-r2"
            self._parameters["R2"] = Path(self.inputs.r2).name
        return {
            "chi_para": self._save("chi_para", parts.paramagnetic),
            "chi_dia": self._save("chi_dia", parts.diamagnetic),
        }

    def _r2(self, r2star: np.ndarray, mask: np.ndarray) -> np.ndarray:
        path = self.inputs.r2
        r2 = Overlay(path, self._notes).map_on(self._grid)
        known = mask & np.isfinite(r2)
        if not known.any():
            raise InputError("has no value in the scan's mask; align it in scanner space", file=path)

        low, high = np.array(_R2_FRACTIONS) * np.median(r2star[known])
        median = np.median(r2[known])
        if not low < median < high:
            raise InputError(
                f"its median is {median:.3g}, where this scan's R2 lies from {low:.3g} to {high:.3g} 1/s; "
                "give R2 in 1/s, not T2",
                file=path,
            )
        missing = 1 - known.sum() / mask.sum()
        if missing > _FEW_MISSING:
            self._notes.warnings.append(
                f"{Path(path).name} lacks {missing:.0%} of the mask. There R2′ is taken as "
                f"{qsm.REVERSIBLE_FRACTION:.0%} of R2*, so the split of χ is approximate."
            )
        return r2
