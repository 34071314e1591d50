"""Making and joining nodes."""

from __future__ import annotations

import math
from typing import Any

from nipype.interfaces.utility import IdentityInterface, Merge
from nipype.pipeline.engine import Node, Workflow


def stage(interface: Any, name: str, memory_gb: float, threads: int = 1) -> Node:
    """Return a node that states its needs, to SLURM too: Nipype's SLURM plugins pass neither by themselves."""
    node = Node(interface, name=name, mem_gb=memory_gb, n_procs=threads)
    # SLURMGraph joins this to the user's arguments with no space.
    node.plugin_args = {"sbatch_args": f" --mem={math.ceil(1024 * memory_gb)}M --cpus-per-task={threads}"}
    return node


def ports(name: str, fields: str) -> Node:
    return Node(IdentityInterface(fields.split(), mandatory_inputs=False), name=name)


def link(workflow: Workflow, source: Any, target: Any, fields: str) -> None:
    """Connect each of ``fields``: ``name``, or ``output:input``. A workflow stands for its own end nodes."""
    before, after = (
        f"{end}node." * isinstance(node, Workflow) for end, node in (("output", source), ("input", target))
    )
    pairs = [(before + field.split(":")[0], after + field.split(":")[-1]) for field in fields.split()]
    workflow.connect([(source, target, pairs)])


def gather(workflow: Workflow, name: str, outputs: list[tuple[Any, str]], flatten: bool = True) -> Node:
    """Return a node whose ``out`` lists the given outputs."""
    merge = stage(Merge(len(outputs), no_flatten=not flatten), name, 0.5)
    merge.run_without_submitting = True
    for index, (source, field) in enumerate(outputs, 1):
        link(workflow, source, merge, f"{field}:in{index}")
    return merge


def given(**inputs: Any) -> dict[str, Any]:
    """Return the inputs that are not None, which a trait would refuse."""
    return {name: value for name, value in inputs.items() if value is not None}
