"""A finished scan's maps as DICOM, in the derivatives dataset."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from pathlib import Path

from ..bids import parse_name, stem
from ..io import QUANTITIES, export_dicom
from ._summary import read_summary, summary_path


def export_maps(root: Path, entities: Mapping[str, str], source: Path) -> Path:
    """Write each map as a series in the study of the DICOM file ``source``; return the folder of all exports."""
    for file in read_summary(summary_path(root, entities))["Files"]:
        name = parse_name(Path(file).name)
        is_extra = any(name.entities.get(key) != entities.get(key) for key in ("desc", "space"))
        if name.suffix not in QUANTITIES or name.extension != ".nii.gz" or is_extra:
            continue
        series = _series_folder(root, entities, name.suffix)
        partial = series.with_name(f".partial-{series.name}")

        shutil.rmtree(partial, ignore_errors=True)
        export_dicom(root / file, source, name.suffix, partial)
        shutil.rmtree(series, ignore_errors=True)
        partial.rename(series)
    return root / "dicom"


def withdraw_export(root: Path, entities: Mapping[str, str]) -> None:
    """Remove the series that were made of a scan's earlier maps."""
    for suffix in QUANTITIES:
        series = _series_folder(root, entities, suffix)
        if series.is_symlink():
            series.unlink()
        elif series.exists():
            shutil.rmtree(series)


def _series_folder(root: Path, entities: Mapping[str, str], suffix: str) -> Path:
    return root / "dicom" / f"sub-{entities['sub']}" / f"{stem(entities)}_{suffix}"
