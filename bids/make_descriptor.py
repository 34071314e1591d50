"""Write the Boutiques descriptor from the parser of r2qsm. A test fails when the two are out of step.

python bids/make_descriptor.py > bids/r2qsm.json
"""

import argparse
import json
from pathlib import Path
from typing import Any

from nipype_r2qsm import __version__
from nipype_r2qsm.cli import build_parser

# The names that the BIDS App specification gives the three arguments.
_IDS = {"input": "bids_dir", "output": "output_dir", "level": "analysis_level"}


def describe(action: argparse.Action) -> dict[str, Any]:
    name = _IDS.get(action.dest, action.dest)
    entry = {"id": name, "name": name.replace("_", " "), "description": action.help, "value-key": f"[{name.upper()}]"}
    entry["optional"] = action.dest not in ("input", "output")
    if action.nargs == 0:
        entry["type"] = "Flag"
    elif number := getattr(action.type, "number", None):
        entry |= {"type": "Number", "integer": number.kind is int}
    else:
        entry["type"] = "File" if action.type is Path and name not in ("output_dir", "work_dir") else "String"
    if action.option_strings:
        entry["command-line-flag"] = next(flag for flag in action.option_strings if flag.startswith("--"))
    if action.choices:
        entry["value-choices"] = list(action.choices)
    if action.nargs in ("+", 2, 3):
        entry["list"] = True
    if isinstance(action, argparse._AppendAction):
        entry |= {"list": True, "list-separator": f" {entry['command-line-flag']} "}
    return entry


def descriptor() -> dict[str, Any]:
    parser = build_parser()
    inputs = [describe(a) for a in parser._actions if a.help != argparse.SUPPRESS and a.dest not in ("help", "version")]
    return {
        "name": "r2qsm",
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["r2qsm", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [{"id": "derivatives", "name": "BIDS derivatives", "path-template": "[OUTPUT_DIR]"}],
        "tags": {"domain": ["neuroinformatics", "mri"], "application-type": "bids"},
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
