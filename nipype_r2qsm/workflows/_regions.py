"""The part of a scan's graph that registers it and measures its regions."""

from __future__ import annotations

from pathlib import Path

from nipype.pipeline.engine import Node, Workflow

from .. import interfaces
from .._catalogue import REGIONAL_MAPS, Stage, stages, with_their_masks
from ..io import Atlas
from ._nodes import Resources, Step, connect_maps, gather, given, link, skipping
from ._plan import Plan

_REGISTERED_BY = ["magnitude", "mask", "r2star", "chi"]
_MEASURED = [row.name for row in with_their_masks(REGIONAL_MAPS)]


class Regions:
    """Adds the nodes that a plan asks for, between the ``steps`` that make the maps and the nodes that publish them.

    A registration that fails gives no transform, and the nodes after it then give nothing.
    """

    def __init__(self, workflow: Workflow, resources: Resources, steps: list[Step], check: Node, write: Node) -> None:
        self._workflow = workflow
        self._resources = resources
        self._steps = steps
        self._check = check
        self._write = write
        self._nodes: list[Node] = []

    def add(self, plan: Plan) -> list[Node]:
        """Return the new nodes, each of which has a record."""
        files = plan.files
        tables = []
        if files.labels:
            tables.append(self._add_labels(files.labels, files.label_names, files.t1w))

        atlas = files.atlas
        needs_icbm = plan.options.output_spaces or (atlas and not atlas.template)
        icbm = self._node(interfaces.RegisterTemplate(), "register", _REGISTERED_BY) if needs_icbm else None
        if atlas:
            tables.append(self._add_atlas(str(plan.options.atlas), atlas, icbm))
        if icbm and plan.options.output_spaces:
            self._add_template_space(icbm)

        if tables:
            rows = gather(self._workflow, "rows", [(table, "rows") for table in tables])
            self._workflow.connect(rows, "out", self._write, "regions")
        return self._nodes

    def _node(
        self, interface: interfaces.Stage, name: str, maps: list[str], stage: Stage = stages.REGISTRATION
    ) -> Node:
        node = skipping(self._resources.node(interface, name, stage))
        connect_maps(self._workflow, self._steps, node, maps)
        self._nodes.append(node)
        return node

    def _add_labels(self, labels: Path, names: Path | None, t1w: Path | None) -> Node:
        if not t1w:
            measure = interfaces.RegionalValues(labels=labels, **given(label_names=names))
            return self._node(measure, "regions", _MEASURED, stages.REGIONS)

        move = self._node(interfaces.RegisterLabels(labels=labels, t1w=t1w), "register_labels", _REGISTERED_BY)
        regions = self._node(
            interfaces.RegionalValues(**given(label_names=names)), "regions", _MEASURED, stages.REGIONS
        )
        self._workflow.connect([
            (move, regions, [("labels", "labels")]),
            (move, self._check, [("labels", "moved_labels")]),
            (move, self._write, [("labels", "moved_labels"),
                                 ("from_t1w", "from_t1w")]),
        ])  # fmt: skip
        return regions

    def _add_atlas(self, choice: str, atlas: Atlas, icbm: Node | None) -> Node:
        register = icbm
        if atlas.template:
            own = interfaces.RegisterTemplate(template=atlas.template, **given(template_mask=atlas.template_mask))
            register = self._node(own, "register_atlas", _REGISTERED_BY)
            choice = str(atlas.labels.parent)

        bring = interfaces.AtlasRegions(atlas=choice, atlas_files=[atlas.labels, atlas.table])
        labels = self._node(bring, "atlas", ["mask"])
        regions = self._node(interfaces.RegionalValues(atlas=atlas.name), "atlas_regions", _MEASURED, stages.REGIONS)
        self._write.inputs.atlas = atlas.name
        self._workflow.connect([
            (register, labels, [("from_template", "from_template")]),
            (labels, regions, [("labels", "labels"),
                               ("label_names", "label_names")]),
            (labels, self._check, [("labels", "atlas_labels")]),
            (labels, self._write, [("labels", "atlas_labels"),
                                   ("label_names", "atlas_names")]),
        ])  # fmt: skip
        return regions

    def _add_template_space(self, register: Node) -> None:
        resample = self._node(interfaces.ResampleToTemplate(), "template_space", _MEASURED)
        link(self._workflow, register, resample, ["to_template"])
        link(self._workflow, register, self._check, ["template_outline"])
        link(self._workflow, register, self._write, ["to_template", "from_template"])
        self._workflow.connect(resample, "maps", self._write, "template_maps")
