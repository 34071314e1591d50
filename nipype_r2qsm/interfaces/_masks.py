"""Interfaces that find the tissue."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from .. import InputError
from .._catalogue import findings
from .._quality import Setting
from ..masks import brain_mask, brain_masks, leaves_out_objects, threshold_mask
from ._base import Inputs, Outputs, Stage, echoes_trait, file_trait, pose_trait

# A brain that is found with under this fraction of the tissue is none.
_LEAST_BRAIN = 0.2
# A user's mask is a brain if its volume is within these factors of the one that is found.
_LIKE_THE_BRAIN = (0.45, 1.25)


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


class _BrainOutputs(_MaskOutputs):
    field_mask = file_trait("the brain with its rim of partial volumes, where the field is best fitted")


class BrainMask(_Mask):
    """Find the brain from the magnitudes alone.

    >>> 1000 < BrainMask(magnitude="echo_magnitude.nii").run().outputs.volume < 1500
    True
    """

    input_spec = _MagnitudeInputs
    output_spec = _BrainOutputs

    def _compute(self) -> dict[str, Any]:
        magnitude = self._volumes("magnitude")
        masks = brain_masks(magnitude, self._grid.affine)
        results = self._publish(masks.brain)
        results["field_mask"] = self._save("field_mask", masks.with_rim)

        self._parameters["HeadScale"] = masks.scale
        self._judge({"mask_volume_ml": results["volume"]}, Setting(scale=masks.scale))
        if not self._notes.warnings and leaves_out_objects(magnitude, masks.with_rim, self._grid.affine / masks.scale):
            self._notes.warnings.append(findings.PHANTOM.message())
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
    pose = pose_trait()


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
        return self._publish(measured & self._mask(pose=self._given("pose")))


class _OfferedMaskInputs(_MagnitudeInputs):
    mask = file_trait("a user's mask, which is taken if it is of the brain's size")


class RegistrationMask(_Mask):
    """Find the brain for a registration, where the scan's own mask may hold more or less. It gives no warning."""

    input_spec = _OfferedMaskInputs

    def _compute(self) -> dict[str, Any]:
        magnitude = self._volumes("magnitude")
        brain = brain_mask(magnitude, self._grid.affine, with_rim=True)
        tissue = threshold_mask(magnitude)
        if brain.sum() < _LEAST_BRAIN * tissue.sum():
            return self._publish(self._mask() if self._given("mask") else tissue)

        least, most = _LIKE_THE_BRAIN
        if self._given("mask") and least < self._mask().sum() / brain.sum() < most:
            return self._publish(self._mask())
        return self._publish(brain)
