"""Sampling patterns as tables."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .. import InputError
from ._tables import read_table, write_table


def write_pattern(path: Path, pattern: np.ndarray) -> Path:
    """Write one row a sample. ``line`` and ``partition`` count from 0, and ``ky`` and ``kz`` from the centre.

    ``echo`` counts from 1, and is there only for (echo, y, z) patterns.
    """
    ny, nz = pattern.shape[-2:]
    rows = []
    for echo, y, z in np.argwhere(pattern.reshape(-1, ny, nz)).tolist():
        row = {"line": y, "partition": z, "ky": y - ny // 2, "kz": z - nz // 2}
        rows.append({"echo": echo + 1} | row if pattern.ndim == 3 else row)
    return write_table(path, rows)


def read_pattern(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Return the pattern for k-space of ``shape``, (echo, y, z)."""
    table = read_table(path)
    try:
        return _pattern_of(table, shape)
    except (KeyError, ValueError, IndexError) as error:
        echoes, lines, partitions = shape
        raise InputError(
            f"is not a pattern for {lines} lines, {partitions} partitions and {echoes} echoes; "
            "make one with `r2qsm-tools pattern`",
            file=path,
        ) from error


def _pattern_of(table: list[list[str]], shape: tuple[int, ...]) -> np.ndarray:
    header, *rows = table
    columns = dict(zip(header, np.array(rows, float).astype(int).T, strict=True))
    echoes, lines, partitions = shape

    for from_edge, from_centre, length in (("line", "ky", lines), ("partition", "kz", partitions)):
        if columns[from_edge].min() < 0:
            raise ValueError(f"a negative {from_edge}")
        if from_centre in columns and (columns[from_edge] - columns[from_centre] != length // 2).any():
            raise ValueError("another centre")
    if "echo" in columns and set(columns["echo"]) != set(range(1, echoes + 1)):
        raise ValueError("other echoes")

    pattern = np.zeros(shape, bool)
    echo = columns["echo"] - 1 if "echo" in columns else slice(None)
    pattern[echo, columns["line"], columns["partition"]] = True
    return pattern
