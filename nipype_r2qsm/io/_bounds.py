"""The largest input that is read. They stand in docs/inputs.md too."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

from .. import InputError

MAX_MATRIX = 4096
MAX_VOXELS = 2**29
MAX_COILS = 256
MAX_ECHOES = 128
MAX_READOUTS = 2**25
MAX_ARCHIVE_BYTES = 32 * 2**30
MAX_ARCHIVE_FILES = 500_000
# Scans shrink a few times in an archive. Past a small size, more than this is not a scan.
MAX_ARCHIVE_RATIO = 200


def check_size(path: Path, shape: Sequence[int], echoes: int = 1, coils: int = 1) -> None:
    """Refuse a header's claims before anything is allocated for them."""
    matrix = "×".join(map(str, shape))
    if min(*shape, echoes, coils) < 1:
        raise InputError(f"{path}: holds no data (a matrix of {matrix}, {echoes} echoes, {coils} coils)")
    for over, claim, limit in (
        (max(shape) > MAX_MATRIX, f"a matrix of {matrix}", f"{MAX_MATRIX} along an axis"),
        (math.prod(map(int, shape)) > MAX_VOXELS, f"a matrix of {matrix}", f"{MAX_VOXELS:,} voxels"),
        (echoes > MAX_ECHOES, f"{echoes} echoes or volumes", MAX_ECHOES),
        (coils > MAX_COILS, f"{coils} coils", MAX_COILS),
    ):
        if over:
            raise InputError(f"{path}: its header claims {claim}, over the limit of {limit}; check the file")
