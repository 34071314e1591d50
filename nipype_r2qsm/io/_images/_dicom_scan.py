"""Simulated echoes as a scanner would export them: one classic DICOM series for magnitude, and one for phase."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydicom.uid import generate_uid

from ... import GYROMAGNETIC_RATIO
from ._export import describe_geometry, mr_image, write_slices

# Both parts are stored in 12 bits.
_LEVELS = 4096


def write_dicom_scan(
    folder: Path, name: str, echoes: np.ndarray, affine: np.ndarray, echo_times: Sequence[float], tesla: float
) -> None:
    """Write complex (echo, x, y, z). ``name`` is the patient's name and ID, and the UIDs follow from it."""
    lps = np.diag([-1, -1, 1]) @ affine[:3]
    image = mr_image()
    describe_geometry(image, lps, echoes.shape[1:])
    image.PatientName = name
    image.PatientID = name
    image.PatientPosition = "HFS"
    image.Manufacturer = "nipype_r2qsm"
    image.SeriesDescription = "simulated gre"
    image.MRAcquisitionType = "3D"
    image.MagneticFieldStrength = f"{tesla:.6g}"
    image.ImagingFrequency = f"{GYROMAGNETIC_RATIO * tesla / 1e6:.9g}"
    image.StudyInstanceUID = generate_uid(entropy_srcs=[name, "study"])
    image.FrameOfReferenceUID = generate_uid(entropy_srcs=[name, "frame"])

    magnitude = abs(echoes)
    parts = {
        "M": magnitude / magnitude.max() * (_LEVELS - 1),
        "P": np.angle(echoes) / np.pi * _LEVELS,
    }
    for number, (part, volumes) in enumerate(parts.items(), 1):
        image.ImageType = ["ORIGINAL", "PRIMARY", part]
        image.SeriesNumber = number
        image.SeriesInstanceUID = generate_uid(entropy_srcs=[name, part])
        for echo, (volume, time) in enumerate(zip(volumes, echo_times, strict=True), 1):
            image.EchoNumbers = echo
            image.EchoTime = f"{1000 * time:.6g}"
            pixels = np.round(volume).astype("<i2")
            write_slices(folder / f"series-{number}" / f"echo-{echo}", image, pixels, lps, [name, part, str(echo)])
