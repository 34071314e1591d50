"""Interfaces for masks, the decay fit and SWI."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from .. import InputError
from ..decay import (
    DEPHASING_UNCERTAINTY,
    MAX_T2STAR,
    CorrectedDecay,
    Decay,
    fit_corrected,
    fit_quality,
    max_rate,
    t2star,
    without_steep_excess,
)
from ..masks import brain_mask, head_scale, leaves_out_objects, threshold_mask
from ..swi import PROJECTION_DEPTH, minimum_projection, swi
from ._base import Inputs, Outputs, Stage, echoes_trait, file_trait, noise_trait, times_trait

# In ml: a child's brain is over the first, and no adult's over the second.
_MIN_BRAIN_VOLUME = 250
_MAX_BRAIN_VOLUME = 2200
# In 1/s. A voxel counts as corrected if its R2* fell by more.
_NOTABLE_CORRECTION = 1.0
# SWI takes the echo nearest to this, in s.
_SWI_ECHO_TIME = 0.02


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
    _method = "brain"

    def _compute(self) -> dict[str, Any]:
        magnitude = self._volumes("magnitude")
        mask = brain_mask(magnitude, self._grid.affine)
        results = self._publish(mask)
        as_an_adult = results["volume"] / head_scale(magnitude, self._grid.affine) ** 3
        if not _MIN_BRAIN_VOLUME < as_an_adult < _MAX_BRAIN_VOLUME:
            self._notes.warnings.append(
                f"The brain mask holds {results['volume']:.0f} ml, unlike a whole brain: look at its outline. "
                "For a phantom, a slab or another organ, use --mask threshold."
            )
        elif leaves_out_objects(magnitude, mask, self._grid.affine):
            self._notes.warnings.append(
                "The brain mask leaves out bright parts beside it, which get no χ: look at its outline. "
                "For a phantom, use --mask threshold."
            )
        return results


class ThresholdMask(_Mask):
    """Find whatever stands clear of the background: for phantoms, slabs and other tissue without fat.

    >>> ThresholdMask(magnitude="echo_magnitude.nii").run().outputs.volume > 1600
    True
    """

    input_spec = _MagnitudeInputs
    _method = "threshold"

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


class _DecayInputs(_MagnitudeInputs):
    echo_times = times_trait()
    s0 = file_trait("a reconstruction's own S0, kept in place of the fit's")
    r2star = file_trait("a reconstruction's own R2*, kept in place of the fit's")
    mask = file_trait("the tissue in which those two are corrected for steep fields; by default the brain")
    phase = echoes_trait("phase in radians, to correct for steep fields", mandatory=False)
    noise_sd = noise_trait()
    skip_r2star_correction = traits.Bool(False, usedefault=True, desc="correct for neither steep fields nor noise")
    uncertainty = traits.Bool(False, usedefault=True, desc="give r2star_sd")


class _DecayOutputs(Outputs):
    s0 = file_trait("in the magnitude's units")
    r2star = file_trait("in 1/s")
    r2star_sd = file_trait("its standard deviation if uncertainty is set; MaxR2star where R2* is unknown")
    t2star = file_trait("in s, at most 1")
    fit_error = file_trait("the residual's norm over the echoes' norm; 0 is a perfect fit")


class FitDecay(Stage):
    """Fit ``S0 · exp(−t · R2*)`` to each voxel by least squares, corrected for steep fields and the noise floor.

    >>> FitDecay(magnitude="echo_magnitude.nii", echo_times=[0.005, 0.012, 0.019, 0.026]).run().outputs.t2star
    '.../t2star.nii'
    """

    input_spec = _DecayInputs
    output_spec = _DecayOutputs
    _stage = "decay fit"

    def _compute(self) -> dict[str, Any]:
        magnitude = self._volumes("magnitude")
        times = self._times(magnitude)
        self._parameters = {"MaxR2star": max_rate(times), "MaxT2star": MAX_T2STAR, "Corrections": []}
        if self._given("s0") and self._given("r2star"):
            self._method = "reconstruction"
            own = Decay(self._volume("s0"), self._volume("r2star"))
            decay = self._corrected(own, magnitude)
            sd = self._fit(magnitude, correct=False).sd if self.inputs.uncertainty else None
            if sd is not None:
                sd = np.minimum(np.hypot(sd, DEPHASING_UNCERTAINTY * (own.r2star - decay.r2star)), max_rate(times))
        else:
            self._method = "least-squares"
            fit = self._fit(magnitude, correct=not self.inputs.skip_r2star_correction)
            decay = fit.decay
            sd = fit.sd

        if sd is not None and self._given("noise_sd"):
            self._notes.decisions.append(
                "R2*'s SD follows from the samples' noise and the sampling rate. It does not include the "
                "reconstruction's own error, such as lost detail or aliasing."
            )
        return {
            "s0": self._save("s0", decay.s0),
            "r2star": self._save("r2star", decay.r2star),
            "r2star_sd": None if sd is None else self._save("r2star_sd", sd),
            "t2star": self._save("t2star", t2star(decay.r2star, decay.s0)),
            "fit_error": self._save("fit_error", fit_quality(magnitude, times, decay)),
        }

    def _corrected(self, own: Decay, magnitude: np.ndarray) -> Decay:
        if self.inputs.skip_r2star_correction or not self._given("phase"):
            return own
        phase = self._phase()
        mask = self._mask() if self._given("mask") else brain_mask(magnitude, self._grid.affine)
        decay = without_steep_excess(own, magnitude, phase, self._times(magnitude, phase), mask)

        is_changed = own.r2star[mask] - decay.r2star[mask] > _NOTABLE_CORRECTION
        if decay is not own:
            self._parameters["Corrections"].append("steep fields")
            self._parameters["SteepShare"] = is_changed.mean()
        return decay

    def _fit(self, magnitude: np.ndarray, correct: bool) -> CorrectedDecay:
        phase = self._phase() if correct and self._given("phase") else None
        fit = fit_corrected(
            magnitude,
            self._times(magnitude) if phase is None else self._times(magnitude, phase),
            phase,
            correct=correct,
            with_sd=self.inputs.uncertainty,
            true_noise_sd=self._given("noise_sd") or 0.0,
        )
        if fit.steep_share:
            self._parameters["Corrections"].append("steep fields")
            self._parameters["SteepShare"] = fit.steep_share
        if correct:
            self._parameters["Corrections"].append("the noise floor")
            self._parameters["NoiseFloorShare"] = fit.floor_share
        return fit


class _SwiInputs(_MagnitudeInputs):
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
    _stage = "swi"
    _method = "homodyne"

    def _compute(self) -> dict[str, Any]:
        magnitude = self._volumes("magnitude")
        phase = self._phase()
        times = self._times(magnitude, phase)
        echo = int(abs(np.array(times) - _SWI_ECHO_TIME).argmin())

        image = swi(magnitude[echo], phase[echo], self._grid.affine)
        self._parameters = {"EchoTime": times[echo], "ProjectionDepth": self.inputs.depth}
        projection = minimum_projection(image, self._grid.affine, self.inputs.depth)
        return {"swi": self._save("swi", image), "min_ip": self._save("min_ip", projection)}
