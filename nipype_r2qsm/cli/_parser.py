"""The options of ``r2qsm``."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from .. import InputError, __version__
from ..options import CHOICES, Options


class Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False  # or a new option could break a command that works today

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def positive(kind: Callable[[str], Any], or_zero: bool = False) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (0 < value < math.inf or (or_zero and value == 0)):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a {'whole ' * (kind is int)}number {'from' if or_zero else 'above'} 0"
            )
        return value

    return convert


def option(group: Any, *names: str, **settings: Any) -> None:
    """Add an option. As in fMRIPrep, underscores may stand for its hyphens; help shows only the hyphens."""
    action = group.add_argument(*names, **settings)
    for name in names:
        if "-" in name[2:]:
            group.add_argument(
                "--" + name[2:].replace("-", "_"), **settings | {"dest": action.dest, "help": argparse.SUPPRESS}
            )


def add_map_options(parser: Any) -> None:
    """Add the options that ``r2qsm`` and ``r2qsm-tools study`` share."""
    maps = parser.add_argument_group("maps")
    option(
        maps,
        "--mask",
        metavar="{brain,threshold,PATH}",
        help="brain (default); threshold, for phantoms, slabs and other organs; or a mask file or derivatives dataset",
    )
    option(
        maps,
        "--preset",
        choices=CHOICES["preset"],
        help="paper is the AMP-PE paper's chain: per-echo Laplacian unwrapping, PDF, MEDI",
    )
    option(maps, "--unwrap", choices=CHOICES["unwrap"], help="phase unwrapping (default: path)")
    option(maps, "--background", choices=CHOICES["background"], help="background field removal (default: lbv)")
    option(maps, "--inversion", choices=CHOICES["inversion"], help="dipole inversion (default: tv)")
    option(maps, "--skip-qsm", action="store_true", help="make no field or susceptibility map")
    lacks = parser.add_argument_group("what the files lack or get wrong")
    option(
        lacks,
        "--echo-times",
        nargs="+",
        type=positive(float),
        metavar="SECONDS",
        help="one for each echo, in the files' order",
    )
    option(lacks, "--field-strength", type=positive(float), metavar="TESLA", help="the main field")


def build_parser() -> Parser:
    parser = Parser(
        prog="r2qsm",
        description="R2* and susceptibility maps from multi-echo gradient-echo MRI.",
        epilog="Exit status: 0 if every scan is done, 1 if some failed, 2 for a wrong call or unusable input.",
    )
    parser.add_argument(
        "input",
        metavar="INPUT",
        type=Path,
        help="a BIDS dataset, a folder or archive of DICOM, or a raw file (.h5, .mrd, .dat, .cfl)",
    )
    parser.add_argument("output", metavar="OUTPUT", type=Path, help="the BIDS derivatives dataset to write")
    parser.add_argument(
        "level",
        nargs="?",
        choices=("participant", "group"),
        default="participant",
        help="participant (default) makes maps; group then gathers them in tables and a page",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    select = parser.add_argument_group("which scans")
    option(select, "--participant-label", nargs="+", metavar="LABEL", help="these subjects only, with or without sub-")
    option(select, "--session-label", nargs="+", metavar="LABEL", help="these sessions only, with or without ses-")
    option(select, "--bids-filter-file", type=Path, metavar="FILE", help="JSON of the entities that a scan must have")
    option(select, "--dry-run", action="store_true", help="list each scan and what would be done, and write nothing")
    recon = parser.add_argument_group("reconstruction of k-space")
    option(
        recon, "--recon", choices=CHOICES["recon"], help="the method (default: amp-pe, or lsq for fully sampled data)"
    )
    option(
        recon,
        "--smoothness",
        type=positive(float),
        help="for joint: above 1 (default) for less noise, under 1 for more detail",
    )
    option(
        recon, "--prior", choices=CHOICES["prior"], help="for amp-pe: Laplace (default) or Bernoulli-Gaussian mixture"
    )
    option(recon, "--kappa", type=positive(float, True), help="for l1: the echoes' weight (default: by the L-curve)")
    option(recon, "--xi", type=positive(float, True), help="for l1: S0's weight (default: by the L-curve)")
    option(
        recon,
        "--virtual-coils",
        type=positive(int),
        metavar="N",
        help="coils to compress to (default: 8 or 16, as the signal needs)",
    )
    add_map_options(parser)
    maps, lacks = parser._action_groups[-2:]
    option(
        maps,
        "--reference",
        metavar="{brain,csf,PATH}",
        help="where susceptibility is 0: the mask's mean (default), ventricular CSF, or a region's file",
    )
    option(lacks, "--flip-phase", action="store_true", help="reverse the phase's sign")
    option(
        lacks,
        "--phase-range",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="the values of one turn of unfiltered phase",
    )
    more = parser.add_argument_group("more outputs")
    option(
        more,
        "--labels",
        type=Path,
        metavar="PATH",
        help="regional values, from a segmentation or a derivatives or FreeSurfer folder",
    )
    option(
        more,
        "--label-names",
        type=Path,
        metavar="FILE",
        help="a table of index and name (default: the one beside the labels)",
    )
    option(
        more, "--swi", action="store_true", help="a susceptibility-weighted image and its minimum-intensity projection"
    )
    option(
        more,
        "--export-dicom",
        action="store_true",
        help="for DICOM input: the maps as series of the study, with the patient's identity",
    )
    engine = parser.add_argument_group("resources")
    option(
        engine,
        "--nprocs",
        "--n-cpus",
        type=positive(int),
        metavar="N",
        help="cores in all (default: what cgroup and SLURM allow)",
    )
    option(
        engine,
        "--omp-nthreads",
        type=positive(int),
        metavar="N",
        help="threads for one scan (default: the cores, shared among scans)",
    )
    option(
        engine,
        "--mem-gb",
        type=positive(float),
        metavar="GB",
        help="memory in all (default: what cgroup and SLURM allow)",
    )
    option(
        engine,
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="keep work files here, so that a changed option redoes only its own stages",
    )
    option(
        engine, "--plugin", metavar="NAME", help="a Nipype plugin, such as SLURM or SLURMGraph (default: local workers)"
    )
    option(engine, "--plugin-args", metavar="JSON", help="the plugin's arguments, as JSON or a JSON file")
    return parser


def options_from(arguments: argparse.Namespace) -> Options:
    values = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
    given: dict[str, Any] = {
        name: tuple(v) if isinstance(v, list) else v for name, v in values.items() if v is not None
    }
    for name, method in (("smoothness", "joint"), ("prior", "amp-pe"), ("kappa", "l1"), ("xi", "l1")):
        if name in given and given.get("recon", "amp-pe") != method:
            raise InputError(f"--{name} would have no effect: it is for --recon {method}")
    return Options(**given)
