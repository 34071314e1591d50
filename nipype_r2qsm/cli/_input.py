"""From a command's INPUT to scans in a BIDS dataset."""

from __future__ import annotations

import argparse
from dataclasses import dataclass, field, replace
from pathlib import Path

from .. import InputError
from ..bids import (
    Found,
    Hints,
    Scan,
    Selection,
    Survey,
    add_scans,
    assign_names,
    check_output,
    is_dataset,
    label,
    nothing_found,
    read_filters,
    search_dataset,
    stem,
    survey,
)
from ..io import real_path
from ..options import Options
from ..workflows import plan_scan

# The folders of OUTPUT in which r2qsm replaces files.
_WRITTEN_FOLDERS = ("sub-", "dicom", "logs")


@dataclass(frozen=True)
class Input:
    """The scans to process, and what could not become one.

    Attributes:
        dicom: a source file of each scan, by the scan's name.
        private_path: the input's path, if it is not BIDS. People name such folders and files after their patients.
    """

    scans: list[Scan]
    problems: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dicom: dict[str, Path] = field(default_factory=dict)
    private_path: str = ""


def gather_input(arguments: argparse.Namespace, options: Options, memory_gb: float, scratch: Path) -> Input:
    source = arguments.input.absolute()
    output = arguments.output.absolute()
    filters = read_filters(arguments.bids_filter_file) if arguments.bids_filter_file else None
    selection = Selection.of(arguments.participant_label, arguments.session_label, filters)
    hints = Hints(
        echo_times=options.echo_times,
        field_strength=options.field_strength,
        sequence=options.sequence,
        series=options.series,
        memory_gb=memory_gb,
    )
    _check_apart(source, output)
    check_output(output)

    is_bids = is_dataset(source)
    search = search_dataset(source, selection) if is_bids else None
    if search and search.scans:
        if options.series:
            raise InputError(f"{source}: is a BIDS dataset, and --series is for DICOM; use --bids-filter-file")
        selection.check_all_found(search.scans, source)
        found = Input(search.scans, skipped=search.skipped)
    else:
        # A dataset without gradient-echo images may still hold their DICOM files.
        surveyed = Survey() if is_bids and filters else survey(source, scratch, hints, dicom_only=is_bids)
        if surveyed.empty and search:
            selection.check_all_found([], source)
            raise _no_scan_in_dataset(source, selection, search.skipped)
        if surveyed.empty:
            raise nothing_found(source, surveyed.skipped)
        _refuse_too_large(source, surveyed, options, memory_gb)
        found = _convert(source, output, surveyed, selection, arguments.dry_run)

    if not found.scans and not found.problems:
        raise _no_scan_in_dataset(source, selection, [])
    if options.sequence and found.scans and not any(scan.raw for scan in found.scans):
        raise InputError(f"{source}: holds images, and --sequence is for raw data")
    if arguments.export_dicom and found.scans and not found.dicom:
        raise InputError(f"{source}: --export-dicom needs DICOM input, whose study the maps are added to")
    return found


def _no_scan_in_dataset(source: Path, selection: Selection, skipped: list[str]) -> InputError:
    selected = " that the filters select" if selection.filters else ""
    example = f" (skipped {skipped[0]})" if skipped else ""
    return InputError(
        f"{source}: holds no multi-echo gradient-echo scan{selected}{example}; they are named "
        "sub-*/[ses-*/]anat/*_{MEGRE,T2starw,GRE,MPM}.nii[.gz], with k-space likewise under sourcedata"
    )


def _check_apart(source: Path, output: Path) -> None:
    if not real_path(source).is_relative_to(real_path(output)):
        return
    steps_down = real_path(source).relative_to(real_path(output)).parts
    if not steps_down or steps_down[0].startswith(_WRITTEN_FOLDERS):
        raise InputError(f"{output}: r2qsm would write into INPUT, and inputs are never changed; choose another OUTPUT")


def _refuse_too_large(source: Path, surveyed: Survey, options: Options, memory_gb: float) -> None:
    """Take out the scans that cannot fit in memory, before any of their files is copied."""
    without_user_files = replace(options, mask="brain", reference="brain", labels=None, register_labels=False, r2=None)
    for scan in [scan for scan in surveyed.scans if scan.images]:
        try:
            plan = plan_scan(_in_place(source, scan), without_user_files)
        except InputError:  # it is reported when the scan is planned in earnest
            continue
        try:
            plan.check_memory(memory_gb)
        except InputError as error:
            surveyed.scans.remove(scan)
            surveyed.problems.append(str(error).replace(str(plan.source), str(scan.dicom or plan.source)))


def _convert(source: Path, output: Path, found: Survey, selection: Selection, dry_run: bool) -> Input:
    dataset = output / "sourcedata" / "bids"

    # With one study there is nothing to select, so a label names it.
    subject = session = ""
    if len({(scan.patient, scan.study, *scan.labels.values()) for scan in found.scans}) == 1:
        if len(selection.subjects) == 1 and "sub" not in found.scans[0].labels:
            subject = label(selection.subjects[0])
            selection = replace(selection, subjects=())
        if len(selection.sessions) == 1 and "ses" not in found.scans[0].labels:
            session = label(selection.sessions[0])
            selection = replace(selection, sessions=())

    scans = []
    if dry_run:
        assign_names(found.scans, dataset, subject, session)
        scans = [_in_place(source, scan) for scan in found.scans if selection.admits(scan.entities)]
    elif found.scans:
        add_scans(found.scans, dataset, subject, session, own=True)
        converted = {(stem(scan.entities), bool(scan.raw)) for scan in found.scans}
        selected = search_dataset(dataset, selection).scans
        selection.check_all_found(selected, dataset)
        scans = [scan for scan in selected if (scan.name, bool(scan.raw)) in converted]

    dicom = {stem(scan.entities): scan.dicom for scan in found.scans if scan.dicom}
    return Input(scans, found.problems, found.skipped, found.warnings, dicom, private_path=str(source))


def _in_place(source: Path, found: Found) -> Scan:
    """Return a scan whose files have not been written into a dataset."""
    return Scan(source, found.entities, tuple(found.images), found.raw, found.metadata)
