"""From a method's row, or a user's own interface, to a node."""

from __future__ import annotations

import copy
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Interface, isdefined
from nipype.interfaces.utility import Function
from nipype.pipeline.engine import Node, Workflow

from .. import InputError, interfaces
from .._catalogue import Method, Stage, chosen_method, stages
from ..options import MASKS, REFERENCES, Options, method_row
from ._nodes import Resources, given, light_node

# The inputs that a user's own interface must have for each stage, and the outputs.
_REQUIRED_INPUTS = {
    stages.MASK: ["magnitude"],
    stages.BACKGROUND: ["field", "mask"],
    stages.INVERSION: ["local_field", "mask", "frequency"],
}
_REQUIRED_OUTPUTS = {stages.MASK: ["mask"], stages.BACKGROUND: ["local_field", "mask"], stages.INVERSION: ["chi"]}


@dataclass(frozen=True)
class OwnStages:
    """A user's interfaces, each in place of the method that the options name."""

    mask: Interface | None = None
    background: Interface | None = None
    inversion: Interface | None = None


def method_node(row: Method, options: Options, resources: Resources, name: str) -> Node:
    """Return a node of the row's interface, with the options that its method takes."""
    values = {input_name: getattr(options, option) for option, input_name in row.options.items()}
    interface = getattr(interfaces, row.interface)(**row.settings, **given(**values))
    return resources.node(interface, name, row)


def mask_node(choice: str | Path, options: Options, resources: Resources) -> Node:
    """Return the node for ``brain``, ``threshold`` or a mask's file."""
    if choice in MASKS:
        return method_node(chosen_method("mask", str(choice)), options, resources, "mask")
    return resources.node(interfaces.ResampleMask(mask=Path(choice).absolute()), "mask", stages.MASK)


def reference_node(options: Options, resources: Resources) -> Node:
    if options.reference in REFERENCES:
        node = method_node(chosen_method("reference", str(options.reference)), options, resources, "reference")
    else:
        node = resources.node(interfaces.Reference(region=str(options.reference)), "reference", stages.REFERENCE)
    node.inputs.is_brain = options.mask != "threshold"
    return node


def field_node(options: Options, resources: Resources) -> Node:
    """Return the field fit. Beside a method that unwraps each echo, it gives only the weights and the mask."""
    row = method_row(options, "unwrap")
    if row.stage is not stages.FIELD_FIT:
        row = method_row(Options(), "unwrap")
    return method_node(row, options, resources, "field")


def own_node(interface: Interface, stage: Stage, resources: Resources, name: str) -> Node:
    """Return a node of a user's interface. It holds a copy, so that one interface can serve many scans."""
    node = resources.node(copy.deepcopy(interface), name, stage)
    lacking = [f"input {port}" for port in _REQUIRED_INPUTS[stage] if not accepts(node, port)]
    lacking += [f"output {port}" for port in _REQUIRED_OUTPUTS[stage] if not _gives(node, port)]
    if lacking:
        raise InputError(f"{_name_of(interface)} cannot be the {stage.name} stage: it has no {', '.join(lacking)}")
    return node


def accepts(node: Node, port: str) -> bool:
    return port in node.inputs.copyable_trait_names()


def _gives(node: Node, port: str) -> bool:
    return port in node.outputs.copyable_trait_names()


def record_node(workflow: Workflow, node: Node, stage: Stage) -> Node:
    """Return the node that gives a stage's record: the stage's own, or one that describes a user's interface."""
    kind = type(node.interface)
    if kind.__module__.startswith(interfaces.__name__):
        return node

    parameters = _plain_settings(node.interface) | {"Interface": f"{kind.__module__}.{kind.__qualname__}"}
    describer = interfaces.RecordOwnStage(stage=stage.name, method=_name_of(node.interface), parameters=parameters)
    record = light_node(describer, f"{node.name}_record")
    if _gives(node, "record"):
        workflow.connect(node, "record", record, "own_record")
    return record


def _name_of(interface: Interface) -> str:
    if isinstance(interface, Function):
        definition = re.search(r"^def\s+(\w+)", interface.inputs.function_str, re.MULTILINE)
        if definition:
            return definition[1]
    return type(interface).__name__


def _plain_settings(interface: Interface) -> dict[str, Any]:
    """Return the inputs that are set to a number or a switch. Text may be a path, which a sidecar must not hold."""
    return {
        name: value
        for name, value in interface.inputs.trait_get().items()
        if isdefined(value) and isinstance(value, int | float) and not interface.inputs.trait(name).nohash
    }
