"""One scan's graph, from its files to BIDS derivatives."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import Interface
from nipype.pipeline.engine import Node, Workflow

from .. import interfaces
from .._catalogue import map_names, stages
from ..bids import without
from ..io import companion_files, find_sequence
from ..options import Options, adjusted
from ._methods import OwnStages, accepts, field_node, mask_node, own_node, record_node, reference_node
from ._nodes import (
    Resources,
    Step,
    connect_map,
    connect_maps,
    end_node,
    gather,
    gather_records,
    given,
    light_node,
    link,
    skipping,
)
from ._plan import Plan
from ._regions import Publishers, Regions
from ._review import ReviewPlan
from ._stages import DECAY_MAPS, QSM_MAPS, build_qsm_wf, init_r2star_wf, init_recon_wf, reader_settings
from ._user_files import ReferenceLabels

_NO_OWN_STAGES = OwnStages()


def workflow_name(text: str) -> str:
    """Return a name that Nipype takes, with each other character as its code."""
    safe = re.sub(r"[^A-Za-z0-9_-]", lambda found: f"_{ord(found[0]):x}_", text)
    return f"{safe}_wf"


def scan_wf_name(plan: Plan) -> str:
    """The name holds no method, so that another --recon finds the k-space and coil maps in the cache."""
    return workflow_name(f"{plan.scan.name}_kspace" if plan.recon else plan.scan.name)


def build_scan_wf(plan: Plan, output_dir: Path, name: str | None = None, own: OwnStages = _NO_OWN_STAGES) -> Workflow:
    options = adjusted(plan.options, recon=plan.recon or None, reference=plan.files.reference or plan.options.reference)
    resources = Resources(plan.size, options.omp_nthreads)
    workflow = Workflow(name or scan_wf_name(plan))

    echoes = _reconstruct(plan, options) if plan.recon else _read_images(plan, resources)
    if own.mask is None:
        mask = mask_node(plan.files.mask or options.mask, options, resources)
        mask_record = mask
    else:
        mask, mask_record = _own_mask(workflow, own.mask, echoes, resources)
    link(workflow, echoes, mask, ["magnitude"])
    steps = [Step.giving(echoes, ["magnitude"]), replace(Step.giving(mask, ["mask"]), recorded_by=mask_record)]
    noise = ["noise_sd"] if plan.recon else []
    regions = Regions(workflow, resources, plan, echoes, mask)
    if own.mask is None and regions.moves(plan.files.mask):
        regions.move(mask, "pose")

    if plan.maps.r2star:
        decay = init_r2star_wf(options, size=plan.size)
        link(workflow, echoes, decay, ["magnitude", "phase", "echo_times", *noise])
        if plan.recon:  # AMP-PE and L1 bring their own maps
            link(workflow, echoes, decay, ["s0", "r2star"])
            link(workflow, mask, decay, ["mask"])
        steps.append(Step.giving(decay, DECAY_MAPS))

    if plan.maps.chi:
        already_flipped = adjusted(options, flip_phase=False)
        qsm = skipping(build_qsm_wf(already_flipped, own, plan.size, "qsm_wf", not plan.files.reference_labels))
        link(workflow, echoes, qsm, ["magnitude", "phase", "echo_times", "frequency", "b0_direction", *noise])
        link(workflow, mask, qsm, ["mask"])
        if plan.maps.r2star:
            link(workflow, decay, qsm, ["r2star"])
        if regions.moves(plan.files.reference):
            regions.move(qsm, "reference.pose")
        steps.append(Step.giving(qsm, QSM_MAPS))
    elif plan.maps.total_field:
        field = skipping(field_node(options, resources))
        link(workflow, echoes, field, ["magnitude", "phase", "echo_times", *noise])
        link(workflow, mask, field, ["mask"])
        steps.append(Step(field, {"total_field": "field"}))

    regions.register(steps)
    if plan.maps.chi and plan.files.reference_labels:
        _set_zero(workflow, reference_node(options, resources), plan.files.reference_labels, regions, steps)

    if plan.maps.separate:
        separate = skipping(
            resources.node(interfaces.SeparateChi(**given(r2=plan.files.r2)), "separate", stages.SEPARATION)
        )
        link(workflow, echoes, separate, ["frequency"])
        connect_maps(workflow, steps, separate, ["r2star", "chi"])
        connect_map(workflow, steps, "chi_mask", separate, "mask")
        steps.append(Step.giving(separate, map_names(stages.SEPARATION)))

    if plan.maps.swi:
        swi = skipping(resources.node(interfaces.SWI(), "swi", stages.SWI))
        link(workflow, echoes, swi, ["magnitude", "phase", "echo_times"])
        steps.append(Step.giving(swi, map_names(stages.SWI)))

    _publish(workflow, plan, resources, output_dir, steps, regions)
    return workflow


def _set_zero(
    workflow: Workflow, reference: Node, labels: ReferenceLabels, regions: Regions, steps: list[Step]
) -> None:
    """Refer the last step's χ to labels, and put the result in its place."""
    reference.inputs.region_labels = labels.indices
    reference.inputs.region_title = labels.title
    regions.give_labels(labels.atlas, skipping(reference), "region")
    connect_maps(workflow, steps, reference, ["chi", "r2star"])
    connect_map(workflow, steps, "chi_mask", reference, "mask")
    connect_map(workflow, steps, "mask", reference, "tissue_mask")

    outputs = {"chi": "chi", "chi_mask": "mask", "reference_mask": "reference_mask"}
    steps[-1] = replace(steps[-1], outputs=without(steps[-1].outputs, *outputs))
    steps.append(Step(reference, outputs))


def _own_mask(
    workflow: Workflow, interface: Interface, echoes: Node | Workflow, resources: Resources
) -> tuple[Node, Node]:
    """Return the node that brings a user's mask stage to the scan's grid, and the node with that stage's record."""
    own = own_node(interface, stages.MASK, resources, "own_mask")
    link(workflow, echoes, own, [port for port in ("magnitude", "phase", "echo_times") if accepts(own, port)])
    resample = resources.node(interfaces.ResampleMask(), "mask", stages.MASK)
    link(workflow, own, resample, ["mask"])
    return resample, record_node(workflow, own, stages.MASK)


def _reconstruct(plan: Plan, options: Options) -> Workflow:
    raw_file = plan.source
    recon = init_recon_wf(options, size=plan.size)
    recon.inputs.inputnode.raw_file = str(raw_file)

    read = recon.get_node("read")
    read.inputs.metadata = dict(plan.scan.metadata)
    for companion in companion_files(raw_file):
        read.inputs.header_file = str(companion)
    if sequence := find_sequence(raw_file, options.sequence):
        read.inputs.sequence = str(sequence)
    return recon


def _read_images(plan: Plan, resources: Resources) -> Node | Workflow:
    images = plan.scan.images
    reader = interfaces.ReadEchoes(
        in_files=[str(image.path) for image in images],
        metadata=[dict(image.metadata) for image in images],
        parts=[image.part for image in images],
        flip_phase=plan.options.flip_phase,
        **reader_settings(plan.options),
        **given(phase_range=plan.options.phase_range),
    )
    read = resources.node(reader, "read", stages.READING)
    return _combining_coils(read, resources) if plan.combines_coils else read


def _combining_coils(read: Node, resources: Resources) -> Workflow:
    """Return a workflow that gives what a reader of combined images would."""
    workflow = Workflow("coils_wf")
    facts = ["echo_times", "frequency", "b0_direction", "no_phase"]
    combine = resources.node(interfaces.CombineCoils(), "combine", stages.COIL_COMBINATION)
    outputnode = end_node("outputnode", ["magnitude", "phase", *facts, "records"])

    link(workflow, read, combine, ["coil_magnitudes", "coil_phases", "echo_times"])
    link(workflow, read, outputnode, facts)
    link(workflow, combine, outputnode, ["magnitude", "phase"])
    workflow.connect(gather_records(workflow, [read, combine]), "out", outputnode, "records")
    return workflow


def _publish(
    workflow: Workflow, plan: Plan, resources: Resources, output_dir: Path, steps: list[Step], regions: Regions
) -> None:
    """Add the nodes that check, measure and write the steps' maps. The first two give the echoes and the mask."""
    scan = plan.scan
    writer = interfaces.WriteDerivatives(
        output_dir=str(output_dir.absolute()),
        dataset=str(scan.root),
        entities=dict(scan.entities),
        recon=plan.recon,
        sources=[str(path.relative_to(scan.root)) for path in scan.files],
    )
    maps = ["magnitude", *map_names()]
    review = light_node(ReviewPlan(plan), "review")
    check = resources.node(interfaces.QualityCheck(), "check", stages.PICTURES)
    write = resources.node(writer, "write", stages.WRITING)
    report = light_node(interfaces.SubjectReport(), "report")
    outputnode = end_node("outputnode", [*maps, "summary", "report"])
    recorded = [step.recorded_by or step.node for step in steps]

    for target in (check, write, outputnode):
        connect_maps(workflow, steps, target, maps)

    echoes = steps[0].node
    mask = steps[1].node
    signal = resources.node(
        interfaces.CheckSignal(is_brain=isinstance(mask.interface, interfaces.BrainMask)), "signal", stages.SIGNAL_CHECK
    )
    link(workflow, echoes, signal, ["magnitude", "phase", "echo_times", "frequency"])
    link(workflow, mask, signal, ["mask"])
    if plan.recon:
        link(workflow, echoes, check, ["kspace", "coil_maps", "noise_sd"])
        link(workflow, echoes, write, ["phase", "convergence", "motion"])
    else:
        link(workflow, echoes, review, ["no_phase"])

    regions.measure(steps, Publishers(check, write))
    records = gather_records(workflow, [*recorded, *regions.recorded, signal])
    warnings = gather(workflow, "warnings", [(review, "warnings"), (signal, "warnings")])
    workflow.connect([
        (records, write, [("out", "records")]),
        (review, write, [("planned", "planned")]),
        (warnings, write, [("out", "warnings")]),
        (check, write, [("quality", "quality"),
                        ("figures", "figures")]),
        (write, report, [("summary", "summary")]),
        (write, outputnode, [("summary", "summary")]),
        (report, outputnode, [("report", "report")]),
    ])  # fmt: skip
