"""Workflows for reconstruction, R2* and QSM. They know nothing of BIDS, and fit inside any other workflow."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from .. import interfaces as stages
from ..options import REFERENCES, Options
from ._memory import Size
from ._nodes import gather, given, link, ports, stage

_MASKS: dict[str | Path, Any] = {"brain": stages.BrainMask, "threshold": stages.ThresholdMask}
_BACKGROUNDS = {"lbv": stages.LBV, "vsharp": stages.VSHARP, "pdf": stages.PDF}
_INVERSIONS = {"tv": stages.TVInversion, "medi": stages.MEDI, "tkd": stages.TKD}


def mask_interface(choice: str | Path) -> Any:
    """Return the interface for ``brain``, ``threshold`` or a mask's file."""
    return _MASKS[choice]() if choice in _MASKS else stages.ResampleMask(mask=Path(choice).absolute())


def recon_interface(options: Options) -> Any:
    if options.recon == "lsq":
        return stages.LSQRecon()
    if options.recon == "l1":
        return stages.L1Recon(**given(kappa=options.kappa, xi=options.xi))
    return (
        stages.JointRecon(smoothness=options.smoothness)
        if options.recon == "joint"
        else stages.AMPPE(prior=options.prior)
    )


def init_recon_wf(options: Options | None = None, *, name: str = "recon_wf", _size: Size | None = None) -> Workflow:
    """Reconstruct a raw file by ``options.recon`` (AMP-PE by default).

    Inputs: ``raw_file``.

    Outputs: ``magnitude``, ``phase``, ``echo_times``, ``frequency``; ``s0`` and ``r2star`` (from AMP-PE and L1);
    ``kspace``, ``coil_maps``, ``convergence`` and ``records``.
    """
    options, size, workflow = options or Options(), _size or Size(), Workflow(name)
    inputs = ports("inputnode", "raw_file")
    outputs = ports("outputnode", "magnitude phase echo_times frequency s0 r2star kspace coil_maps convergence records")
    times = list(options.echo_times) if options.echo_times else None
    reader = stages.ReadKSpace(
        **given(echo_times=times, field_strength=options.field_strength, virtual_coils=options.virtual_coils)
    )
    read = stage(reader, "read", size.memory_gb("kspace"), options.omp_nthreads)
    coils = stage(stages.ESPIRiT(), "coils", size.memory_gb("coil maps"), options.omp_nthreads)
    recon = phase = stage(
        recon_interface(options), "recon", size.memory_gb(options.recon or "amp-pe"), options.omp_nthreads
    )
    link(workflow, inputs, read, "raw_file")
    link(workflow, read, coils, "kspace")
    link(workflow, read, recon, "kspace")
    link(workflow, coils, recon, "coil_maps")
    if options.flip_phase:
        phase = stage(stages.FlipPhase(), "flip", size.memory_gb("images"))
        link(workflow, recon, phase, "phase")
    link(workflow, read, outputs, "kspace echo_times frequency")
    link(workflow, coils, outputs, "coil_maps")
    link(workflow, recon, outputs, "magnitude s0 r2star convergence")
    link(workflow, phase, outputs, "phase")
    ran = dict.fromkeys((read, coils, recon, phase))
    link(workflow, gather(workflow, "records", [(node, "record") for node in ran]), outputs, "out:records")
    return workflow


def init_r2star_wf(options: Options | None = None, *, name: str = "r2star_wf", _size: Size | None = None) -> Workflow:
    """Fit the decay.

    Inputs: ``magnitude``, ``echo_times``; and ``s0`` and ``r2star``, if a reconstruction brought its own.

    Outputs: ``s0``, ``r2star``, ``t2star``, ``fit_error`` and ``records``.
    """
    workflow = Workflow(name)
    fit = stage(stages.FitDecay(), "fit", (_size or Size()).memory_gb("decay"), (options or Options()).omp_nthreads)
    outputs = ports("outputnode", "s0 r2star t2star fit_error records")
    link(workflow, ports("inputnode", "magnitude echo_times s0 r2star"), fit, "magnitude echo_times s0 r2star")
    link(workflow, fit, outputs, "s0 r2star t2star fit_error")
    link(workflow, gather(workflow, "records", [(fit, "record")]), outputs, "out:records")
    return workflow


def init_qsm_wf(
    options: Options | None = None,
    *,
    background: Any = None,
    inversion: Any = None,
    name: str = "qsm_wf",
    _size: Size | None = None,
) -> Workflow:
    """Go from phase to susceptibility.

    ``background`` and ``inversion`` take an interface in place of the one that ``options`` names. The first needs
    the inputs ``field`` and ``mask`` and the outputs ``local_field`` and ``mask``; the second needs ``local_field``,
    ``mask`` and ``frequency``, and gives ``chi``. Either gets ``field_sd`` and ``magnitude`` if it has such inputs.

    Inputs: ``magnitude``, ``phase``, ``echo_times``, ``frequency``, ``mask``; and ``r2star``, for the CSF reference
    and the check of the sign.

    Outputs: ``total_field``, ``local_field``, ``chi``, ``chi_mask`` and ``records``.
    """
    options, size, workflow = options or Options(), _size or Size(), Workflow(name)
    inputs = ports("inputnode", "magnitude phase echo_times frequency mask r2star")
    outputs = ports("outputnode", "total_field local_field chi chi_mask records")
    threads, unwrap = options.omp_nthreads, options.method("unwrap")
    fit = total = field_node(options, size)
    remove = stage(
        background or _BACKGROUNDS[options.method("background")](), "background", size.memory_gb("background"), threads
    )
    invert = stage(
        inversion or _INVERSIONS[options.method("inversion")](), "inversion", size.memory_gb("inversion"), threads
    )
    choice = {"method" if options.reference in REFERENCES else "region": str(options.reference)}
    reference = stage(stages.Reference(**choice), "reference", size.memory_gb("maps"), threads)

    link(workflow, inputs, fit, "magnitude phase echo_times mask")
    if unwrap == "laplacian-per-echo":  # the fit then gives only the weights and the mask
        total = stage(stages.LaplacianUnwrap(), "unwrap", size.memory_gb("field"), threads)
        link(workflow, inputs, total, "phase echo_times mask")
    link(workflow, total, remove, "field" if total is fit else "echo_fields:field")
    link(workflow, fit, remove, "mask")
    link(workflow, remove, invert, "local_field mask")
    link(workflow, inputs, invert, "frequency")
    for node in (remove, invert):
        for source, field in ((fit, "field_sd"), (inputs, "magnitude")):
            if field in node.inputs.copyable_trait_names():
                link(workflow, source, node, field)
    link(workflow, invert, reference, "chi")
    link(workflow, remove, reference, "mask")
    link(workflow, inputs, reference, "mask:tissue_mask r2star")
    link(workflow, total, outputs, "field:total_field")
    link(workflow, remove, outputs, "local_field")
    link(workflow, reference, outputs, "chi mask:chi_mask")
    ran = [node for node in dict.fromkeys((fit, total, remove, invert, reference)) if hasattr(node.outputs, "record")]
    link(workflow, gather(workflow, "records", [(node, "record") for node in ran]), outputs, "out:records")
    return workflow


def field_node(options: Options, size: Size) -> Any:
    unwrap = "laplacian" if options.method("unwrap") == "laplacian" else "path"
    return stage(stages.TotalField(unwrap=unwrap), "field", size.memory_gb("field"), options.omp_nthreads)
