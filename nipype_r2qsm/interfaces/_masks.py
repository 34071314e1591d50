"""Interfaces that find the tissue."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from .. import InputError
from .._quality import Setting
from ..masks import brain_mask, head_scale, leaves_out_objects, threshold_mask
from ._base import Inputs, Outputs, Stage, echoes_trait, file_trait


class _MagnitudeInputs(Inputs):
    magnitude = echoes_trait("magnitudes")


class _MaskOutputs(Outputs):
    mask = file_trait("1 in tissue, on the magnitude's grid")
    volume = traits.Float(desc="in ml")


class _Mask(Stage):
    output_spec = _MaskOutputs
    _stage = "mask"

    def _publish(self, mask: np.ndarray) -> dict[str, Any]:
        if not mask.any():
            raise InputError("no tissue was found; give --mask threshold, or a mask of your own")
        self._parameters["Volume"] = float(mask.sum() * abs(np.linalg.det(self._grid.affine)) / 1000)
        return {"mask": self._save("mask", mask), "volume": self._parameters["Volume"]}


class BrainMask(_Mask):
    """Find the brain from the magnitudes alone.

    >>> 1000 < BrainMask(magnitude="echo_magnitude.nii").run().outputs.volume < 1500
    True
    """

    input_spec = _MagnitudeInputs

    def _compute(self) -> dict[str, Any]:
        magnitude = self._volumes("magnitude")
        mask = brain_mask(magnitude, self._grid.affine)
        results = self._publish(mask)

        scale = head_scale(magnitude, self._grid.affine)
        self._parameters["HeadScale"] = scale
        self._judge({"mask_volume_ml": results["volume"]}, Setting(scale=scale))
        if not self._notes.warnings and leaves_out_objects(magnitude, mask, self._grid.affine):
            self._notes.warnings.append(
                "The brain mask leaves out bright parts beside it, which get no χ. The object may be a phantom. "
                "Look at the mask's outline, and for a phantom use --mask threshold."
            )
        return results


class ThresholdMask(_Mask):
    """Find whatever stands clear of the background: for phantoms, slabs and other tissue without fat.

    >>> ThresholdMask(magnitude="echo_magnitude.nii").run().outputs.volume > 1600
    True
    """

    input_spec = _MagnitudeInputs

    def _compute(self) -> dict[str, Any]:
        return self._publish(threshold_mask(self._volumes("magnitude")))


class _ResampleInputs(_MagnitudeInputs):
    mask = file_trait("a mask, probabilities or labels, on any grid in the same scanner space", mandatory=True)


class ResampleMask(_Mask):
    """Bring a user's mask to the magnitude's grid.

    >>> ResampleMask(magnitude="echo_magnitude.nii", mask="true_labels.nii").run().outputs.mask
    '.../mask.nii'
    """

    input_spec = _ResampleInputs
    _method = "user"

    def _compute(self) -> dict[str, Any]:
        self._parameters["File"] = Path(self.inputs.mask).name
        measured = np.isfinite(self._volumes("magnitude")).all(0)
        return self._publish(measured & self._mask())
