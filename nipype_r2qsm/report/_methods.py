"""The methods paragraph, written from the records of the stages that ran."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._catalogue import REFERENCES, recorded_method, stages
from ..io import Record
from ..options import TEMPLATE_SPACE


def methods_text(records: Sequence[Record], version: str) -> tuple[str, list[str]]:
    """Return the paragraph and the references that it cites."""
    sentences = [f"The maps were made with nipype_r2qsm {version}, which is built on Nipype (Gorgolewski 2011)."]
    per_echo = any(record["Stage"] == stages.UNWRAPPING.name for record in records)
    for record in records:
        gave_only_weights = per_echo and record["Stage"] == stages.FIELD_FIT.name
        if not gave_only_weights:
            sentences += _sentences(record)

    text = " ".join(dict.fromkeys(sentences))
    return text, [entry for name, entry in REFERENCES.items() if name in text]


def _sentences(record: Record) -> list[str]:
    values = record["Parameters"]
    if record["Stage"] == stages.READING.name:
        return _reading(values)
    if "Interface" in values:
        actions = {stage.name: stage.action for stage in stages.REPLACEABLE}
        return [f"{actions[record['Stage']]} by a stage of the user's own, {record['Method']}."]

    method = recorded_method(record["Stage"], record["Method"])
    return [method.sentence.format(**{"Space": TEMPLATE_SPACE} | values), *_additions(values)] if method else []


def _additions(values: Mapping[str, Any]) -> list[str]:
    """Return the sentences for what only some runs of a method do."""
    sentences = []
    if values.get("Corrections"):
        sentences.append(f"They were corrected for {' and '.join(values['Corrections'])}.")
    if values.get("Filled"):
        sentences.append(
            "The edges of k-space that were not measured were filled by a wavelet prior shared by the echoes."
        )
    if "GentleSlope" in values:
        sentences.append(
            "The penalty was Huber's, and the field that it left was inverted by a Wiener filter and added."
        )
    if values.get("ReferenceMean"):
        sentences.append(
            "That region holds {ReferenceVolume:.2g} ml, with a mean of {ReferenceMean:.3f} ppm against the whole "
            "brain and an SD of {ReferenceSD:.3f} ppm.".format(**values)
        )
    if "Nuclei" in values:
        sentences.append("Around the deep nuclei the warp was kept nearly incompressible.")
    if values.get("FittedToChi"):
        sentences.append("Their outlines were then fitted to χ.")
    if "ConeError" in values:
        sentences.append("The field was down-weighted near the magic-angle cone, by the model error measured there.")
    return sentences


def _reading(values: Mapping[str, Any]) -> list[str]:
    times = ", ".join(f"{1000 * time:.4g}" for time in values["EchoTimes"])
    matrix = "×".join(str(length) for length in values["Matrix"])
    voxel = "×".join(f"{size:.4g}" for size in values["VoxelSize"])
    sentences = [f"The scan has {matrix} voxels of {voxel} mm, at echo times of {times} ms."]
    if "Echoes" in values:
        sentences.append(f"These are its echoes {', '.join(map(str, values['Echoes']))}; no other was used.")
    if "Coils" in values:
        sentences.append(f"It sampled {values['SamplingRate']:.0%} of k-space with {values['Coils']} coil(s).")
        if values["VirtualCoils"] < values["Coils"]:
            sentences.append(f"These were compressed geometrically to {values['VirtualCoils']} (Zhang 2013).")
    return sentences
