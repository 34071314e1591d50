"""``r2qsm-tools`` and its options."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from .. import __version__
from ..options import STUDY_METHODS, STUDY_RATES
from ._console import run_command
from ._parser import Parser, add_map_options, option, positive


def _rate(text: str) -> float:
    value = positive(float)(text.removesuffix("%"))
    value = value / 100 if text.endswith("%") else value
    if value > 1:
        raise argparse.ArgumentTypeError(f"{text!r} is over 1: write a tenth as 0.1 or 10%")
    return float(value)


def _add_pattern_options(parser: Any, distance: bool = True) -> None:
    option(
        parser,
        "--kind",
        choices=("poisson", "random"),
        default="poisson",
        help="Poisson-disk (default) or uniform random",
    )
    option(
        parser,
        "--centre",
        "--center",
        type=positive(int, True),
        metavar="N",
        help="the side of the full centre (default: 24)",
    )
    option(parser, "--seed", type=positive(int, True), default=0, help="the same seed gives the same result")
    if distance:
        option(
            parser,
            "--min-distance",
            type=positive(float, True),
            metavar="D",
            help="between samples, while there is room (default: 2)",
        )


def build_parser() -> Parser:
    parser = Parser(prog="r2qsm-tools", description="Simulate, convert, undersample and compare scans.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, **paths: str) -> Any:
        own = commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")
        for path, meaning in paths.items():
            own.add_argument(path, metavar=path.upper(), type=Path, help=meaning)
        return own

    simulate = command(
        "simulate", "write a BIDS dataset of a simulated head, with its true maps", output="a new folder"
    )
    option(simulate, "--kspace", action="store_true", help="write multi-coil k-space in place of images")
    option(simulate, "--rate", type=_rate, help="the share of k-space, which implies --kspace (default: 0.2; 1 is all)")
    option(
        simulate,
        "--shape",
        nargs=3,
        type=positive(int),
        default=(64, 96, 80),
        metavar=("X", "Y", "Z"),
        help="default: 64 96 80",
    )
    option(simulate, "--coils", type=positive(int), default=8, help="default: 8")
    option(
        simulate,
        "--noise",
        type=positive(float, True),
        default=0.02,
        help="the complex SD, where tissue is 0.9 (default: 0.02)",
    )
    option(
        simulate,
        "--echo-times",
        nargs="+",
        type=positive(float),
        metavar="SECONDS",
        help="default: 0.005 0.012 0.019 0.026",
    )
    option(simulate, "--field-strength", type=positive(float), default=3.0, metavar="TESLA", help="default: 3")
    option(simulate, "--tilt", type=float, default=0.0, metavar="DEGREES", help="of the head against B0")
    option(simulate, "--subjects", type=positive(int), default=1, metavar="N", help="default: 1")
    option(simulate, "--per-echo", action="store_true", help="a different pattern for each echo")
    _add_pattern_options(simulate)

    convert = command(
        "convert",
        "make a BIDS dataset, or add to one without overwriting",
        input="a folder or archive of DICOM, of dcm2niix's output or of raw files; or one raw file",
        output="the BIDS dataset",
    )
    option(
        convert,
        "--participant-label",
        default="",
        metavar="LABEL",
        help="for one patient (default: the next free number)",
    )
    option(convert, "--session-label", default="", metavar="LABEL", help="put the scans in this session")
    option(convert, "--dry-run", action="store_true", help="list what was found, and write nothing")

    pattern = command("pattern", "write a sampling pattern as a table, one row a sample", output="the table (.tsv)")
    option(
        pattern,
        "--shape",
        nargs=2,
        type=positive(int),
        required=True,
        metavar=("LINES", "PARTITIONS"),
        help="the y-z matrix",
    )
    option(pattern, "--rate", type=_rate, required=True, help="the share of that matrix")
    option(pattern, "--echoes", type=positive(int), metavar="N", help="a different pattern for each of N echoes")
    _add_pattern_options(pattern)

    undersample = command(
        "undersample", "keep part of a 3D scan's k-space", input="a raw file", output="a new ISMRMRD file (.h5)"
    )
    how = undersample.add_mutually_exclusive_group(required=True)
    option(how, "--rate", type=_rate, help="the share of k-space to keep")
    option(how, "--pattern", type=Path, metavar="FILE", help="a table from `pattern`")
    option(undersample, "--per-echo", action="store_true", help="a different pattern for each echo")
    _add_pattern_options(undersample)

    compare = command(
        "compare",
        "print a map's NAE, NRMSE, HFEN and XSIM as JSON",
        estimate="a map",
        reference="the map to judge it against",
    )
    option(compare, "--mask", type=Path, metavar="FILE", help="where errors count (default: everywhere)")
    option(
        compare,
        "--demean",
        action="store_true",
        help="take each map's mean in the mask out first, as susceptibility needs",
    )
    option(compare, "--error-map", type=Path, metavar="FILE", help="write each voxel's absolute error (PAE) here")

    study = command(
        "study",
        "undersample a fully sampled scan, and measure what each rate and method costs",
        input="a fully sampled 3D raw file, or a BIDS dataset with one",
        output="a folder for the table, plot and error maps",
    )
    option(study, "--rates", nargs="+", type=_rate, default=STUDY_RATES, metavar="RATE", help="default: 0.1 0.15 0.2")
    option(
        study,
        "--methods",
        nargs="+",
        choices=STUDY_METHODS,
        default=STUDY_METHODS[:-1],
        help="default: all but amp-pe-bgm",
    )
    option(study, "--per-echo", action="store_true", help="a different pattern for each echo")
    option(
        study,
        "--omp-nthreads",
        "--nprocs",
        type=positive(int),
        metavar="N",
        help="threads (default: every allowed core)",
    )
    option(study, "-w", "--work-dir", type=Path, metavar="DIR", help="keep work files here")
    _add_pattern_options(study, distance=False)
    add_map_options(study)
    return parser


def tools(argv: Sequence[str] | None = None) -> int:
    """Run ``r2qsm-tools`` with these arguments, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    module = {"simulate": "._simulate", "convert": "._convert"}.get(arguments.command, "._experiment")
    return run_command(lambda: getattr(import_module(module, __package__), arguments.command)(arguments))
