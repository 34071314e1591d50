"""Workflows for one scan, one subject and a dataset, which write BIDS derivatives."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nipype.pipeline.engine import Node, Workflow

from .. import InputError, interfaces
from ..bids import Scan
from ..io import NotAScan, find_sequence
from ..options import Options
from ._nodes import (
    Resources,
    Step,
    connect_maps,
    end_node,
    gather,
    gather_records,
    given,
    light_node,
    link,
    output_of,
    skipping,
)
from ._plan import Plan, plan_scan
from ._regions import Regions
from ._review import ReviewPlan
from ._stages import (
    DECAY_MAPS,
    QSM_MAPS,
    field_node,
    init_qsm_wf,
    init_r2star_wf,
    init_recon_wf,
    mask_interface,
    reader_settings,
)

LOG = logging.getLogger(__name__)
_SWI_MAPS = ["swi", "min_ip"]
_CHI_PARTS = ["chi_para", "chi_dia"]


def init_scan_wf(
    scan: Scan, output_dir: Path | str, options: Options | None = None, *, name: str | None = None
) -> Workflow:
    """Make and publish one scan's maps, and its subject's report. Bad headers raise ``InputError`` here.

    Outputs, where the scan allows them: ``magnitude``, ``mask``, ``s0``, ``r2star``, ``t2star``, ``fit_error``,
    ``total_field``, ``local_field``, ``chi``, ``chi_mask``, ``r2star_sd``, ``swi``, ``min_ip``, ``chi_para``,
    ``chi_dia``; and ``summary`` and ``report``.
    """
    plan = plan_scan(scan, options or Options())
    return build_scan_wf(plan, Path(output_dir), name)


def init_subject_wf(
    scans: Sequence[Scan], output_dir: Path | str, options: Options | None = None, *, name: str | None = None
) -> Workflow:
    """Hold a scan workflow for each of one subject's scans. Beside others, one that holds no map is skipped."""
    if len({scan.subject for scan in scans}) != 1:
        raise InputError("init_subject_wf takes the scans of exactly one subject")
    workflow = Workflow(name or _workflow_name(f"subject_{scans[0].subject}"))
    for scan in scans:
        try:
            workflow.add_nodes([init_scan_wf(scan, output_dir, options)])
        except NotAScan as error:
            if len(scans) == 1:
                raise
            LOG.info("Skipped %s", error)
    return workflow


def init_dataset_wf(
    scans: Sequence[Scan], output_dir: Path | str, options: Options | None = None, *, name: str = "r2qsm_wf"
) -> Workflow:
    """Hold a subject workflow for each subject of ``scans``, as ``find_scans`` gives them."""
    scans_by_subject: dict[str, list[Scan]] = {}
    for scan in sorted(scans, key=lambda scan: scan.subject):
        scans_by_subject.setdefault(scan.subject, []).append(scan)

    workflow = Workflow(name)
    workflow.add_nodes([init_subject_wf(own, output_dir, options) for own in scans_by_subject.values()])
    return workflow


def _workflow_name(text: str) -> str:
    """Return a name that Nipype takes, with each other character as its code."""
    safe = re.sub(r"[^A-Za-z0-9_-]", lambda found: f"_{ord(found[0]):x}_", text)
    return f"{safe}_wf"


def scan_wf_name(plan: Plan) -> str:
    """The name holds no method, so that another --recon finds the k-space and coil maps in the cache."""
    return _workflow_name(f"{plan.scan.name}_kspace" if plan.recon else plan.scan.name)


def build_scan_wf(plan: Plan, output_dir: Path, name: str | None = None) -> Workflow:
    options = replace(plan.options, recon=plan.recon or None, reference=plan.files.reference or plan.options.reference)
    resources = Resources(plan.size, options.omp_nthreads)
    workflow = Workflow(name or scan_wf_name(plan))

    echoes = _reconstruct(plan, options) if plan.recon else _read_images(plan, resources)
    mask = resources.node(mask_interface(plan.files.mask or options.mask), "mask", "mask")
    link(workflow, echoes, mask, ["magnitude"])
    steps = [Step.giving(echoes, ["magnitude"]), Step.giving(mask, ["mask"])]
    noise = ["noise_sd"] if plan.recon else []

    if plan.maps.r2star:
        decay = init_r2star_wf(options, _size=plan.size)
        link(workflow, echoes, decay, ["magnitude", "phase", "echo_times", *noise])
        if plan.recon:  # AMP-PE and L1 bring their own maps
            link(workflow, echoes, decay, ["s0", "r2star"])
            link(workflow, mask, decay, ["mask"])
        steps.append(Step.giving(decay, DECAY_MAPS))

    if plan.maps.chi:
        qsm = skipping(init_qsm_wf(options, _size=plan.size))
        link(workflow, echoes, qsm, ["magnitude", "phase", "echo_times", "frequency", "b0_direction", *noise])
        link(workflow, mask, qsm, ["mask"])
        if plan.maps.r2star:
            link(workflow, decay, qsm, ["r2star"])
        steps.append(Step.giving(qsm, QSM_MAPS))
    elif plan.maps.total_field:
        field = skipping(field_node(options, resources))
        link(workflow, echoes, field, ["magnitude", "phase", "echo_times", *noise])
        link(workflow, mask, field, ["mask"])
        steps.append(Step(field, {"total_field": "field"}))

    if plan.maps.separate:
        separate = skipping(resources.node(interfaces.SeparateChi(**given(r2=plan.files.r2)), "separate", "maps"))
        workflow.connect([
            (echoes, separate, [(output_of(echoes, "frequency"), "frequency")]),
            (decay, separate, [("outputnode.r2star", "r2star")]),
            (qsm, separate, [("outputnode.chi", "chi"),
                             ("outputnode.chi_mask", "mask")]),
        ])  # fmt: skip
        steps.append(Step.giving(separate, _CHI_PARTS))

    if plan.maps.swi:
        swi = skipping(resources.node(interfaces.SWI(), "swi", "maps"))
        link(workflow, echoes, swi, ["magnitude", "phase", "echo_times"])
        steps.append(Step.giving(swi, _SWI_MAPS))

    _publish(workflow, plan, resources, output_dir, steps)
    return workflow


def _reconstruct(plan: Plan, options: Options) -> Workflow:
    raw_file = plan.source
    recon = init_recon_wf(options, _size=plan.size)
    recon.inputs.inputnode.raw_file = str(raw_file)

    read = recon.get_node("read")
    read.inputs.metadata = dict(plan.scan.metadata)
    if raw_file.suffix == ".cfl":
        read.inputs.header_file = str(raw_file.with_suffix(".hdr"))
    elif sequence := find_sequence(raw_file, options.sequence):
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
    read = resources.node(reader, "read", "images")
    return _combining_coils(read, resources) if plan.combines_coils else read


def _combining_coils(read: Node, resources: Resources) -> Workflow:
    """Return a workflow that gives what a reader of combined images would."""
    workflow = Workflow("coils_wf")
    facts = ["echo_times", "frequency", "b0_direction", "no_phase"]
    combine = resources.node(interfaces.CombineCoils(), "combine", "coil combination")
    outputnode = end_node("outputnode", ["magnitude", "phase", *facts, "records"])

    link(workflow, read, combine, ["coil_magnitudes", "coil_phases", "echo_times"])
    link(workflow, read, outputnode, facts)
    link(workflow, combine, outputnode, ["magnitude", "phase"])
    workflow.connect(gather_records(workflow, [read, combine]), "out", outputnode, "records")
    return workflow


def _publish(workflow: Workflow, plan: Plan, resources: Resources, output_dir: Path, steps: list[Step]) -> None:
    """Add the nodes that check, measure and write the steps' maps. The first two give the echoes and the mask."""
    scan = plan.scan
    writer = interfaces.WriteDerivatives(
        output_dir=str(output_dir.absolute()),
        dataset=str(scan.root),
        entities=dict(scan.entities),
        recon=plan.recon,
        sources=[str(path.relative_to(scan.root)) for path in scan.files],
    )
    maps = ["magnitude", "mask", *DECAY_MAPS, *QSM_MAPS, *_CHI_PARTS, *_SWI_MAPS]
    review = light_node(ReviewPlan(plan), "review")
    check = resources.node(interfaces.QualityCheck(), "check", "maps")
    write = resources.node(writer, "write", "maps")
    report = light_node(interfaces.SubjectReport(), "report")
    outputnode = end_node("outputnode", [*maps, "summary", "report"])
    recorded = [step.node for step in steps]

    for target in (check, write, outputnode):
        connect_maps(workflow, steps, target, maps)

    echoes = steps[0].node
    mask = steps[1].node
    signal = resources.node(interfaces.CheckSignal(is_brain=plan.options.mask == "brain"), "signal", "decay")
    link(workflow, echoes, signal, ["magnitude", "phase", "echo_times"])
    link(workflow, mask, signal, ["mask"])
    if plan.recon:
        link(workflow, echoes, check, ["kspace", "coil_maps", "noise_sd"])
        link(workflow, echoes, write, ["phase", "convergence"])
    else:
        link(workflow, echoes, review, ["no_phase"])

    recorded += Regions(workflow, resources, steps, check, write).add(plan)
    records = gather_records(workflow, recorded)
    warnings = gather(workflow, "warnings", [(review, "warnings"), (signal, "warnings")])
    workflow.connect([
        (records, write, [("out", "records")]),
        (warnings, write, [("out", "warnings")]),
        (check, write, [("quality", "quality"),
                        ("figures", "figures")]),
        (write, report, [("summary", "summary")]),
        (write, outputnode, [("summary", "summary")]),
        (report, outputnode, [("report", "report")]),
    ])  # fmt: skip
