"""From a command's INPUT to scans in a BIDS dataset."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from .. import InputError
from .._derivatives import check_output
from ..bids import Scan, Selection, is_dataset, label, search_dataset, stem
from ..io import real_path
from ._candidates import Found, Hints, Survey
from ._survey import nothing_found, survey
from ._writing import add_scans, assign_names

# The folders of OUTPUT in which r2qsm replaces files.
_WRITTEN_FOLDERS = ("sub-", "dicom", "logs")


@dataclass(frozen=True)
class Input:
    """The scans to process, and what could not become one.

    Attributes:
        dicom: a source file of each scan, by the scan's name.
        origins: for a scan that was converted, the user's own file or archive, by the scan's name.
        private_path: the input's path, if it is not BIDS. People name such folders and files after their patients.
    """

    scans: list[Scan]
    problems: list[InputError] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dicom: dict[str, Path] = field(default_factory=dict)
    origins: dict[str, Path] = field(default_factory=dict)
    private_path: str = ""

    def naming_origin(self, scan: Scan, message: str) -> str:
        """Reword a message about a scan's converted copy, so that it names the user's own file."""
        for copy in scan.files:
            if scan.name in self.origins and message.startswith(f"{copy}:"):
                return f"{self.origins[scan.name]} (read as {copy.name}){message.removeprefix(str(copy))}"
        return message


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a run asks of its input.

    Attributes:
        too_large: returns an error for a scan that cannot fit in memory, which is then not copied.
        dry_run: whether to name the scans without writing them.
    """

    source: Path
    output: Path
    selection: Selection
    hints: Hints
    too_large: Callable[[Scan], InputError | None]
    dry_run: bool = False


def gather_input(request: Request, scratch: Path) -> Input:
    """Find the scans. Those that are not in BIDS are converted to ``sourcedata/bids`` in the output."""
    source = request.source
    output = request.output
    selection = request.selection
    hints = request.hints
    _check_apart(source, output)
    check_output(output)

    is_bids = is_dataset(source)
    search = search_dataset(source, selection) if is_bids else None
    if search and search.scans:
        if hints.series:
            raise InputError("is a BIDS dataset, and --series is for DICOM; use --bids-filter-file", file=source)
        selection.check_all_found(search.scans, source)
        found = Input(search.scans, skipped=search.skipped)
    else:
        # A dataset without gradient-echo images may still hold their DICOM files.
        surveyed = Survey() if is_bids and selection.filters else survey(source, scratch, hints, dicom_only=is_bids)
        if surveyed.empty and search:
            selection.check_all_found([], source)
            raise _no_scan_in_dataset(source, selection, search.skipped)
        if surveyed.empty:
            raise nothing_found(source, surveyed.skipped)
        _refuse_too_large(request, surveyed)
        found = _convert(source, output, surveyed, selection, request.dry_run)

    if not found.scans and not found.problems:
        raise _no_scan_in_dataset(source, selection, [])
    for flag, value in (("--sequence", hints.sequence), ("--reversed-axes", hints.reversed_axes)):
        if value and found.scans and not any(scan.raw for scan in found.scans):
            raise InputError(f"holds images, and {flag} is for raw data", file=source)
    return found


def _no_scan_in_dataset(source: Path, selection: Selection, skipped: list[str]) -> InputError:
    selected = " that the filters select" if selection.filters else ""
    example = f" (skipped {skipped[0]})" if skipped else ""
    return InputError(
        f"holds no multi-echo gradient-echo scan{selected}{example}; they are named "
        "sub-*/[ses-*/]anat/*_{MEGRE,T2starw,GRE,MPM}.nii[.gz], with k-space likewise under sourcedata",
        file=source,
    )


def _check_apart(source: Path, output: Path) -> None:
    if not real_path(source).is_relative_to(real_path(output)):
        return
    steps_down = real_path(source).relative_to(real_path(output)).parts
    if not steps_down or steps_down[0].startswith(_WRITTEN_FOLDERS):
        raise InputError(
            "r2qsm would write into INPUT, and inputs are never changed; choose another OUTPUT", file=output
        )


def _refuse_too_large(request: Request, surveyed: Survey) -> None:
    """Take out the scans that cannot fit in memory, before any of their files is copied."""
    for scan in [scan for scan in surveyed.scans if scan.images]:
        if error := request.too_large(_in_place(request.source, scan)):
            surveyed.scans.remove(scan)
            surveyed.problems.append(error.about(scan.dicom or scan.converted_from or error.file))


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
    origins = {} if dry_run else {stem(scan.entities): _origin(source, scan) for scan in found.scans}
    return Input(scans, found.problems, found.skipped, found.warnings, dicom, origins, private_path=str(source))


def _origin(source: Path, found: Found) -> Path:
    """Return one of a scan's files, or the archive that it was unpacked from."""
    file = found.dicom or found.converted_from or found.raw or found.images[0].path
    return file if file.is_relative_to(source) else source


def _in_place(source: Path, found: Found) -> Scan:
    """Return a scan whose files have not been written into a dataset."""
    return Scan(source, found.entities, tuple(found.images), found.raw, found.metadata)
