"""Filling the pages' templates. Every value is escaped, so users' text stays text."""

from __future__ import annotations

import base64
import hashlib
import math
from functools import cache
from pathlib import Path

import jinja2
from markupsafe import Markup

from ..io import replacing

_NOT_IN_XML = bytes(code for code in range(32) if code not in b"\t\n")
_TO_SPACES = bytes.maketrans(_NOT_IN_XML, b" " * len(_NOT_IN_XML))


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


def write_page(path: Path, template: str, script: str = "", **values: object) -> Path:
    """A page's policy names its one ``script`` by a hash, so a browser runs no other."""
    if script:
        source = (Path(__file__).with_name("templates") / script).read_text("utf-8")
        digest = base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
        values |= {"script": Markup(source), "script_hash": digest}
    page = _environment().get_template(template).render(**values)
    with replacing(path) as partial:
        partial.write_bytes(page.encode("utf-8", "replace").translate(_TO_SPACES))
    return path
