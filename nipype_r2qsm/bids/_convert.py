"""Making a BIDS dataset of DICOM, of dcm2niix's output, or of raw files."""

from __future__ import annotations

import gzip
import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, groupby
from pathlib import Path
from typing import Any

import numpy as np

from .. import InputError
from ..io._archive import is_archive, unpack
from ..io._dicom import convert_series, find_series, walk
from ..io._files import replacing
from ..io._images import ImageFile, Images
from ..io._nifti import open_nifti
from ..io._raw import RAW_EXTENSIONS, open_raw
from ..io._text import numbers, read_json, write_json
from ._dataset import describe_raw, locked
from ._scan import folder, parse_name, stem
from ._sort import Stack, read_stacks, sort_scans

# Only these pass into sidecars: the others can hold names, dates and serial numbers.
_KEPT = [
    "Modality",
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "ImagingFrequency",
    "MRAcquisitionType",
    "ScanningSequence",
    "SequenceVariant",
    "ImageType",
    "SeriesNumber",
    "EchoTime",
    "RepetitionTime",
    "FlipAngle",
    "SliceThickness",
    "SpacingBetweenSlices",
    "PixelBandwidth",
    "PhaseEncodingDirection",
    "ReceiveCoilName",
    "NonlinearGradientCorrection",
    "Units",
    "VoxelSize",
    "AcquisitionVoxelSize",
    "Affine",
    "EchoTimes",
]


@dataclass
class Found:
    """A scan outside BIDS. ``identity`` is a one-way hash, by which a dataset recognises a scan that it holds."""

    title: str
    identity: str
    patient: Any
    study: Any
    images: list[ImageFile] = field(default_factory=list)
    raw: Path | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    dicom: Path | None = None
    entities: dict[str, str] = field(default_factory=dict)
    status: str = "new"


@dataclass
class Survey:
    """What an input holds. Each of ``problems`` is a scan that cannot be used."""

    scans: list[Found] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _content(paths: Iterable[Path], limit: int = -1) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(file.read(limit) + str(path.stat().st_size).encode())
    return digest.hexdigest()[:20]


def survey(source: Path, scratch: Path, echo_times: Sequence[float] | None = None) -> Survey:
    """Find the scans in a folder, an archive or a raw file. Their files may lie in ``scratch``, which must last."""
    if not source.exists() and not source.is_symlink():
        raise InputError(f"{source}: no such file or folder")
    result, root = Survey(), source
    if is_archive(source):
        (root := scratch / "unpacked").mkdir()
        unpack(source, root)
    elif not source.is_dir() and source.suffix.lower() not in (*RAW_EXTENSIONS, ".hdr"):
        raise InputError(
            f"{source}: is not a raw file ({', '.join(RAW_EXTENSIONS)}) or an archive; for DICOM or NIfTI, "
            "give the folder"
        )
    if root.is_dir():
        files = list(walk(root))
        _survey_dicom(root, scratch, result)
        if not result.scans and not result.problems:
            _survey_nifti([path for path in files if path.name.endswith((".nii", ".nii.gz"))], result)
    else:
        files = [source.with_suffix(".cfl") if source.suffix == ".hdr" else source]
    if not result.scans and not result.problems:
        for path in (path for path in files if path.suffix.lower() in RAW_EXTENSIONS):
            try:
                metadata = read_json(path.with_suffix(".json")) if path.with_suffix(".json").exists() else {}
                open_raw(path, echo_times, metadata=metadata)
                identity = _content([path], 2**24)
                result.scans.append(Found(path.name, identity, identity, "", raw=path, metadata=metadata))
            except InputError as error:
                result.problems.append(str(error))
    if root != source:
        result.problems = [problem.replace(str(root), str(source)) for problem in result.problems]
    if not result.scans and not result.problems:
        skipped = f" (skipped {'; '.join(result.skipped[:3])})" if result.skipped else ""
        raise InputError(f"{source}: holds no gradient-echo scan as BIDS, DICOM, dcm2niix output or raw data{skipped}")
    return result


def _survey_dicom(root: Path, scratch: Path, result: Survey) -> None:
    every, broken = find_series(root)
    result.problems += broken
    for (patient, study), members in groupby(enumerate(every), lambda pair: (pair[1].patient, pair[1].study)):
        stacks, sources, lost = [], {}, {}
        for index, series in members:
            title = f"series {series.number}" + (f" ({series.description})" if series.description else "")
            if series.unwanted:
                result.skipped.append(f"{title}: {series.unwanted}")
                continue
            try:
                if series.problem:
                    raise InputError(series.problem)
                images = convert_series(series, scratch / f"series-{index}")
                found, skipped = read_stacks(images, series.uid, title)
            except InputError as error:
                lost[series.number] = str(error)
                continue
            stacks += found
            sources[series.uid] = series
            result.skipped += skipped
        scans, skipped = sort_scans(stacks)
        result.skipped += skipped
        result.problems += lost.values()
        for scan in scans:
            first = sources[min(scan, key=lambda stack: stack.part != "mag").series]
            # A broken series next to a scan that lacks a part is that part, and R2* alone must not pass for the whole.
            if len({stack.part for stack in scan}) == 1 and any(abs(number - first.number) <= 1 for number in lost):
                continue
            _add(
                result,
                scan,
                Found(scan[0].name, _digest(patient, first.uid), patient, study, dicom=first.files[0]),
                first.files[0].parent,
            )


def _survey_nifti(paths: list[Path], result: Survey) -> None:
    for parent, members in groupby(paths, lambda path: path.parent):
        try:
            stacks, skipped = read_stacks(members)
        except InputError as error:
            result.problems.append(str(error))
            continue
        stacks.sort(key=lambda stack: numbers(stack.metadata, "SeriesNumber", stack.files[0].path))
        result.skipped += skipped
        patients = {str(stack.metadata.get("PatientID", "")): None for stack in stacks}
        for patient in patients:
            scans, skipped = sort_scans(
                [stack for stack in stacks if str(stack.metadata.get("PatientID", "")) == patient]
            )
            result.skipped += skipped
            for scan in scans:
                _add(result, scan, Found(scan[0].name, _content([scan[0].files[0].path]), patient or parent, ""), None)


def _add(result: Survey, stacks: list[Stack], found: Found, place: Path | None) -> None:
    found.images = [file for stack in stacks for file in stack.files]
    try:
        Images(found.images)
        result.scans.append(found)
    except InputError as error:
        # The converted files are gone by the time a user reads this, so the series is named in their place.
        cause = re.sub(r"\bseries\w*\.nii", "another of its images", str(error).partition(".nii: ")[2])
        result.problems.append(f"{place}: {found.title}: {cause}" if place else str(error))


def assign_names(scans: list[Found], dataset: Path, participant: str = "", session: str = "") -> None:
    """Give each scan entities that are free in ``dataset``, or those under which the dataset holds it already."""
    held, taken = {}, set()
    for path in _dataset_files(dataset):
        entities = {key: value for key, value in parse_name(path.name)[0].items() if key not in ("echo", "part")}
        taken.add(stem(entities))
        if path.suffix == ".json" and (identity := read_json(path).get("SourceDigest")):
            held[identity] = entities
    subjects = {path.name[4:] for base in (dataset, dataset / "sourcedata") for path in base.glob("sub-*")}
    patients = list(dict.fromkeys(scan.patient for scan in scans))
    if participant and len(patients) > 1 and not all(scan.raw for scan in scans):
        raise InputError(f"the input holds {len(patients)} patients, so they cannot all be sub-{participant}")
    for patient in patients:
        own = [scan for scan in scans if scan.patient == patient]
        known = [held[scan.identity]["sub"] for scan in own if scan.identity in held]
        subject = participant or (known or [next(name for n in count(1) if (name := f"{n:02d}") not in subjects)])[0]
        subjects.add(subject)
        studies = list(dict.fromkeys(scan.study for scan in own))
        for scan in own:
            if scan.identity in held:
                scan.entities, scan.status = held[scan.identity], "already there"
                continue
            entities = {"sub": subject}
            if session or len(studies) > 1:
                entities["ses"] = session or f"{studies.index(scan.study) + 1:02d}"
            several = sum(other.study == scan.study for other in own) > 1
            runs = (entities | {"run": str(n)} if n > 1 or several else entities for n in count(1))
            scan.entities = next(run for run in runs if stem(run) not in taken)
            taken.add(stem(scan.entities))


def _dataset_files(dataset: Path) -> Iterator[Path]:
    for base in (dataset, dataset / "sourcedata"):
        for pattern in ("sub-*/anat", "sub-*/ses-*/anat"):
            yield from sorted(base.glob(f"{pattern}/sub-*_MEGRE.*"))


def add_scans(scans: list[Found], dataset: Path, participant: str = "", session: str = "", own: bool = False) -> None:
    """Write scans into a dataset, and overwrite nothing.

    With ``own`` the dataset is r2qsm's copy of its input: raw files are linked, and a scan whose content has changed
    is written again.
    """
    with locked(dataset, "convert"):
        assign_names(scans, dataset, participant, session)
        describe_raw(dataset, "Multi-echo gradient-echo scans")
        for scan in scans:
            for target, source, sidecar in _targets(scan, dataset):
                # The sidecar comes first and names the scan, so that a conversion that was killed is completed.
                described = target.with_name(target.name.partition(".")[0] + ".json")
                changed = own and described.exists() and read_json(described) != sidecar
                if changed:
                    target.unlink(missing_ok=True)
                if changed or not described.exists():
                    write_json(described, sidecar)
                if not target.exists():
                    _write(source, target, link=own and scan.raw is not None)


def _targets(scan: Found, dataset: Path) -> Iterator[tuple[Path, Path, dict[str, Any]]]:
    if scan.raw:
        sidecar = _sidecar(scan.metadata, scan)
        base = dataset / "sourcedata" / folder(scan.entities, "anat") / f"{stem(scan.entities)}_MEGRE"
        for source in (scan.raw.with_suffix(".hdr"), scan.raw) if scan.raw.suffix == ".cfl" else (scan.raw,):
            yield base.with_suffix(source.suffix.lower()), source, sidecar
        return
    for part, files in groupby(sorted(scan.images, key=lambda file: file.part), lambda file: file.part):
        ordered = sorted(files, key=lambda file: numbers(file.metadata, "EchoTime", file.path))
        for echo, file in enumerate(ordered, 1):
            sidecar = _sidecar(dict(file.metadata), scan) | {"ContentDigest": _content([file.path])}
            sidecar |= {"Units": sidecar.get("Units", "arbitrary")} if part == "phase" else {}
            name = stem(scan.entities | {"echo": str(echo), "part": part}) + "_MEGRE.nii.gz"
            yield dataset / folder(scan.entities, "anat") / name, file.path, sidecar


def _sidecar(metadata: dict[str, Any], scan: Found) -> dict[str, Any]:
    sidecar = {key: metadata[key] for key in _KEPT if key in metadata} | {"SourceDigest": scan.identity}
    for key in (
        "EchoTime",
        "RepetitionTime",
        "FlipAngle",
        "MagneticFieldStrength",
        "ImagingFrequency",
        "SliceThickness",
    ):
        if isinstance(sidecar.get(key), str):
            sidecar[key] = next(iter(numbers(sidecar, key, scan.title)), None)
    if scan.images and (description := re.search(r"\((.*)\)$", scan.title)):
        sidecar["SeriesDescription"] = description[1]
    return sidecar


def _write(source: Path, target: Path, link: bool) -> None:
    with replacing(target) as partial:
        if link:
            os.symlink(source.resolve(), partial)
        elif not target.name.endswith(".nii.gz"):
            shutil.copyfile(source, partial)
        else:
            image = open_nifti(source)[0]
            header = image.header.copy()
            # dcm2niix leaves the time of day, and sometimes a comment, in the header's text.
            header["descrip"] = header["aux_file"] = b""
            header.extensions.clear()
            copy = type(image)(np.asarray(image.dataobj.get_unscaled()), None, header)
            copy.header.set_slope_inter(image.dataobj.slope, image.dataobj.inter)
            partial.write_bytes(gzip.compress(copy.to_bytes(), 1, mtime=0))
