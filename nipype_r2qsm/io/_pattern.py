"""Sampling patterns as tables."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .. import InputError
from ._text import read_table, write_table

_COLUMNS = ("echo", "line", "partition", "ky", "kz")


def write_pattern(path: Path, pattern: np.ndarray) -> Path:
    """Write one row a sample. ``line`` and ``partition`` count from 0, and ``ky`` and ``kz`` from the centre.

    ``echo`` counts from 1, and is there only for (echo, y, z) patterns.
    """
    ny, nz = pattern.shape[-2:]
    rows = [(e + 1, y, z, y - ny // 2, z - nz // 2) for e, y, z in np.argwhere(pattern.reshape(-1, ny, nz)).tolist()]
    skip = int(pattern.ndim == 2)
    return write_table(path, (dict(zip(_COLUMNS[skip:], row[skip:], strict=True)) for row in rows))


def read_pattern(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Return the pattern for k-space of ``shape``, (echo, y, z)."""
    header, *rows = read_table(path) or [[]]
    pattern = np.zeros(shape, bool)
    try:
        table = dict(zip(header, np.array(rows, float).astype(int).T, strict=True))
        y, z = table["line"], table["partition"]
        centres = [
            set(at - table.get(k, at - n // 2)) == {n // 2} for at, k, n in ((y, "ky", shape[1]), (z, "kz", shape[2]))
        ]
        if (
            min(y.min(), z.min()) < 0
            or not all(centres)
            or ("echo" in table and set(table["echo"]) != {*range(1, shape[0] + 1)})
        ):
            raise IndexError
        pattern[table["echo"] - 1 if "echo" in table else slice(None), y, z] = True
    except (KeyError, ValueError, IndexError) as error:
        raise InputError(
            f"{path}: is not a pattern for {shape[1]} lines, {shape[2]} partitions and {shape[0]} echoes; "
            "make one with "
            "`r2qsm-tools pattern`"
        ) from error
    return pattern
