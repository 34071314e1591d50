"""``r2qsm-tools undersample``."""

from __future__ import annotations

import argparse

from .. import InputError
from ..io import ISMRMRD, Overrides, check_new, open_raw, read_pattern, write_ismrmrd
from ._console import LOG, OK
from ._pattern import make_pattern


def run(arguments: argparse.Namespace) -> int:
    check_new(arguments.output, *ISMRMRD.extensions)
    raw = open_raw(arguments.input, Overrides(sequence=arguments.sequence, reversed_axes=arguments.reversed_axes))
    acquisition = raw.acquisition
    if not acquisition.plane:
        raise InputError(
            "is a 2D scan, and the patterns are for the two phase-encoded axes of a 3D one", file=arguments.input
        )

    echoes = len(acquisition.echo_times)
    if arguments.pattern:
        pattern = read_pattern(arguments.pattern, (echoes, *acquisition.plane))
    else:
        pattern = make_pattern(arguments, acquisition.plane, arguments.rate, echoes if arguments.per_echo else None)
    if not acquisition.fully_sampled:
        LOG.warning("%s is undersampled already, so only the samples in both patterns are left", arguments.input)

    kept = raw.kspace(virtual_coils=acquisition.coils).undersample(pattern)
    write_ismrmrd(arguments.output, kept)
    LOG.info("Wrote %.1f%% of k-space to %s", 100 * kept.masks.mean(), arguments.output)
    return OK
