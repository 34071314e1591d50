"""Writing one scan's derivatives, whole or not at all."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._core import each
from ..io import Figure, Grid, read_stored, read_unconverted, save, write_json, write_table
from ._dataset import describe_derivatives, locked
from ._results import (
    ECHO_STAGES,
    KINDS,
    TRANSFORMS,
    Kind,
    Results,
    decisions_of,
    in_template_space,
    output_entities,
    warnings_of,
)
from ._scan import folder, label, stem, without
from ._summary import read_summary, summaries, summarise, summary_path

_FIELD_MAGNITUDE = Kind("magnitude", "The first echo's magnitude", "arbitrary", ECHO_STAGES)
_ECHO_PARTS = {
    "mag": Kind("MEGRE", "A reconstructed echo", "arbitrary", ECHO_STAGES),
    "phase": Kind("MEGRE", "A reconstructed echo", "rad", ECHO_STAGES),
}
_ATLAS_LABELS = Kind("dseg", "An atlas's regions", "arbitrary", ("mask", "registration", "atlas"), masked=True)
_MOVED_LABELS = Kind("desc-labels_dseg", "The given labels, moved rigidly", "arbitrary", ("label registration",))


@dataclass(frozen=True)
class _Image:
    """A file to publish. ``base`` is its path in the dataset, less the extension; ``grid`` is not the scan's."""

    base: str
    volume: np.ndarray
    sidecar: dict[str, Any]
    grid: Grid | None = None


def write_results(root: Path, results: Results) -> Path:
    """Publish a scan and return its summary. Every file is written aside first, and the summary moves in last."""
    entities = output_entities(results.entities, results.recon)
    link = describe_derivatives(root, results.dataset)
    summary = summary_path(root, entities)
    staging = root / f".partial-{stem(entities)}"

    with locked(root, f"sub-{entities['sub']}"):
        shutil.rmtree(staging, ignore_errors=True)
        try:
            _Images(root, results, link).write(staging)
            if results.regions:
                write_table(staging / folder(entities, "anat") / f"{stem(entities)}_regions.tsv", results.regions)
            figures = [_copy_figure(staging, entities, figure) for figure in results.figures]
            files = {file.relative_to(staging).as_posix(): file.stat().st_size for file in sorted(staging.rglob("*.*"))}
            write_json(staging / summary.name, summarise(results, files, figures))

            _withdraw(root, summary, keep=set(files))
            for name in files:
                _move(staging / name, root / name)
            _move(staging / summary.name, summary)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    return summary


def _withdraw(root: Path, summary: Path, keep: set[str]) -> None:
    """Remove an earlier run's summary, and those of its files that would be stale beside the new maps."""
    if not summary.exists():
        return
    subject = summary.relative_to(root).parts[0]
    for name in set(read_summary(summary)["Files"]) - keep:
        if name.startswith(f"{subject}/") and ".." not in name:
            (root / name).unlink(missing_ok=True)
    summary.unlink()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _copy_figure(staging: Path, entities: dict[str, str], figure: Figure) -> Figure:
    source = Path(figure["File"])
    target = summary_path(staging, entities).with_name(f"{stem(entities)}_desc-{label(source.stem)}_figure.png")
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    return {**figure, "File": target.name}


class _Images:
    """A scan's images with their names and sidecars. ``link`` is the source dataset's name in BIDS URIs."""

    def __init__(self, root: Path, results: Results, link: str) -> None:
        self._root = root
        self._results = results
        self._entities = output_entities(results.entities, results.recon)
        self._magnitude = read_stored(results.maps["magnitude"])
        self._reading = next(record["Parameters"] for record in results.records if record["Stage"] == "reading")
        self._sources = [f"bids:{link}:{path.relative_to(results.dataset).as_posix()}" for path in results.sources]

    def write(self, staging: Path) -> None:
        def write_one(image: _Image) -> None:
            save(staging / f"{image.base}.nii.gz", image.volume, image.grid or self._magnitude.grid)
            write_json(staging / f"{image.base}.json", image.sidecar)

        images = [*self._maps(), *self._template_maps(), *self._segmentations()]
        if self._results.recon:
            images += self._echoes()
        each(write_one, images)

        copies = {name: f"{stem(self._entities)}_{ending}" for name, ending in TRANSFORMS.items()}
        copies["atlas_names"] = f"{self._atlas_stem()}_dseg.tsv"
        for name, file in copies.items():
            if name in self._results.registered:
                shutil.copyfile(self._results.registered[name], staging / folder(self._entities, "anat") / file)

    def _maps(self) -> Iterator[_Image]:
        field_entities = self._field_entities()
        fmap = folder(field_entities, "fmap") / stem(field_entities)

        for name, kind in KINDS.items():
            if name not in self._results.maps:
                continue
            volume = read_stored(self._results.maps[name]).values[0]
            if kind.is_field:
                first_echo = np.nan_to_num(self._magnitude.values[0])
                beside = kind.ending.replace("fieldmap", _FIELD_MAGNITUDE.ending)
                yield _Image(f"{fmap}_{kind.ending}", volume, self._sidecar(kind))
                yield _Image(f"{fmap}_{beside}", first_echo, self._sidecar(_FIELD_MAGNITUDE))
            else:
                anat = folder(self._entities, "anat") / stem(kind.valid_entities(self._entities))
                yield _Image(f"{anat}_{kind.ending}", volume > 0 if kind.is_mask else volume, self._sidecar(kind))

    def _template_maps(self) -> Iterator[_Image]:
        for name, path in self._results.template_maps.items():
            kind = replace(KINDS[name], stages=("registration", "template space", *KINDS[name].stages), masked=True)
            entities = in_template_space(kind.valid_entities(self._entities))
            sidecar = without(self._sidecar(kind), "SpatialReference", "Resolution")
            stored = read_unconverted(path)
            base = folder(entities, "anat") / f"{stem(entities)}_{kind.ending}"
            yield _Image(str(base), stored.values[0], sidecar, stored.grid)

    def _atlas_stem(self) -> str:
        return stem(_ATLAS_LABELS.valid_entities(self._entities) | {"seg": self._results.atlas})

    def _segmentations(self) -> Iterator[_Image]:
        stems = {
            "atlas_labels": (self._atlas_stem(), _ATLAS_LABELS),
            "moved_labels": (stem(_MOVED_LABELS.valid_entities(self._entities)), _MOVED_LABELS),
        }
        for name, (own_stem, kind) in stems.items():
            if name in self._results.registered:
                labels = read_unconverted(self._results.registered[name]).values[0]
                base = folder(self._entities, "anat") / f"{own_stem}_{kind.ending}"
                yield _Image(str(base), labels, without(self._sidecar(kind), "Units"))

    def _echoes(self) -> Iterator[_Image]:
        volumes = {"mag": self._magnitude.values, "phase": read_stored(self._results.maps["phase"]).values}
        for part, kind in _ECHO_PARTS.items():
            for echo, time in enumerate(self._reading["EchoTimes"]):
                number = self._reading["Echoes"][echo] if "Echoes" in self._reading else echo + 1
                entities = kind.valid_entities(self._entities) | {"echo": str(number), "part": part}
                base = folder(entities, "anat") / f"{stem(entities)}_{kind.ending}"
                yield _Image(str(base), volumes[part][echo], self._sidecar(kind) | {"EchoTime": time})

    def _field_entities(self) -> dict[str, str]:
        """Field maps take no ``rec``. It moves into ``acq`` where the name would otherwise be another scan's too."""
        entities = KINDS["total_field"].valid_entities(without(self._entities, "rec"))
        name = (folder(entities, "fmap") / f"{stem(entities)}_{KINDS['total_field'].ending}.nii.gz").as_posix()
        own_summary = summary_path(self._root, self._entities)
        others = [path for path in summaries(self._root, entities["sub"]) if path != own_summary and path.exists()]

        if "rec" in self._results.entities or any(name in read_summary(path)["Files"] for path in others):
            entities["acq"] = entities.get("acq", "") + self._entities.get("rec", "images")
        return entities

    def _sidecar(self, kind: Kind) -> dict[str, Any]:
        records = [record for record in self._results.records if record["Stage"] in kind.stages]
        last = max(records, key=lambda record: kind.stages.index(record["Stage"]))

        sidecar: dict[str, Any] = {"Description": kind.description, "SkullStripped": kind.masked}
        if "ImagingFrequency" in self._reading:
            sidecar["ImagingFrequency"] = self._reading["ImagingFrequency"]
        sidecar["Sources"] = self._sources
        if "space" in self._entities:
            sidecar["SpatialReference"] = self._sources[0]
        if "res" in self._entities:
            sidecar["Resolution"] = "That of the source"
        if kind.is_mask:
            sidecar["Type"] = "ROI" if last["Method"] == "threshold" else "Brain"
        else:
            sidecar["Units"] = kind.units

        steps = []
        for record in records:
            steps.append({"Stage": record["Stage"], "Method": record["Method"], "Parameters": record["Parameters"]})
            if record["Stage"] == "reference":
                sidecar["Reference"] = record["Parameters"]["Reference"]

        return sidecar | {
            "Method": last["Method"],
            "Parameters": last["Parameters"],
            "Steps": steps,
            "Decisions": decisions_of(records),
            "Warnings": warnings_of(records, self._results.warnings),
            "SoftwareVersion": __version__,
        }
