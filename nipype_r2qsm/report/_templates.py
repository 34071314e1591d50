"""Filling the pages' templates. Every value is escaped, so users' text stays text."""

from __future__ import annotations

import math
import re
from functools import cache
from pathlib import Path

import jinja2

from ..io import write_text

_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f]")


def _figure(value: float | jinja2.Undefined | None) -> str:
    if value is None or isinstance(value, jinja2.Undefined) or math.isnan(value):
        return "n/a"
    rounded = float(f"{value:.3g}")
    return f"{rounded:g}"


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader(__package__)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["figure"] = _figure
    return environment


def write_page(path: Path, template: str, **values: object) -> Path:
    return write_text(path, _NOT_IN_XML.sub(" ", _environment().get_template(template).render(**values)))
