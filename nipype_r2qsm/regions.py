"""Statistics of maps within labelled regions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

__all__ = ["regional_values"]


def regional_values(
    labels: np.ndarray,
    affine: np.ndarray,
    maps: Mapping[str, tuple[np.ndarray, np.ndarray]],
    names: Mapping[int, str] | None = None,
) -> list[dict[str, Any]]:
    """Return a row for each label above 0: its volume in mm³, and each map's mean, median and sample SD.

    ``maps`` gives, by name, a map and the mask where it is valid. Only valid voxels count, and ``<name>_voxels`` says
    how many there were. A statistic that has too few is None.
    """
    where = np.flatnonzero(labels > 0)
    where = where[np.argsort(labels.ravel()[where], kind="stable")]
    indices, starts = np.unique(labels.ravel()[where], return_index=True)
    flat = {name: (volume.ravel(), valid.ravel().astype(bool)) for name, (volume, valid) in maps.items()}
    rows = []
    for index, voxels in zip(map(int, indices), np.split(where, starts[1:]), strict=False):
        row: dict[str, Any] = {"index": index, "name": (names or {}).get(index, f"label {index}")}
        row["volume_mm3"] = len(voxels) * float(abs(np.linalg.det(affine[:3, :3])))
        for name, (volume, valid) in flat.items():
            values = volume[voxels[valid[voxels]]].astype(float)
            row[f"{name}_mean"] = float(values.mean()) if values.size else None
            row[f"{name}_median"] = float(np.median(values)) if values.size else None
            row[f"{name}_sd"] = float(values.std(ddof=1)) if values.size > 1 else None
            row[f"{name}_voxels"] = values.size
        rows.append(row)
    return rows
