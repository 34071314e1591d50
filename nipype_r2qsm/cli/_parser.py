"""The options of ``r2qsm``."""

from __future__ import annotations

from pathlib import Path

from .. import __version__
from ..options import CHOICES, TEMPLATE_SPACE
from ._arguments import (
    Parser,
    add_acquisition_options,
    add_b0_option,
    add_map_options,
    add_series_option,
    option,
    positive,
)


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

    _add_selection(parser)
    _add_reconstruction(parser)
    _add_maps(parser)
    _add_corrections(parser)
    _add_regions(parser)
    _add_outputs(parser)
    _add_resources(parser)
    return parser


def _add_selection(parser: Parser) -> None:
    group = parser.add_argument_group("which scans")
    option(group, "--participant-label", nargs="+", metavar="LABEL", help="these subjects only, with or without sub-")
    option(group, "--session-label", nargs="+", metavar="LABEL", help="these sessions only, with or without ses-")
    option(group, "--bids-filter-file", type=Path, metavar="FILE", help="JSON of the entities that a scan must have")
    add_series_option(group)
    option(
        group,
        "--echoes",
        nargs="+",
        type=positive(int),
        metavar="N",
        help="use only these echoes, counted from 1 in order of time",
    )
    option(group, "--dry-run", action="store_true", help="list each scan and what would be done, and write nothing")


def _add_reconstruction(parser: Parser) -> None:
    group = parser.add_argument_group("reconstruction of k-space")
    option(
        group, "--recon", choices=CHOICES["recon"], help="the method (default: amp-pe, or lsq for fully sampled data)"
    )
    option(
        group,
        "--smoothness",
        type=positive(float),
        help="for joint: above 1 (default) for less noise, under 1 for more detail",
    )
    option(
        group, "--prior", choices=CHOICES["prior"], help="for amp-pe: Laplace (default) or Bernoulli-Gaussian mixture"
    )
    option(group, "--kappa", type=positive(float, True), help="for l1: the echoes' weight (default: by the L-curve)")
    option(group, "--xi", type=positive(float, True), help="for l1: S0's weight (default: by the L-curve)")
    option(
        group,
        "--virtual-coils",
        type=positive(int),
        metavar="N",
        help="coils to compress to (default: 8 or 16, as the signal needs)",
    )


def _add_maps(parser: Parser) -> None:
    group = add_map_options(parser)
    option(
        group,
        "--reference",
        metavar="{brain,csf,PATH}",
        help="where susceptibility is 0: the mask's mean (default), ventricular CSF, or a region's file",
    )


def _add_corrections(parser: Parser) -> None:
    group = add_acquisition_options(parser)
    add_b0_option(group)
    option(group, "--flip-phase", action="store_true", help="reverse the phase's sign")
    option(
        group,
        "--phase-range",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="the values of one turn of unfiltered phase",
    )


def _add_regions(parser: Parser) -> None:
    group = parser.add_argument_group("regions and template space")
    option(
        group,
        "--atlas",
        metavar="{aal,cit168,PATH}",
        help="regional values with no T1 image: the whole brain, the deep nuclei, or a folder with your own atlas",
    )
    option(
        group,
        "--output-spaces",
        nargs="+",
        choices=(TEMPLATE_SPACE,),
        help="also write R2* and susceptibility in this space, with the transforms",
    )
    option(
        group,
        "--labels",
        type=Path,
        metavar="PATH",
        help="regional values, from a segmentation or a derivatives or FreeSurfer folder",
    )
    option(
        group,
        "--label-names",
        type=Path,
        metavar="FILE",
        help="a table of index and name (default: the one beside the labels)",
    )
    option(group, "--register-labels", action="store_true", help="move the labels rigidly, by their T1 image")


def _add_outputs(parser: Parser) -> None:
    group = parser.add_argument_group("more outputs")
    option(group, "--separate", action="store_true", help="paramagnetic and diamagnetic susceptibility")
    option(
        group,
        "--r2",
        type=Path,
        metavar="PATH",
        help="for --separate: R2 in 1/s, as a file or a derivatives folder (default: approximated from R2*)",
    )
    option(group, "--uncertainty", action="store_true", help="the standard deviation of R2* in each voxel")
    option(
        group, "--swi", action="store_true", help="a susceptibility-weighted image and its minimum-intensity projection"
    )
    option(
        group,
        "--export-dicom",
        action="store_true",
        help="for DICOM input: the maps as series of the study, with the patient's identity",
    )


def _add_resources(parser: Parser) -> None:
    group = parser.add_argument_group("resources")
    option(
        group,
        "--nprocs",
        "--n-cpus",
        type=positive(int),
        metavar="N",
        help="cores in all (default: what cgroup and SLURM allow)",
    )
    option(
        group,
        "--omp-nthreads",
        type=positive(int),
        metavar="N",
        help="threads for one scan (default: the cores, shared among scans)",
    )
    option(
        group,
        "--mem-gb",
        type=positive(float),
        metavar="GB",
        help="memory in all (default: what cgroup and SLURM allow)",
    )
    option(
        group,
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="keep work files here, so that a changed option redoes only its own stages",
    )
    option(
        group, "--plugin", metavar="NAME", help="a Nipype plugin, such as SLURM or SLURMGraph (default: local workers)"
    )
    option(group, "--plugin-args", metavar="JSON", help="the plugin's arguments, as JSON or a JSON file")
