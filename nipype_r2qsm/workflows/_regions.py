"""The part of a scan's graph that registers it and measures its regions."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from nipype.pipeline.engine import Node, Workflow

from .. import interfaces
from .._catalogue import REGIONAL_MAPS, Stage, stages, with_their_masks
from ..io import Atlas
from ..options import T1W_SPACE, TEMPLATE_SPACE, spaces_of
from ._nodes import Resources, Step, connect_maps, gather, given, link, skipping
from ._plan import Plan

_CONTRASTS = ["r2star", "chi"]
_MEASURED = [row.name for row in with_their_masks(REGIONAL_MAPS)]


@dataclass(frozen=True)
class Publishers:
    """The nodes that draw and write a scan."""

    check: Node
    write: Node


class Regions:
    """Adds the nodes that a plan asks for: first by ``register``, and then, once χ has its zero, by ``measure``.

    A registration that fails gives no transform, and the nodes after it then give nothing.

    Attributes:
        recorded: the new nodes whose records belong to the scan's.
    """

    def __init__(
        self, workflow: Workflow, resources: Resources, plan: Plan, echoes: Node | Workflow, mask: Node
    ) -> None:
        self._workflow = workflow
        self._resources = resources
        self._plan = plan
        self._files = plan.files
        self._echoes = echoes
        self._mask = mask
        self._spaces = spaces_of(plan.options)
        self._brains: dict[bool, Node] = {}
        self._atlases: dict[str, Node] = {}
        self._icbm: Node | None = None
        self.recorded: list[Node] = []
        self._t1w = self._add_t1w() if self._files.t1w else None

    def moves(self, path: Path | None) -> bool:
        return self._plan.options.register_labels and path in self._files.on_t1w

    def move(self, target: Node | Workflow, port: str) -> None:
        """Give the T1 image's pose to a stage that reads a file which was drawn on it."""
        self._workflow.connect(self._t1w, "pose", target, port)

    def register(self, steps: list[Step]) -> None:
        files = self._files
        # The maps cannot help to place a mask or reference that they are made with.
        if self._t1w and not (self.moves(files.mask) or self.moves(files.reference)):
            connect_maps(self._workflow, steps, self._t1w, _CONTRASTS)
        if unmoved := [path for path in files.drawn if not self.moves(path)]:
            self._add_alignment_check(unmoved)

        needs_icbm = any(space.name == TEMPLATE_SPACE for space in self._spaces)
        if needs_icbm or any(not atlas.template for atlas in files.atlases):
            self._icbm = self._add_template(interfaces.RegisterTemplate(), "register", steps)
        for atlas in files.atlases:
            self._atlases[atlas.name] = self._add_atlas(atlas, steps)

    def give_labels(self, atlas: Atlas | None, target: Node, port: str) -> None:
        """Give an atlas's regions, or else the user's labels, to a node."""
        if atlas:
            self._workflow.connect(self._atlases[atlas.name], "labels", target, port)
        elif self.moves(self._files.labels):
            self._workflow.connect(self._t1w, "labels", target, port)
        else:
            setattr(target.inputs, port, self._files.labels)

    def measure(self, steps: list[Step], publishers: Publishers) -> None:
        tables = [self._measure_labels(steps, publishers)] if self._files.labels else []
        tables += [self._measure_atlas(atlas, steps) for atlas in self._files.atlases]
        if tables:
            rows = gather(self._workflow, "rows", [(table, "rows") for table in tables])
            self._workflow.connect(rows, "out", publishers.write, "regions")
        if self._atlases:
            atlases = gather(self._workflow, "atlases", [(node, "segmentation") for node in self._atlases.values()])
            self._workflow.connect(atlases, "out", publishers.check, "atlases")
            self._workflow.connect(atlases, "out", publishers.write, "atlases")

        if self._t1w and self._plan.options.register_labels:
            link(self._workflow, self._t1w, publishers.write, ["from_t1w"])
        if self._spaces:
            self._add_spaces(steps, publishers)

    def _node(self, interface: interfaces.Stage, name: str, stage: Stage = stages.REGISTRATION) -> Node:
        node = skipping(self._resources.node(interface, name, stage))
        self.recorded.append(node)
        return node

    def _give_head(self, node: Node, trusts_own_mask: bool) -> None:
        """Connect the magnitude and a brain mask, whatever the scan's own mask holds."""
        link(self._workflow, self._echoes, node, ["magnitude"])
        if isinstance(self._mask.interface, interfaces.BrainMask):
            link(self._workflow, self._mask, node, ["mask"])
            return

        offers_mask = trusts_own_mask and isinstance(self._mask.interface, interfaces.ResampleMask)
        if offers_mask not in self._brains:
            brain = self._resources.node(interfaces.RegistrationMask(), f"brain{len(self._brains) + 1}", stages.MASK)
            link(self._workflow, self._echoes, brain, ["magnitude"])
            if offers_mask:
                link(self._workflow, self._mask, brain, ["mask"])
            self._brains[offers_mask] = brain
        link(self._workflow, self._brains[offers_mask], node, ["mask"])

    def _add_t1w(self) -> Node:
        labels = self._files.labels if self._files.labels in self._files.on_t1w else None
        if self.moves(labels):
            node = self._node(interfaces.RegisterLabels(labels=labels, t1w=self._files.t1w), "register_labels")
        else:
            node = self._node(interfaces.RegisterT1w(t1w=self._files.t1w, **given(labels=labels)), "register_t1w")
        self._give_head(node, trusts_own_mask=False)
        return node

    def _add_alignment_check(self, paths: list[Path]) -> None:
        on_t1w = [path in self._files.on_t1w for path in paths]
        brains = [self._files.brains[path] for path in paths]
        interface = interfaces.CheckAlignment(in_files=paths, brains=brains, on_t1w=on_t1w)
        check = self._node(interface, "alignment", stages.ALIGNMENT_CHECK)
        self._give_head(check, trusts_own_mask=False)
        if any(on_t1w):
            self.move(check, "pose")

    def _add_template(self, interface: interfaces.RegisterTemplate, name: str, steps: list[Step]) -> Node:
        node = self._node(interface, name)
        self._give_head(node, trusts_own_mask=True)
        connect_maps(self._workflow, steps, node, _CONTRASTS)
        return node

    def _add_atlas(self, atlas: Atlas, steps: list[Step]) -> Node:
        register = self._icbm
        choice = atlas.name
        if atlas.template:
            choice = str(atlas.labels.parent)
            own = interfaces.RegisterTemplate(
                template=atlas.template, atlas=choice, **given(template_mask=atlas.template_mask)
            )
            register = self._add_template(own, f"register_{atlas.name}_atlas", steps)

        bring = interfaces.AtlasRegions(atlas=choice, atlas_files=[atlas.labels, atlas.table])
        labels = self._node(bring, f"{atlas.name}_atlas")
        link(self._workflow, register, labels, ["from_template"])
        link(self._workflow, self._mask, labels, ["mask"])
        return labels

    def _measure_labels(self, steps: list[Step], publishers: Publishers) -> Node:
        interface = interfaces.RegionalValues(**given(label_names=self._files.label_names))
        regions = self._node(interface, "regions", stages.REGIONS)
        connect_maps(self._workflow, steps, regions, _MEASURED)
        self.give_labels(None, regions, "labels")
        if self.moves(self._files.labels):
            regions.inputs.is_registered = True
            self.give_labels(None, publishers.check, "moved_labels")
            self.give_labels(None, publishers.write, "moved_labels")
        else:
            self.give_labels(None, publishers.check, "labels")
        return regions

    def _measure_atlas(self, atlas: Atlas, steps: list[Step]) -> Node:
        regions = self._node(interfaces.RegionalValues(atlas=atlas.name), f"{atlas.name}_regions", stages.REGIONS)
        connect_maps(self._workflow, steps, regions, _MEASURED)
        link(self._workflow, self._atlases[atlas.name], regions, ["labels", "label_names"])
        return regions

    def _add_spaces(self, steps: list[Step], publishers: Publishers) -> None:
        resamplers = []
        for number, space in enumerate(self._spaces, 1):
            interface = interfaces.ResampleToTemplate(space=space.name, **given(resolution=space.resolution))
            resample = self._node(interface, f"space{number}", stages.TEMPLATE_SPACE)
            connect_maps(self._workflow, steps, resample, _MEASURED)
            if space.name == T1W_SPACE:
                resample.inputs.template = self._files.t1w
                self._workflow.connect(self._t1w, "to_t1w", resample, "to_template")
            else:
                link(self._workflow, self._icbm, resample, ["to_template"])
            resamplers.append((resample, "resampled"))
        self._workflow.connect(gather(self._workflow, "spaces", resamplers), "out", publishers.write, "spaces")

        names = {space.name for space in self._spaces}
        if TEMPLATE_SPACE in names:
            link(self._workflow, self._icbm, publishers.check, ["template_outline"])
            link(self._workflow, self._icbm, publishers.write, ["to_template", "from_template"])
        if T1W_SPACE in names:
            link(self._workflow, self._t1w, publishers.check, ["t1w_outline"])
            transforms = ["to_t1w"] if self._plan.options.register_labels else ["to_t1w", "from_t1w"]
            link(self._workflow, self._t1w, publishers.write, transforms)
