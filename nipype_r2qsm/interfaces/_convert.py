"""The interface that makes a BIDS dataset."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, traits

from .._convert import Hints, convert
from .._core import available_memory_gb
from ..bids import Selection, is_dataset, search_dataset, stem
from ._base import Inputs, Outputs, Stage, file_trait


class _ConvertInputs(Inputs):
    source = traits.Either(
        Directory(exists=True),
        File(exists=True),
        mandatory=True,
        desc="a folder or archive of DICOM, NIfTI or raw files; one raw file; or a BIDS dataset, which is passed on",
    )
    dataset = Directory(desc="the BIDS dataset to make or add to; by default one in the node's folder")
    participant_label = traits.Str(desc="for one patient; by default the next free number")
    session_label = traits.Str(desc="the session to put the scans in")
    series = traits.List(traits.Int, desc="use these DICOM series and no others")
    echo_times = traits.List(traits.Float, desc="in s, in place of the files' own")
    field_strength = traits.Float(desc="in T, in place of the files' own")
    sequence = file_trait("the Pulseq file of a raw scan")


class _ConvertOutputs(Outputs):
    dataset = Directory(exists=True, desc="the dataset that holds the scans")
    participants = traits.List(traits.Str, desc="the labels of their subjects, as find_scans takes them")
    scans = traits.List(traits.Str, desc="their names, such as sub-01_run-2")
    dicom_files = traits.Dict(desc="for each scan from DICOM, by its name: a file of its series, for ExportDICOM")


class ConvertToBIDS(Stage):
    """Add whatever ``r2qsm`` takes as INPUT to a BIDS dataset, and overwrite nothing.

    A scan that cannot be used is a warning if others can be, and otherwise an ``InputError``.

    >>> ConvertToBIDS(source="raw.h5", dataset="study", participant_label="07").run().outputs.scans
    ['sub-07']
    """

    input_spec = _ConvertInputs
    output_spec = _ConvertOutputs
    _stage = "conversion"
    _always_run = True  # Nipype's cache does not see into a folder

    def _compute(self) -> dict[str, Any]:
        source = Path(self.inputs.source).absolute()
        if is_dataset(source) and (scans := search_dataset(source, Selection.of((), ())).scans):
            self._notes.decisions.append("The source is a BIDS dataset already, and is used as it is.")
            return _outputs(source, [dict(scan.entities) for scan in scans], dicom_files={})

        dataset = Path(self._given("dataset") or self._folder / "bids").absolute()
        given = self._options("series", "echo_times", "field_strength", "sequence")
        hints = Hints(memory_gb=available_memory_gb(), **given)
        subject = self._given("participant_label") or ""
        session = self._given("session_label") or ""
        found = convert(source, dataset, hints, subject, session)
        if not found.scans:
            raise found.problems[0]

        self._notes.decisions += [f"Skipped {line}" for line in found.skipped]
        self._notes.warnings += [*found.warnings, *map(str, found.problems)]
        dicom_files = {stem(scan.entities): str(scan.dicom) for scan in found.scans if scan.dicom}
        return _outputs(dataset, [scan.entities for scan in found.scans], dicom_files)


def _outputs(dataset: Path, entities_by_scan: list[dict[str, str]], dicom_files: dict[str, str]) -> dict[str, Any]:
    return {
        "dataset": dataset,
        "participants": sorted({entities["sub"] for entities in entities_by_scan}),
        "scans": [stem(entities) for entities in entities_by_scan],
        "dicom_files": dicom_files,
    }
