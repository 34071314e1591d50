"""The factories for one scan, one subject and a dataset, which write BIDS derivatives."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path

from nipype.interfaces.base import Interface
from nipype.pipeline.engine import Workflow

from .. import InputError
from ..bids import Scan
from ..io import NotAScan
from ..options import Options
from ._methods import OwnStages
from ._plan import plan_scan
from ._scan import build_scan_wf, workflow_name

LOG = logging.getLogger(__name__)


def init_scan_wf(
    scan: Scan,
    output_dir: Path | str,
    options: Options | None = None,
    *,
    mask: Interface | None = None,
    background: Interface | None = None,
    inversion: Interface | None = None,
    name: str | None = None,
) -> Workflow:
    """Make and publish one scan's maps, and its subject's report. Bad headers raise ``InputError`` here.

    Args:
        scan: from ``bids.find_scans``.
        output_dir: the derivatives dataset.
        options: those of the command.
        mask: an interface in place of the mask in ``options``, with the input ``magnitude`` and the output ``mask``.
            It also gets ``phase`` and ``echo_times`` if it has such inputs.
        background, inversion: interfaces in place of those methods, as in ``init_qsm_wf``.
        name: of the workflow; by default from the scan's.

    Returns:
        A workflow with the outputs ``summary`` and ``report``. Where the scan allows them it also has ``magnitude``,
        ``mask``, ``s0``, ``r2star``, ``t2star``, ``fit_error``, ``total_field``, ``local_field``, ``chi``,
        ``chi_mask``, ``reference_mask``, ``r2star_sd``, ``swi``, ``min_ip``, ``chi_para`` and ``chi_dia``.
    """
    options = options or Options()
    if options.series:
        warnings.warn("series has no effect on a scan of a BIDS dataset: it is for ConvertToBIDS", stacklevel=2)
    if options.sequence and not scan.raw:
        warnings.warn(f"sequence has no effect on {scan.name}, which holds images: it is for raw data", stacklevel=2)
    return build_scan_wf(plan_scan(scan, options), Path(output_dir), name, OwnStages(mask, background, inversion))


def init_subject_wf(
    scans: Sequence[Scan],
    output_dir: Path | str,
    options: Options | None = None,
    *,
    mask: Interface | None = None,
    background: Interface | None = None,
    inversion: Interface | None = None,
    name: str | None = None,
) -> Workflow:
    """Make and publish the maps of one subject's scans. Beside others, a scan that holds no map is skipped.

    Args:
        scans: of one subject, from ``bids.find_scans``.
        output_dir, options, mask, background, inversion: as in ``init_scan_wf``.
        name: of the workflow; by default from the subject's.

    Returns:
        A workflow that holds a scan workflow for each scan.
    """
    if len({scan.subject for scan in scans}) != 1:
        raise InputError("init_subject_wf takes the scans of exactly one subject")
    workflow = Workflow(name or workflow_name(f"subject_{scans[0].subject}"))
    for scan in scans:
        try:
            scan_wf = init_scan_wf(scan, output_dir, options, mask=mask, background=background, inversion=inversion)
        except NotAScan as error:
            if len(scans) == 1:
                raise
            LOG.info("Skipped %s", error)
        else:
            workflow.add_nodes([scan_wf])
    return workflow


def init_dataset_wf(
    scans: Sequence[Scan],
    output_dir: Path | str,
    options: Options | None = None,
    *,
    mask: Interface | None = None,
    background: Interface | None = None,
    inversion: Interface | None = None,
    name: str = "r2qsm_wf",
) -> Workflow:
    """Make and publish the maps of any number of subjects.

    Args:
        scans: from ``bids.find_scans``.
        output_dir, options, mask, background, inversion: as in ``init_scan_wf``.
        name: of the workflow.

    Returns:
        A workflow that holds a subject workflow for each subject.
    """
    scans_by_subject: dict[str, list[Scan]] = {}
    for scan in sorted(scans, key=lambda scan: scan.subject):
        scans_by_subject.setdefault(scan.subject, []).append(scan)

    workflow = Workflow(name)
    for own in scans_by_subject.values():
        subject_wf = init_subject_wf(own, output_dir, options, mask=mask, background=background, inversion=inversion)
        workflow.add_nodes([subject_wf])
    return workflow
