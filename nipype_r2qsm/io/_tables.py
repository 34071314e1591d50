"""Tables, however a spreadsheet saved them."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from .. import InputError
from ._files import replacing
from ._text import read_text

_DELIMITERS = ("\t", ";", ",")
# Excel's way of naming the delimiter.
_SEPARATOR_LINE = re.compile(r'"?sep=."?[\t;,]*$')
# A colour such as #ff0000 at the start of a row is no comment.
_COMMENT = re.compile(r"\s*#(?![0-9a-fA-F]{6,8}[\t;, ])")
_QUOTED_CELL = re.compile(r'(?:^|(?<=[\t;, ]))"(?:[^"]|"")*"(?=[\t;, ]|$)')
_OPEN_QUOTE = re.compile(r'(^|[\t;,]) *"')
_TYPED_LINE = re.compile(r"\s*\d+ +[^\d\s]")
# A quote that stays open for more lines than this was left open by mistake.
_LINES_IN_A_CELL = 100
_FORMULA_STARTS = ("=", "+", "-", "@")
_SIGNED_NUMBER = re.compile(r"[+-]\d*\.?\d+(e[+-]?\d+)?", re.IGNORECASE)


def read_table(path: Path) -> list[list[str]]:
    """Return the rows of a table parted by tabs, semicolons, commas or spaces, less blank lines and ``#`` comments."""
    lines = table_lines(path)
    delimiter = find_delimiter(list(lines.values()))
    return [split_line(line, delimiter, f"{path}: line {number}") for number, line in lines.items()]


def table_lines(path: Path) -> dict[int, str]:
    """Return the lines that hold something, by their numbers. A quoted cell with a line break makes one line."""
    lines: dict[int, str] = {}
    open_at = 0
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if open_at and number - open_at > _LINES_IN_A_CELL:
            break
        if open_at:
            lines[open_at] += " " + line
            open_at = open_at if _leaves_a_quote_open(lines[open_at]) else 0
        elif line.strip(' \t,;"') and not _COMMENT.match(line) and not _SEPARATOR_LINE.match(line):
            lines[number] = line
            open_at = number if _leaves_a_quote_open(line) else 0
    if open_at:
        raise InputError(f"line {open_at} opens a quote that is never closed; close it", file=path)
    return lines


def _leaves_a_quote_open(line: str) -> bool:
    return bool(_OPEN_QUOTE.search(_QUOTED_CELL.sub("x", line)))


def find_delimiter(lines: list[str]) -> str:
    """Return the mark that parts nearly all lines, which a title above them lacks. A space stands for any blanks."""
    unquoted = [_QUOTED_CELL.sub("x", line) for line in lines]
    for mark in _DELIMITERS:
        # In a typed list, "1 Putamen, left", the marks are part of the names.
        parted = [line for line in unquoted if mark in line and not _TYPED_LINE.match(line.partition(mark)[0])]
        if 2 * len(parted) >= len(lines) > 0 and mark in unquoted[-1] + unquoted[len(lines) // 2]:
            return mark
    return " "


def split_line(line: str, delimiter: str, where: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"{where} cannot be read ({error})") from error
    return [" ".join(cell.split()) for cell in cells]


def write_table(path: Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None) -> Path:
    """Write a BIDS table. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    With its ``columns`` given, the rows are never all held at once.
    """
    if columns is None:
        rows = list(rows)
        columns = list(dict.fromkeys(name for row in rows for name in row))

    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, map(row.get, columns)) for row in rows)
    return path


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else "n/a"
    if isinstance(value, str):
        return _text_cell(value)
    if value is None:
        return "n/a"
    return _cell(value.item()) if isinstance(value, np.generic) else str(value)


@lru_cache(maxsize=1024)
def _text_cell(value: str) -> str:
    text = " ".join(value.split())
    is_formula = text.startswith(_FORMULA_STARTS) and not _SIGNED_NUMBER.fullmatch(text)
    return "'" + text if is_formula else text or "n/a"
