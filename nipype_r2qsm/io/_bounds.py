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
        raise InputError(f"holds no data (a matrix of {matrix}, {echoes} echoes, {coils} coils)", file=path)

    def over_limit(claim: str, limit: object) -> InputError:
        return InputError(f"its header claims {claim}, over the limit of {limit}; check the file", file=path)

    if max(shape) > MAX_MATRIX:
        raise over_limit(f"a matrix of {matrix}", f"{MAX_MATRIX} along an axis")
    if math.prod(map(int, shape)) > MAX_VOXELS:
        raise over_limit(f"a matrix of {matrix}", f"{MAX_VOXELS:,} voxels")
    if echoes > MAX_ECHOES:
        raise over_limit(f"{echoes} echoes or volumes", MAX_ECHOES)
    if coils > MAX_COILS:
        raise over_limit(f"{coils} coils", MAX_COILS)
