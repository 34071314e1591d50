"""Naming scans from outside BIDS, and writing them into a dataset."""

from __future__ import annotations

import itertools
import shutil
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import InputError
from ..bids import BIDS_VERSION, GENERATOR, add_readme, folder, label, locked, parse_name, stem, without
from ..io import (
    PROTOCOL_KEYS,
    companion_files,
    copy_without_text,
    link_or_copy,
    number,
    read_json,
    replacing,
    sidecar_path,
    write_json,
)
from ._candidates import Found, content_digest

# Only these pass into sidecars: the others can hold names, dates and serial numbers.
_KEPT = [
    "Modality",
    *PROTOCOL_KEYS,
    "ImagingFrequency",
    "ScanningSequence",
    "SequenceVariant",
    "ImageType",
    "SeriesNumber",
    "EchoTime",
    "SliceThickness",
    "SpacingBetweenSlices",
    "PhaseEncodingDirection",
    "NonlinearGradientCorrection",
    "Units",
    "VoxelSize",
    "AcquisitionVoxelSize",
    "Affine",
    "EchoTimes",
    "B0_dir",
    "ImageTypeText",
    "PhilipsRescaleSlope",
    "PhilipsScaleSlope",
    "UsePhilipsFloatNotDisplayScaling",
]
# BIDS wants these as numbers, even if the source's sidecar has them as text.
_NUMERIC = ["EchoTime", "RepetitionTime", "FlipAngle", "MagneticFieldStrength", "ImagingFrequency", "SliceThickness"]


class _Names:
    """The names that a dataset has given out. ``held`` has the entities of its converted scans, by identity."""

    def __init__(self, dataset: Path) -> None:
        self.held: dict[str, dict[str, str]] = {}
        self._scans = set()
        self._subjects = set()
        for base in (dataset, dataset / "sourcedata"):
            self._subjects |= {path.name.removeprefix("sub-") for path in base.glob("sub-*")}
            files = [
                *sorted(base.glob("sub-*/anat/sub-*_MEGRE.*")),
                *sorted(base.glob("sub-*/ses-*/anat/sub-*_MEGRE.*")),
            ]
            for path in files:
                entities = _scan_entities(path)
                self._scans.add(stem(entities))
                if path.suffix == ".json":
                    self.held[read_json(path).get("SourceDigest", "")] = entities

    def reserve(self, subjects: Iterable[str]) -> None:
        self._subjects.update(subjects)

    def subject_for(self, scans: list[Found]) -> str:
        """Return the label under which one of a patient's scans is held, or else the first free number."""
        for scan in scans:
            if scan.identity in self.held:
                return self.held[scan.identity]["sub"]

        labels = (f"{index:02d}" for index in itertools.count(1))
        subject = next(name for name in labels if name not in self._subjects)
        self._subjects.add(subject)
        return subject

    def free_run(self, entities: dict[str, str], number_the_first: bool) -> dict[str, str]:
        run = 1
        name = entities | {"run": "1"} if number_the_first else entities
        while stem(name) in self._scans:
            run += 1
            name = entities | {"run": str(run)}
        self._scans.add(stem(name))
        return name


def assign_names(scans: list[Found], dataset: Path, participant: str = "", session: str = "") -> None:
    """Give each scan entities that are free in ``dataset``, or those under which the dataset holds it already."""
    names = _Names(dataset)
    names.reserve(scan.labels["sub"] for scan in scans if scan.labels)
    scans_by_person: dict[Hashable, list[Found]] = {}
    for scan in scans:
        scans_by_person.setdefault(scan.labels.get("sub") or scan.patient, []).append(scan)
    if participant and len(scans_by_person) > 1 and not all(scan.raw for scan in scans):
        raise InputError(f"the input holds {len(scans_by_person)} patients, so they cannot all be sub-{participant}")

    for own_scans in scans_by_person.values():
        subject = participant or own_scans[0].labels.get("sub") or names.subject_for(own_scans)
        sessions = _sessions(own_scans, session)
        for scan, own_session in zip(own_scans, sessions, strict=True):
            held = names.held.get(scan.identity)
            scan.held = held is not None and held["sub"] == scan.labels.get("sub", held["sub"])
            if held and scan.held:
                scan.entities = held
                continue
            entities = {"sub": subject, "ses": own_session} if own_session else {"sub": subject}
            scan.entities = names.free_run(entities, number_the_first=sessions.count(own_session) > 1)


def _sessions(scans: list[Found], given: str) -> list[str]:
    """Return the session of each of a person's scans: the one given, its folder's, or its study's place in order."""
    studies = list(dict.fromkeys(scan.study for scan in scans))
    numbered = [f"{studies.index(scan.study) + 1:02d}" if len(studies) > 1 else "" for scan in scans]
    return [given or scan.labels.get("ses") or number for scan, number in zip(scans, numbered, strict=True)]


@dataclass(frozen=True)
class _Transfer:
    source: Path
    target: Path
    sidecar: dict[str, Any]


def describe_raw(root: Path, name: str) -> None:
    """Start a raw dataset, unless it exists."""
    if (root / "dataset_description.json").exists():
        return
    description = {"Name": name, "BIDSVersion": BIDS_VERSION, "DatasetType": "raw", "GeneratedBy": [GENERATOR]}
    write_json(root / "dataset_description.json", description)
    add_readme(root, "Multi-echo gradient-echo scans, written by nipype_r2qsm. K-space is under sourcedata.")


def add_scans(scans: list[Found], dataset: Path, participant: str = "", session: str = "", own: bool = False) -> None:
    """Write scans into a dataset, and overwrite nothing.

    With ``own`` the dataset is r2qsm's copy of its input: raw files are linked, and a scan whose content has changed
    is written again.
    """
    with locked(dataset, "convert"):
        assign_names(scans, dataset, participant, session)
        describe_raw(dataset, "Multi-echo gradient-echo scans")
        for scan in scans:
            transfers = list(_raw_transfers(scan, scan.raw, dataset) if scan.raw else _image_transfers(scan, dataset))
            if own and scan.held:
                _remove_others(scan, transfers)
            for transfer in transfers:
                _carry_out(transfer, renew=own, link=own and scan.raw is not None)


def _remove_others(scan: Found, transfers: list[_Transfer]) -> None:
    """Remove what an earlier conversion took for part of this scan, and this one does not."""
    wanted = {path for transfer in transfers for path in (transfer.target, sidecar_path(transfer.target))}
    for path in transfers[0].target.parent.glob("sub-*_MEGRE.*"):
        if path not in wanted and _scan_entities(path) == scan.entities:
            path.unlink()


def _scan_entities(path: Path) -> dict[str, str]:
    return without(parse_name(path.name).entities, "echo", "part", "coil")


def _raw_transfers(scan: Found, raw: Path, dataset: Path) -> Iterator[_Transfer]:
    base = dataset / "sourcedata" / folder(scan.entities, "anat") / f"{stem(scan.entities)}_MEGRE"
    sidecar = _sidecar(scan.metadata, scan)
    if scan.sequence:
        sidecar["SequenceDigest"] = content_digest(scan.sequence)
        yield _Transfer(scan.sequence, base.with_suffix(".seq"), sidecar)

    for source in (*companion_files(raw), raw):
        yield _Transfer(source, base.with_suffix(source.suffix.lower()), sidecar)


def _image_transfers(scan: Found, dataset: Path) -> Iterator[_Transfer]:
    echoes_so_far: Counter[tuple[str, str]] = Counter()
    for file in scan.images:
        echoes_so_far[file.part, file.coil] += 1
        entities = scan.entities | {"echo": str(echoes_so_far[file.part, file.coil]), "part": file.part}
        if file.coil:
            entities["coil"] = label(file.coil)

        sidecar = _sidecar(file.metadata, scan) | {"ContentDigest": content_digest(file.path)}
        if file.part == "phase":
            sidecar.setdefault("Units", "arbitrary")
        yield _Transfer(file.path, dataset / folder(scan.entities, "anat") / f"{stem(entities)}_MEGRE.nii.gz", sidecar)


def _sidecar(metadata: Mapping[str, Any], scan: Found) -> dict[str, Any]:
    sidecar = {key: metadata[key] for key in _KEPT if key in metadata}
    sidecar["SourceDigest"] = scan.identity
    for key in _NUMERIC:
        if isinstance(sidecar.get(key), str):
            sidecar[key] = number(sidecar, key, scan.title)

    if scan.description:
        sidecar["SeriesDescription"] = scan.description
    return sidecar


def _carry_out(transfer: _Transfer, renew: bool, link: bool) -> None:
    # The sidecar comes first and names the scan, so that a conversion that was killed is completed.
    sidecar = sidecar_path(transfer.target)
    if not sidecar.exists():
        write_json(sidecar, transfer.sidecar)
    elif renew and read_json(sidecar) != transfer.sidecar:
        transfer.target.unlink(missing_ok=True)
        write_json(sidecar, transfer.sidecar)
    if transfer.target.exists():
        return

    with replacing(transfer.target) as partial:
        if link:
            link_or_copy(transfer.source, partial)
        elif transfer.target.name.endswith(".nii.gz"):
            copy_without_text(transfer.source, partial)
        else:
            shutil.copyfile(transfer.source, partial)
