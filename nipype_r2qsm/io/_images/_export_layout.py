"""Turning a map to lie as its source's slices do, since many viewers show pixels as they are stored."""

from __future__ import annotations

import nibabel as nib
import numpy as np
from pydicom import Dataset

from ._nifti import Stored

_RAS_TO_LPS = np.diag([-1, -1, 1])


def source_layout(stored: Stored, source: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the values as (column, row, slice), and the 3×4 matrix from those to LPS."""
    values = np.nan_to_num(stored.scaled()[0])
    to_lps = _RAS_TO_LPS @ stored.grid.file_affine[:3]
    orientation = _first_frame(source, "PlaneOrientationSequence").get("ImageOrientationPatient") or [1, 0, 0, 0, 1, 0]
    along_row, along_column = np.array(orientation, float).reshape(2, 3)
    source_axes = np.array([along_row, along_column, np.cross(along_row, along_column)])

    orientation = nib.io_orientation(np.vstack([source_axes @ to_lps, [0, 0, 0, 1]]))
    turned = to_lps @ nib.orientations.inv_ornt_aff(orientation, values.shape)
    slices = values.shape[int(np.argmax(orientation[:, 0]))]
    if _counts_downwards(source, turned, slices):
        orientation[orientation[:, 0] == 2, 1] *= -1
    return nib.apply_orientation(values, orientation), to_lps @ nib.orientations.inv_ornt_aff(orientation, values.shape)


def _first_frame(source: Dataset, sequence: str) -> Dataset:
    """Return where a classic image or an enhanced file's first frame keeps the tags of ``sequence``."""
    for groups in ("PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"):
        for frame in source.get(groups, [])[:1]:
            if frame.get(sequence):
                return frame.get(sequence)[0]
    return source


def _counts_downwards(source: Dataset, to_lps: np.ndarray, slices: int) -> bool:
    """Say whether the source's slices are numbered against their normal, from one image's number and place."""
    position = _first_frame(source, "PlanePositionSequence").get("ImagePositionPatient")
    if not position:
        return False
    place = round(np.linalg.solve(to_lps[:, :3], np.array(position, float) - to_lps[:, 3])[2])
    number = 0 if "NumberOfFrames" in source else (int(source.get("InstanceNumber") or 1) - 1) % slices
    if place in (number, slices - 1 - number):
        return place != number
    return place > slices / 2
