"""The record of a user's own stage, which sidecars and the methods text are written from."""

from __future__ import annotations

from typing import Any

from nipype.interfaces.base import traits

from .._catalogue import recorded_method, stages
from ._base import Inputs, Outputs, Stage


class _OwnInputs(Inputs):
    stage = traits.Enum(*(stage.name for stage in stages.REPLACEABLE), desc="the stage that it stands in for")
    method = traits.Str(desc="the name of its class or function")
    parameters = traits.Dict(desc="its class, as Interface, and the settings that it was given")
    own_record = traits.Any(desc="its own record, if it gives one")


class RecordOwnStage(Stage):
    """Describe a user's interface. Any record of its own adds its parameters, decisions and warnings."""

    input_spec = _OwnInputs
    output_spec = Outputs

    def _compute(self) -> dict[str, Any]:
        record = self.inputs.own_record if isinstance(self.inputs.own_record, dict) else {}
        self._stage = self.inputs.stage
        self._method = record.get("Method") or self.inputs.method
        if recorded_method(self._stage, self._method):  # a subclass of ours inherits a name that is no longer true
            self._method = self.inputs.method

        self._parameters = record.get("Parameters", {}) | self.inputs.parameters
        self._notes.decisions += record.get("Decisions", [])
        self._notes.warnings += record.get("Warnings", [])
        return {}
