"""The names of a segmentation's labels."""

from __future__ import annotations

import os
from pathlib import Path

from .. import InputError
from ._text import read_table, read_text


def find_label_names(labels: Path) -> Path | None:
    """Return the table beside a segmentation, or the one that it inherits from its dataset, or FreeSurfer's."""
    base = labels.name.partition(".")[0]
    candidates = [labels.with_name(base + extension) for extension in (".tsv", ".csv", ".txt")]
    for folder in labels.absolute().parents[:4]:
        tables = sorted(folder.glob("*dseg.tsv"), key=lambda table: -len(table.name))
        # A table for all segmentations must not name a described one: sMRIPrep has both, with different labels.
        fitting = [
            t
            for t in tables
            if set(t.stem.split("_")) <= set(base.split("_")) and ("desc-" in base) <= ("desc-" in t.name)
        ]
        candidates += fitting
        if (folder / "dataset_description.json").exists():
            break
    if "aseg" in base:
        if home := os.environ.get("FREESURFER_HOME"):
            candidates.append(Path(home, "FreeSurferColorLUT.txt"))
        candidates.append(labels.absolute().parent.parent / "stats/aseg.stats")
    return next((path for path in candidates if path.is_file()), None)


def read_label_names(path: Path) -> dict[int, str]:
    """Read a table with ``index`` and ``name`` columns, a FreeSurfer colour table, or FreeSurfer's aseg.stats."""
    if path.suffix == ".stats":
        rows, index, name = [line.split() for line in read_text(path).split("\n") if line and line[0] != "#"], 1, 4
    else:
        rows, index, name = read_table(path), 0, 1
        header = [cell.lower() for cell in rows[0]] if rows else []
        if "index" in header and "name" in header:
            rows, index, name = rows[1:], header.index("index"), header.index("name")
        elif header and not header[0].isdigit():
            rows = rows[1:]
    try:
        names = {int(float(row[index])): row[name] for row in rows}
    except (IndexError, ValueError, OverflowError):
        names = {}
    if not names:
        raise InputError(f"{path}: is not a table of labels; it needs a column named index and one named name")
    return names
