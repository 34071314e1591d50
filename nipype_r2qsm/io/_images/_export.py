"""Maps as derived DICOM series of the source study."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from pydicom.valuerep import DSfloat

from ... import __version__
from ..._core import voxel_size
from .._files import replacing
from ._dicom_files import read_dicom, tolerant
from ._export_layout import source_layout
from ._nifti import read_stored

# What ties a series to its patient, study and place. Those in the first list must be present even if empty.
_REQUIRED = [
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition",
    "StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName",
    "FrameOfReferenceUID", "PositionReferenceIndicator", "MRAcquisitionType",
]  # fmt: skip
_OPTIONAL = [
    "IssuerOfPatientID", "PatientAge", "StudyDescription", "InstitutionName", "BodyPartExamined",
    "MagneticFieldStrength", "SeriesDate", "SeriesTime",
    "PatientIdentityRemoved", "DeidentificationMethod", "DeidentificationMethodCodeSequence",
]  # fmt: skip
_LARGEST = 32767
# Laterality must be absent for a body part that is not paired, and present, if only empty, for any other.
_UNPAIRED = (
    "BRAIN", "HEAD", "HEADNECK", "NECK", "SKULL", "FACE", "CEREBELLUM", "CIRCLEOFWILLIS", "SPINE", "CSPINE", "TSPINE",
    "LSPINE", "CHEST", "HEART", "ABDOMEN", "ABDOMENPELVIS", "LIVER", "PANCREAS", "SPLEEN", "PELVIS", "PROSTATE",
    "UTERUS", "WHOLEBODY",
)  # fmt: skip


@dataclass(frozen=True)
class Quantity:
    name: str
    units: str  # in UCUM
    window: tuple[float, float] | None
    offset: int  # added to the series number


QUANTITIES = {
    "Chimap": Quantity("Susceptibility", "[ppm]", (-0.15, 0.15), 1),
    "R2starmap": Quantity("R2star", "/s", (0, 80), 2),
    "T2starmap": Quantity("T2star", "s", (0, 0.1), 3),
    "S0map": Quantity("S0", "1", None, 4),
    "swi": Quantity("SWI", "1", None, 5),
    "minIP": Quantity("SWI minIP", "1", None, 6),
}


def export_dicom(map_file: Path, source: Path, suffix: str, folder: Path) -> list[Path]:
    """Write a map as one file a slice, in the study of the DICOM file ``source``. The same map gets the same UIDs."""
    with tolerant():
        return _export(map_file, read_dicom(source, stop_before_pixels=True), suffix, folder)


def _export(map_file: Path, template: Dataset, suffix: str, folder: Path) -> list[Path]:
    quantity = QUANTITIES[suffix]
    values, lps = source_layout(read_stored(map_file).as_floats(), template)
    step = float(f"{1.001 * float(abs(values).max()) / _LARGEST or 1:.6g}")
    pixels = np.round(values / step).astype("<i2")
    seeds = [str(template.get("SeriesInstanceUID")), suffix, hashlib.sha256(pixels.tobytes()).hexdigest()]

    image = mr_image()
    _copy_study(image, template)
    _describe_series(image, template, quantity)
    describe_geometry(image, lps, values.shape)
    _describe_values(image, quantity, step, values)
    image.SeriesInstanceUID = generate_uid(entropy_srcs=seeds)
    return write_slices(folder, image, pixels, lps, seeds)


def mr_image() -> Dataset:
    """Return the header that every gradient-echo image of signed 16-bit values starts from."""
    image = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.file_meta.MediaStorageSOPClassUID = MRImageStorage
    image.SOPClassUID = MRImageStorage
    image.SpecificCharacterSet = "ISO_IR 192"
    image.Modality = "MR"
    image.ScanningSequence = "GR"
    image.SequenceVariant = "NONE"

    image.SamplesPerPixel = 1
    image.PhotometricInterpretation = "MONOCHROME2"
    image.BitsAllocated = 16
    image.BitsStored = 16
    image.HighBit = 15
    image.PixelRepresentation = 1
    return image


def write_slices(folder: Path, image: Dataset, pixels: np.ndarray, lps: np.ndarray, seeds: list[str]) -> list[Path]:
    """Write (x, y, z) under the header ``image``, as one file a slice. Their UIDs follow from ``seeds``."""
    written = []
    for index in range(pixels.shape[2]):
        image.SOPInstanceUID = generate_uid(entropy_srcs=[*seeds, str(index)])
        image.file_meta.MediaStorageSOPInstanceUID = image.SOPInstanceUID
        image.InstanceNumber = index + 1
        image.ImagePositionPatient = _decimals(lps @ [0, 0, index, 1])
        image.PixelData = pixels[:, :, index].T.tobytes()

        path = folder / f"{index + 1:04d}.dcm"
        with replacing(path) as partial:
            image.save_as(partial, enforce_file_format=True)
        written.append(path)
    return written


def _decimals(values: Any) -> list[Any]:
    return [DSfloat(f"{float(value):.9g}") for value in values]


def _copy_study(image: Dataset, template: Dataset) -> None:
    for name in (*_REQUIRED, *(name for name in _OPTIONAL if name in template)):
        value = template.get(name)
        # As text, a name is encoded anew in our character set.
        setattr(image, name, str(value) if value and name.endswith("Name") else value)

    if image.get("BodyPartExamined") not in _UNPAIRED:
        image.Laterality = template.get("Laterality") or template.get("ImageLaterality") or None
    if image.get("PatientIdentityRemoved") == "YES" and not image.get("DeidentificationMethodCodeSequence"):
        image.DeidentificationMethod = image.get("DeidentificationMethod") or "Unknown"
    for name in ("StudyInstanceUID", "FrameOfReferenceUID"):  # an anonymiser may have taken them out
        if not image.get(name):
            setattr(image, name, generate_uid(entropy_srcs=[name, str(image.PatientID), str(image.StudyDate)]))


def _describe_series(image: Dataset, template: Dataset, quantity: Quantity) -> None:
    image.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    image.Manufacturer = "nipype_r2qsm"
    image.SoftwareVersions = __version__

    for name in ("ScanOptions", "RepetitionTime", "EchoTime", "EchoTrainLength"):
        setattr(image, name, None)

    source_number = int(template.get("SeriesNumber") or 0)
    image.SeriesNumber = 10000 + 10 * (source_number % 10**7) + quantity.offset
    image.SeriesDescription = f"r2qsm {quantity.name}"
    image.DerivationDescription = f"{quantity.name} from series {template.get('SeriesNumber')}; for research"


def describe_geometry(image: Dataset, lps: np.ndarray, shape: tuple[int, ...]) -> None:
    voxel = voxel_size(lps)
    column_spacing, row_spacing, slice_spacing = _decimals(voxel)
    image.ImageOrientationPatient = _decimals((lps[:, :2] / voxel[:2]).T.ravel())
    image.PixelSpacing = [row_spacing, column_spacing]
    image.SliceThickness = slice_spacing
    image.SpacingBetweenSlices = slice_spacing
    image.Columns, image.Rows = shape[:2]


def _describe_values(image: Dataset, quantity: Quantity, step: float, values: np.ndarray) -> None:
    image.RescaleSlope, image.RescaleIntercept = _decimals([step, 0])
    image.RescaleType = "US" if quantity.units == "1" else quantity.units
    low, high = quantity.window or (0, float(np.quantile(values, 0.99)) or 1)
    image.WindowCenter, image.WindowWidth = _decimals([(low + high) / 2, high - low])
    # A plain window cannot be narrower than 1, which χ's and T2*'s are.
    image.VOILUTFunction = "LINEAR_EXACT"

    units = Dataset()
    units.CodeValue = quantity.units
    units.CodingSchemeDesignator = "UCUM"
    units.CodeMeaning = quantity.units

    mapping = Dataset()
    mapping.LUTLabel = quantity.name
    mapping.LUTExplanation = quantity.name
    mapping.MeasurementUnitsCodeSequence = [units]
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -_LARGEST)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", _LARGEST)
    mapping.RealWorldValueSlope = step
    mapping.RealWorldValueIntercept = 0.0
    image.RealWorldValueMappingSequence = [mapping]
