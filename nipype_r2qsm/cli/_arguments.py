"""What the two commands' parsers share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from .. import InputError
from ..options import CHOICES, Options

Group = argparse._ActionsContainer
# Options that only one reconstruction takes.
_METHOD_OF = {"smoothness": "joint", "prior": "amp-pe", "kappa": "l1", "xi": "l1"}


class Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False  # or a new option could break a command that works today

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def positive(kind: type[int] | type[float], or_zero: bool = False) -> Callable[[str], float]:
    """Return an argument type for finite numbers above 0, or from 0."""
    number = "whole number" if kind is int else "number"
    bound = "from 0" if or_zero else "above 0"

    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if 0 < value < math.inf or (or_zero and value == 0):
            return value
        raise argparse.ArgumentTypeError(f"{text!r} is not a {number} {bound}")

    return convert


def option(group: Group, *flags: str, **settings: Any) -> None:
    """Add an option. As in fMRIPrep, underscores may stand for its hyphens; help shows only the hyphens."""
    action = group.add_argument(*flags, **settings)
    hidden: dict[str, Any] = settings | {"dest": action.dest, "help": argparse.SUPPRESS}
    for flag in flags:
        name = flag.lstrip("-")
        if "-" in name:
            group.add_argument("--" + name.replace("-", "_"), **hidden)


def add_map_options(parser: Parser) -> Group:
    group = parser.add_argument_group("maps")
    option(
        group,
        "--mask",
        metavar="{brain,threshold,PATH}",
        help="brain (default); threshold, for phantoms, slabs and tissue without fat; or a mask or derivatives folder",
    )
    option(
        group,
        "--preset",
        choices=CHOICES["preset"],
        help="paper is the AMP-PE paper's chain: per-echo Laplacian unwrapping, PDF, MEDI",
    )
    option(group, "--unwrap", choices=CHOICES["unwrap"], help="phase unwrapping (default: path)")
    option(group, "--background", choices=CHOICES["background"], help="background field removal (default: lbv)")
    option(group, "--inversion", choices=CHOICES["inversion"], help="dipole inversion (default: tv)")
    option(
        group,
        "--inversion-weight",
        type=positive(float),
        metavar="W",
        help="for tv and medi: the weight in ppm·mm, to hold it fixed in a cohort (default: from each scan's noise)",
    )
    option(
        group,
        "--skip-r2star-correction",
        action="store_true",
        help="fit R2* plainly, without correcting for steep fields and the noise floor",
    )
    option(group, "--skip-qsm", action="store_true", help="make no field or susceptibility map")
    return group


def add_acquisition_options(parser: Parser) -> Group:
    group = parser.add_argument_group("what the files lack or get wrong")
    option(
        group,
        "--echo-times",
        nargs="+",
        type=positive(float),
        metavar="SECONDS",
        help="one for each echo, in the files' order",
    )
    option(group, "--field-strength", type=positive(float), metavar="TESLA", help="the main field")
    add_sequence_option(group)
    return group


def add_sequence_option(group: Group) -> None:
    option(
        group,
        "--sequence",
        type=Path,
        metavar="FILE",
        help="the Pulseq file of a raw scan (default: a .seq beside it with the same stem, if there is one)",
    )


def add_b0_option(group: Group) -> None:
    option(
        group,
        "--b0-direction",
        nargs=3,
        type=float,
        metavar=("X", "Y", "Z"),
        help="the main field's direction in voxel axes (default: the sidecar's B0_dir, or the header's z)",
    )


def add_series_option(group: Group) -> None:
    option(
        group,
        "--series",
        nargs="+",
        type=positive(int, or_zero=True),
        metavar="N",
        help="use these DICOM series and no others, whatever they were taken for",
    )


def options_from(arguments: argparse.Namespace) -> Options:
    given: dict[str, Any] = {}
    for field in fields(Options):
        value = getattr(arguments, field.name, None)
        if value is not None:
            given[field.name] = tuple(value) if isinstance(value, list) else value

    recon = given.get("recon", "amp-pe")
    for name, method in _METHOD_OF.items():
        if name in given and recon != method:
            raise InputError(f"--{name} would have no effect: it is for --recon {method}")
    return Options(**given)
