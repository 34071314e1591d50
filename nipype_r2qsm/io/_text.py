"""JSON and tables, however an editor or a spreadsheet saved them."""

from __future__ import annotations

import codecs
import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import InputError
from ._files import reading, write_text

_MAX_BYTES = 2**26
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Return a file's text from UTF-8, UTF-16, UTF-32 or Windows-1252, with ``\\n`` line ends."""
    with reading(path, "text"):
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path}: too large for a sidecar or a table (over {_MAX_BYTES >> 20} MiB)")
        data = path.read_bytes()
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
        if encoding == "utf-8-sig" and b"\0" in data[:2]:
            encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_json(path: Path) -> dict[str, Any]:
    with reading(path, "JSON"):
        content = json.loads(read_text(path), strict=False)
    if not isinstance(content, dict):
        raise InputError(f"{path}: must hold a JSON object, in braces")
    return content


def sidecar_path(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")


def read_sidecar(path: Path) -> dict[str, Any]:
    """Return the JSON beside a data file, which is empty if there is none."""
    return read_json(sidecar_path(path)) if sidecar_path(path).exists() else {}


def write_json(path: Path, content: Mapping[str, Any]) -> Path:
    return write_text(path, json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n")


def plain(value: Any) -> Any:
    """Return ``value`` in JSON's own types, with null for what is not a finite number."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def numbers(metadata: Mapping[str, Any], key: str, source: Path | str) -> list[float]:
    """Return a sidecar's value as a list of numbers, which may have been saved as text. Absent, it is empty."""
    value = metadata.get(key)
    if value is None or value in ("", "n/a"):
        return []
    try:
        items = value if isinstance(value, list) else [value]
        found = [float(str(item).replace(",", ".")) for item in items]
    except ValueError:
        found = [math.nan]
    if not all(map(math.isfinite, found)):
        raise InputError(f"{source}: {key} in its sidecar is {value!r:.60}, which is not a number")
    return found


def read_table(path: Path) -> list[list[str]]:
    """Return the rows of a table parted by tabs, semicolons, commas or spaces, less blank lines and ``#`` comments."""
    lines = [line for line in read_text(path).split("\n") if line.strip(" \t,;") and not line.lstrip().startswith("#")]
    if lines and re.fullmatch(r'"?sep=."?', lines[0]):
        lines = lines[1:]
    delimiter = next((mark for mark in "\t;," if lines and mark in lines[0]), None)
    with reading(path, "a table"):
        rows = (
            csv.reader([line + "\n" for line in lines], delimiter=delimiter)
            if delimiter
            else (line.split() for line in lines)
        )
        return [[" ".join(cell.split()) for cell in row] for row in rows]


def write_table(path: Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] = ()) -> Path:
    """Write a BIDS table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    rows = list(rows)
    names = list(dict.fromkeys([*columns, *(name for row in rows for name in row)]))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([map(_cell, names), *([_cell(row.get(name)) for name in names] for row in rows)])
    return write_text(path, text.getvalue())


def _cell(value: Any) -> str:
    value = plain(value)
    if value is None or value == "":
        return "n/a"
    if not isinstance(value, str):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    text = " ".join(value.split())
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text
