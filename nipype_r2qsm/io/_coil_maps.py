"""A user's coil maps, as complex NIfTI or BART's cfl."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .. import InputError
from ..recon import CoilMaps, KSpace
from ._files import naming
from ._images import Grid, has_geometry, read_stored
from ._raw import read_cfl_volumes
from ._store import is_stored, load_coil_maps


def read_coil_maps(path: Path, kspace: KSpace) -> CoilMaps:
    """Return the coil maps for ``kspace``: those that ``ESPIRiT`` stored, or a user's in the scan's physical coils."""
    if is_stored(path):
        return load_coil_maps(path)

    is_cfl = path.suffix.lower() == ".cfl"
    sensitivities = read_cfl_volumes(path) if is_cfl else _read_nifti(path, kspace)
    with naming(path):
        return CoilMaps.from_dense(sensitivities, kspace)


def _read_nifti(path: Path, kspace: KSpace) -> np.ndarray:
    """Return (coil, x, y, z) in the axes of the reconstructed images."""
    stored = read_stored(path).as_floats()
    if stored.values.dtype.kind != "c":
        raise InputError("holds real numbers, and coil maps need their phase; save them as complex", file=path)

    scan = Grid.in_scanner(kspace.geometry.shape, kspace.geometry.affine)
    if not has_geometry(stored.grid, scan):
        return stored.scaled()
    if not stored.grid.matches(scan):
        raise InputError("lies on another grid than the reconstructed images; resample it to theirs", file=path)
    return scan.to_file(stored.grid.to_working(stored.scaled()))
