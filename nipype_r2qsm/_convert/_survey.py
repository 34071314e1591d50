"""Finding the scans in DICOM or PAR/REC, in NIfTI files outside BIDS, or in raw files."""

from __future__ import annotations

from pathlib import Path

from .. import InputError
from ..io import (
    RAW_EXTENSIONS,
    find_sequence,
    is_archive,
    is_dead_link,
    is_par_file,
    main_raw_file,
    missing_content,
    open_raw,
    read_sidecar,
    unpack,
    walk,
)
from ._candidates import Found, Hints, Survey, content_digest
from ._file_names import labels_in_path
from ._survey_dicom import survey_dicom
from ._survey_nifti import survey_nifti
from ._survey_par import survey_par

# A raw file is known by its size and this many of its first bytes.
_RAW_HEAD_BYTES = 2**24


def survey(source: Path, scratch: Path, hints: Hints, dicom_only: bool = False) -> Survey:
    """Find the scans in a folder, an archive or a raw file. Their files may lie in ``scratch``, which must last."""
    if is_dead_link(source):
        raise InputError("is a link that leads nowhere; in a DataLad dataset, fetch it with `datalad get`", file=source)
    if not source.exists():
        raise InputError("no such file or folder", file=source)

    result = Survey()
    if is_archive(source):
        unpacked = scratch / "unpacked"
        unpacked.mkdir()
        unpack(source, unpacked)
        _survey_folder(unpacked, scratch, hints, dicom_only, result)
        result.problems = [_in_archive(problem, unpacked, source) for problem in result.problems]
        for lines in (result.warnings, result.skipped):
            lines[:] = [line.replace(str(unpacked), str(source)) for line in lines]
    elif source.is_dir():
        _survey_folder(source, scratch, hints, dicom_only, result)
    elif is_par_file(source):
        survey_par(source.parent, [source], scratch, hints, result)
    elif raw_file := main_raw_file(source):
        _add_raw(raw_file, {}, hints, result)
    else:
        raise InputError(
            f"is not a raw file ({', '.join(RAW_EXTENSIONS)}) or an archive; for DICOM or NIfTI, give the folder",
            file=source,
        )

    for wanted in hints.series or ():
        if wanted not in result.series_numbers:
            raise InputError(f"has no series {wanted} for --series; --dry-run without it lists them", file=source)
    return result


def _in_archive(problem: InputError, unpacked: Path, archive: Path) -> InputError:
    file = Path(str(problem.file))
    return problem.about(archive / file.relative_to(unpacked)) if file.is_relative_to(unpacked) else problem


def nothing_found(source: Path, skipped: list[str]) -> InputError:
    message = f"{source}: holds no gradient-echo scan as BIDS, DICOM, dcm2niix output or raw data"
    if skipped:
        more = f"; and {len(skipped) - 3} more" if len(skipped) > 3 else ""
        message += f" (skipped {'; '.join(skipped[:3])}{more})"
    if any(line.startswith("series ") for line in skipped):
        message += "; --series N takes a series as it is"
    return InputError(message)


def _survey_folder(root: Path, scratch: Path, hints: Hints, dicom_only: bool, result: Survey) -> None:
    """Take the first kind of input that the folder holds: DICOM, NIfTI, PAR/REC or raw data."""
    files = list(walk(root))
    images = [path for path in files if path.name.endswith((".nii", ".nii.gz"))]
    raw_files = [path for path in files if path.suffix.lower() in RAW_EXTENSIONS]
    par_files = list(filter(is_par_file, files))
    # A REC file holds bare pixels, which can begin as DICOM without a preamble does.
    may_be_dicom = [path for path in files if path.suffix.lower() != ".rec" or not par_files]

    survey_dicom(root, may_be_dicom, scratch, hints, result)
    if dicom_only:
        return
    if result.empty:
        survey_nifti(root, images, hints, result)
    elif images:
        result.skipped.append(f"{images[0]}: {len(images)} NIfTI file(s) beside DICOM, which is read in their place")

    if result.empty:
        survey_par(root, par_files, scratch, hints, result)
    elif par_files:
        result.skipped.append(f"{par_files[0]}: {len(par_files)} PAR file(s) beside other images; give them apart")

    if result.empty:
        for path in raw_files:
            _add_raw(path, labels_in_path(path, root), hints, result)
    elif raw_files:
        result.skipped.append(f"{raw_files[0]}: {len(raw_files)} raw file(s) beside images; give each by itself")

    dead_links = list(filter(is_dead_link, files))
    if result.empty and dead_links:
        result.problems.append(missing_content(dead_links[0]))


def _add_raw(path: Path, labels: dict[str, str], hints: Hints, result: Survey) -> None:
    try:
        metadata = read_sidecar(path)
        sequence = find_sequence(path, hints.sequence)
        open_raw(path, hints, metadata)
    except InputError as error:
        result.problems.append(error)
        return
    identity = content_digest(path, _RAW_HEAD_BYTES)
    scan = Found(path.name, identity, patient=identity, labels=labels, raw=path, metadata=metadata, sequence=sequence)
    result.scans.append(scan)
