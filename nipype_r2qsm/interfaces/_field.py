"""Interfaces from phase to the local field."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from .. import qsm
from .._catalogue import findings
from .._core import median
from .._quality import Setting, field_measures
from ..qsm import PDF_ITERATIONS, VSHARP_RADIUS
from ._base import Inputs, Outputs, Stage, direction_trait, echoes_trait, file_trait, noise_trait, times_trait


class _FieldMaskInputs(Inputs):
    field_mask = file_trait("from BrainMask: the tissue with its rim, which is taken in place of mask")


class _TotalInputs(_FieldMaskInputs):
    magnitude = echoes_trait("magnitudes")
    phase = echoes_trait("phase in radians")
    echo_times = times_trait()
    mask = file_trait("the tissue", mandatory=True)
    unwrap = traits.Enum("path", "laplacian", usedefault=True, desc="how the echo-to-echo phase is unwrapped in space")
    noise_sd = noise_trait()


class _TotalOutputs(Outputs):
    field = file_trait("in Hz")
    field_sd = file_trait("its standard deviation, in Hz")
    mask = file_trait("the mask, cut where the phase is unreliable")


class TotalField(Stage):
    """Unwrap the echoes and fit the field, weighted by their magnitudes.

    >>> fit = TotalField(magnitude="echo_magnitude.nii", phase="echo_phase.nii", mask="true_mask.nii")
    >>> fit.run(echo_times=[0.005, 0.012, 0.019, 0.026]).outputs.record["Parameters"]["ReliableShare"] > 0.95
    True
    """

    input_spec = _TotalInputs
    output_spec = _TotalOutputs
    _stage = "field fit"

    def _compute(self) -> dict[str, Any]:
        magnitude = self._volumes("magnitude")
        phase = self._phase()
        mask = self._mask("field_mask" if self._given("field_mask") else "mask")
        times = self._times(magnitude, phase)
        self._method = self.inputs.unwrap

        fit = qsm.fit_field(magnitude, phase, times, mask, self._grid.affine, self._method, **self._options("noise_sd"))
        reliable = qsm.reliable_mask(fit.sd, self._grid.affine, fit.field)

        noise_hz = float(median(fit.sd[mask]))
        reliable_fraction = float(reliable[mask].mean())
        self._parameters = {"FieldNoise": noise_hz, "ReliableShare": reliable_fraction}
        measures = field_measures(fit.field, noise_hz, mask, reliable, self._grid.affine, times, (magnitude, phase))
        self._note_echoes(fit, len(times), has_moving_fringe="moving_fringe_cm" in Setting().unusual(measures))
        self._judge(measures)
        return {
            "field": self._save("total_field", fit.field),
            "field_sd": self._save("total_field_sd", fit.sd),
            "mask": self._save("total_mask", reliable),
        }

    def _note_echoes(self, fit: qsm.FieldFit, echoes: int, has_moving_fringe: bool) -> None:
        if has_moving_fringe and (fit.bipolar_ramp or fit.echo_ramps):
            self._notes.decisions.append("The fringe line gave the echoes different phase ramps, which were removed.")
        elif fit.bipolar_ramp:
            self._notes.decisions.append(
                "A phase ramp or step between odd and even echoes, as from a bipolar readout, was removed."
            )
        elif fit.echo_ramps:
            self._notes.decisions.append(
                "Each echo had a phase ramp of its own, as from eddy currents, which was removed."
            )
        if echoes == 1:
            self._notes.warnings.append(findings.ONE_ECHO_FIELD.message())
        if echoes == 2:
            self._notes.decisions.append(
                "Two echoes cannot show a bipolar readout's phase ramp. "
                "If there is one, it stays in the total field, and goes with the background."
            )


class _LaplacianInputs(_FieldMaskInputs):
    phase = echoes_trait("phase in radians")
    echo_times = times_trait(mandatory=False)
    mask = file_trait("the tissue, outside which the fields are 0")


class _LaplacianOutputs(Outputs):
    unwrapped = file_trait("each echo's phase, in radians, up to a harmonic field")
    echo_fields = file_trait("each echo's phase, less the phase at TE = 0, over 2π · TE, in Hz; given echo_times")
    field = file_trait("their mean, in which each echo counts by its precision")


class LaplacianUnwrap(Stage):
    """Unwrap each echo through its Laplacian, as the AMP-PE paper does.

    Background removal gives the same local field from ``field`` as from ``echo_fields``, and sooner.

    >>> LaplacianUnwrap(phase="echo_phase.nii").run().outputs.unwrapped
    '.../unwrapped.nii'
    """

    input_spec = _LaplacianInputs
    output_spec = _LaplacianOutputs

    def _compute(self) -> dict[str, Any]:
        phase = self._phase()
        unwrapped = np.stack([qsm.unwrap_laplacian(echo, self._grid.affine) for echo in phase])
        results = {"unwrapped": self._save("unwrapped", unwrapped if len(unwrapped) > 1 else unwrapped[0])}
        del unwrapped
        if not self._given("echo_times"):
            return results

        mask = next((self._mask(name) for name in self._options("field_mask", "mask")), None)
        fields = qsm.echo_fields(phase, self._times(phase), self._grid.affine, mask)
        if mask is not None:
            fields *= mask
        results["echo_fields"] = self._save("echo_fields", fields)
        results["field"] = self._save("mean_field", fields.mean(0))
        return results


class _BackgroundInputs(Inputs):
    field = file_trait("the total field in Hz; the volumes of a 4D file are averaged", mandatory=True)
    mask = file_trait("where the field is reliable", mandatory=True)
    field_sd = file_trait("the field's standard deviation, which PDF weights by")


class _BackgroundOutputs(Outputs):
    local_field = file_trait("in Hz")
    mask = file_trait("where it is valid")


class _Background(Stage):
    output_spec = _BackgroundOutputs

    def _remove(self, field: np.ndarray, mask: np.ndarray) -> qsm.LocalField:
        raise NotImplementedError

    def _compute(self) -> dict[str, Any]:
        local = self._remove(self._volumes("field").mean(0), self._mask())
        return {"local_field": self._save("local_field", local.field), "mask": self._save("local_mask", local.mask)}


class LBV(_Background):
    """Remove the background field by solving Laplace's equation from the mask's edge.

    >>> LBV(field="true_total.nii", mask="true_mask.nii").run().outputs.local_field
    '.../local_field.nii'
    """

    input_spec = _BackgroundInputs

    def _remove(self, field: np.ndarray, mask: np.ndarray) -> qsm.LocalField:
        return qsm.lbv(field, mask, self._grid.affine)


class _VsharpInputs(_BackgroundInputs):
    radius = traits.Float(
        VSHARP_RADIUS, usedefault=True, desc="of the largest sphere, in mm; the default follows the size of the object"
    )


class VSHARP(_Background):
    """Remove the background field by spherical means, whose radius shrinks towards the edge.

    >>> VSHARP(field="true_total.nii", mask="true_mask.nii", radius=20).run().outputs.mask
    '.../local_mask.nii'
    """

    input_spec = _VsharpInputs

    def _remove(self, field: np.ndarray, mask: np.ndarray) -> qsm.LocalField:
        self._parameters = {"Radius": self.inputs.radius}
        return qsm.vsharp(field, mask, self._grid.affine, self.inputs.radius)


class _PdfInputs(_BackgroundInputs):
    iterations = traits.Int(PDF_ITERATIONS, usedefault=True, desc="of conjugate gradients")
    b0_direction = direction_trait()


class PDF(_Background):
    """Remove the background field by projection onto the fields of dipoles outside the mask.

    >>> PDF(field="true_total.nii", mask="true_mask.nii").run().outputs.local_field
    '.../local_field.nii'
    """

    input_spec = _PdfInputs

    def _remove(self, field: np.ndarray, mask: np.ndarray) -> qsm.LocalField:
        self._parameters = {"Iterations": self.inputs.iterations}
        return qsm.pdf(field, mask, self._dipole_affine, self._optional("field_sd"), self.inputs.iterations)
