"""Workflows for reconstruction, R2* and QSM. They know nothing of BIDS, and fit inside any other workflow."""

from __future__ import annotations

from pathlib import Path

from nipype.interfaces.base import Interface
from nipype.pipeline.engine import Node, Workflow

from .. import interfaces
from ..options import REFERENCES, Options
from ._memory import Size
from ._nodes import Resources, end_node, gather_records, given, link

_BACKGROUNDS = {"lbv": interfaces.LBV, "vsharp": interfaces.VSHARP, "pdf": interfaces.PDF}
_INVERSIONS = {"tv": interfaces.TVInversion, "medi": interfaces.MEDI, "tkd": interfaces.TKD}
DECAY_MAPS = ["s0", "r2star", "r2star_sd", "t2star", "fit_error"]
QSM_MAPS = ["total_field", "local_field", "chi", "chi_mask"]


def mask_interface(choice: str | Path) -> Interface:
    """Return the interface for ``brain``, ``threshold`` or a mask's file."""
    if choice == "brain":
        return interfaces.BrainMask()
    if choice == "threshold":
        return interfaces.ThresholdMask()
    return interfaces.ResampleMask(mask=Path(choice).absolute())


def recon_interface(options: Options) -> Interface:
    if options.recon == "lsq":
        return interfaces.LSQRecon()
    if options.recon == "l1":
        return interfaces.L1Recon(**given(kappa=options.kappa, xi=options.xi))
    if options.recon == "joint":
        return interfaces.JointRecon(smoothness=options.smoothness)
    return interfaces.AMPPE(prior=options.prior)


def reader_settings(options: Options) -> dict[str, object]:
    """Return the inputs that both readers take from the options."""
    return given(
        echo_times=list(options.echo_times) if options.echo_times else None,
        field_strength=options.field_strength,
        b0_direction=options.b0_direction,
        echoes=sorted(options.echoes) if options.echoes else None,
    )


def field_node(options: Options, resources: Resources) -> Node:
    unwrap = "laplacian" if options.method("unwrap") == "laplacian" else "path"
    return resources.node(interfaces.TotalField(unwrap=unwrap), "field", "field")


def _reference_interface(choice: str | Path) -> Interface:
    if choice in REFERENCES:
        return interfaces.Reference(method=choice)
    return interfaces.Reference(region=str(choice))


def init_recon_wf(options: Options | None = None, *, name: str = "recon_wf", _size: Size | None = None) -> Workflow:
    """Reconstruct a raw file by ``options.recon`` (AMP-PE by default).

    Inputs: ``raw_file``.

    Outputs: ``magnitude``, ``phase``, ``echo_times``, ``frequency``; ``s0`` and ``r2star`` (from AMP-PE and L1);
    ``kspace``, ``coil_maps``, ``convergence``, ``b0_direction``, ``noise_sd`` (unless by LSQ) and ``records``.
    """
    options = options or Options()
    resources = Resources(_size or Size(), options.omp_nthreads)
    workflow = Workflow(name)

    inputnode = end_node("inputnode", ["raw_file"])
    outputnode = end_node(
        "outputnode",
        ["magnitude", "phase", "echo_times", "frequency", "s0", "r2star",
         "kspace", "coil_maps", "convergence", "b0_direction", "noise_sd", "records"],
    )  # fmt: skip
    reader = interfaces.ReadKSpace(**reader_settings(options), **given(virtual_coils=options.virtual_coils))
    if options.sequence:
        reader.inputs.sequence = Path(options.sequence).absolute()
    read = resources.node(reader, "read", "kspace")
    coils = resources.node(interfaces.ESPIRiT(), "coils", "coil maps")
    recon = resources.node(recon_interface(options), "recon", options.recon or "amp-pe")
    steps = [read, coils, recon]

    workflow.connect([
        (inputnode, read, [("raw_file", "raw_file")]),
        (read, coils, [("kspace", "kspace")]),
        (read, recon, [("kspace", "kspace")]),
        (coils, recon, [("coil_maps", "coil_maps")]),
        (read, outputnode, [("kspace", "kspace"),
                            ("echo_times", "echo_times"),
                            ("frequency", "frequency"),
                            ("b0_direction", "b0_direction")]),
        (coils, outputnode, [("coil_maps", "coil_maps")]),
        (recon, outputnode, [("magnitude", "magnitude"),
                             ("s0", "s0"),
                             ("r2star", "r2star"),
                             ("noise_sd", "noise_sd"),
                             ("convergence", "convergence")]),
    ])  # fmt: skip

    if options.flip_phase:
        flip = resources.node(interfaces.FlipPhase(), "flip", "images")
        steps.append(flip)
        workflow.connect([
            (recon, flip, [("phase", "phase")]),
            (flip, outputnode, [("phase", "phase")]),
        ])  # fmt: skip
    else:
        workflow.connect(recon, "phase", outputnode, "phase")

    workflow.connect(gather_records(workflow, steps), "out", outputnode, "records")
    return workflow


def init_r2star_wf(options: Options | None = None, *, name: str = "r2star_wf", _size: Size | None = None) -> Workflow:
    """Fit the decay.

    Inputs: ``magnitude``, ``echo_times``; ``phase``, to correct for steep fields; ``s0``, ``r2star`` and
    ``noise_sd``, if a reconstruction gave them; and ``mask``, in which those are corrected (by default the brain).

    Outputs: ``s0``, ``r2star``, ``t2star``, ``fit_error``, ``records``; and ``r2star_sd``, with ``uncertainty``.
    """
    options = options or Options()
    resources = Resources(_size or Size(), options.omp_nthreads)
    workflow = Workflow(name)

    inputs = ["magnitude", "phase", "echo_times", "s0", "r2star", "noise_sd", "mask"]
    inputnode = end_node("inputnode", inputs)
    outputnode = end_node("outputnode", [*DECAY_MAPS, "records"])
    interface = interfaces.FitDecay(
        skip_r2star_correction=options.skip_r2star_correction, uncertainty=options.uncertainty
    )
    fit = resources.node(interface, "fit", "decay")

    link(workflow, inputnode, fit, inputs)
    link(workflow, fit, outputnode, DECAY_MAPS)
    workflow.connect(gather_records(workflow, [fit]), "out", outputnode, "records")
    return workflow


def init_qsm_wf(
    options: Options | None = None,
    *,
    background: Interface | None = None,
    inversion: Interface | None = None,
    name: str = "qsm_wf",
    _size: Size | None = None,
) -> Workflow:
    """Go from phase to susceptibility.

    ``background`` and ``inversion`` take an interface in place of the one that ``options`` names. The first needs
    the inputs ``field`` and ``mask`` and the outputs ``local_field`` and ``mask``; the second needs ``local_field``,
    ``mask`` and ``frequency``, and gives ``chi``. Either gets ``field_sd``, ``magnitude`` and ``b0_direction`` if it
    has such inputs.

    Inputs: ``magnitude``, ``phase``, ``echo_times``, ``frequency``, ``mask``; ``r2star``, for the CSF reference and
    the check of the sign; ``b0_direction``, where the images' headers do not give it; and ``noise_sd``, for denoised
    echoes.

    Outputs: ``total_field``, ``local_field``, ``chi``, ``chi_mask`` and ``records``.
    """
    options = options or Options()
    background = background or _BACKGROUNDS[options.method("background")]()
    inversion = inversion or _INVERSIONS[options.method("inversion")](**given(weight=options.inversion_weight))
    resources = Resources(_size or Size(), options.omp_nthreads)
    workflow = Workflow(name)

    inputnode = end_node(
        "inputnode", ["magnitude", "phase", "echo_times", "frequency", "mask", "r2star", "b0_direction", "noise_sd"]
    )
    if options.b0_direction:
        inputnode.inputs.b0_direction = tuple(options.b0_direction)
    outputnode = end_node("outputnode", [*QSM_MAPS, "records"])
    fit = field_node(options, resources)
    remove = resources.node(background, "background", "background")
    invert = resources.node(inversion, "inversion", "inversion")
    reference = resources.node(_reference_interface(options.reference), "reference", "maps")
    steps = [fit, remove, invert, reference]

    workflow.connect([
        (inputnode, fit, [("magnitude", "magnitude"),
                          ("phase", "phase"),
                          ("echo_times", "echo_times"),
                          ("noise_sd", "noise_sd"),
                          ("mask", "mask")]),
        (fit, remove, [("mask", "mask")]),
        (inputnode, invert, [("frequency", "frequency")]),
        (remove, invert, [("local_field", "local_field"),
                          ("mask", "mask")]),
        (inputnode, reference, [("mask", "tissue_mask"),
                                ("r2star", "r2star")]),
        (remove, reference, [("mask", "mask")]),
        (invert, reference, [("chi", "chi")]),
        (remove, outputnode, [("local_field", "local_field")]),
        (reference, outputnode, [("chi", "chi"),
                                 ("mask", "chi_mask")]),
    ])  # fmt: skip

    total_field = fit
    if options.method("unwrap") == "laplacian-per-echo":  # the fit then gives only the weights and the mask
        total_field = resources.node(interfaces.LaplacianUnwrap(), "unwrap", "field")
        steps.insert(1, total_field)
        link(workflow, inputnode, total_field, ["phase", "echo_times", "mask"])
    workflow.connect([
        (total_field, remove, [("field", "field")]),
        (total_field, outputnode, [("field", "total_field")]),
    ])  # fmt: skip

    for node in (remove, invert):
        accepted = node.inputs.copyable_trait_names()
        if "field_sd" in accepted:
            workflow.connect(fit, "field_sd", node, "field_sd")
        link(workflow, inputnode, node, [field for field in ("magnitude", "b0_direction") if field in accepted])

    workflow.connect(gather_records(workflow, steps), "out", outputnode, "records")
    return workflow
