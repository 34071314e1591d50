"""``r2qsm-tools sequence``."""

from __future__ import annotations

import argparse

import numpy as np

from .. import InputError
from ..io import check_new, check_size, naming, replacing
from ..sequence import Protocol, design_shot, draw_shot, write_sequence
from ._console import LOG, OK
from ._pattern import make_pattern

_SETTINGS = ("flip_angle", "bandwidth", "max_gradient", "max_slew", "readout_oversampling", "order", "pulseq_version")


def run(arguments: argparse.Namespace) -> int:
    output = arguments.output
    check_new(output, ".seq")
    picture = output.with_suffix(".png")
    check_new(picture)
    echoes = len(arguments.echo_times)
    check_size(output, arguments.matrix, echoes)

    with naming(output):
        protocol = _protocol(arguments)
        protocol.check_rate(arguments.rate)
        pattern = make_pattern(arguments, protocol.matrix[1:], arguments.rate, echoes if arguments.per_echo else None)
        shot = design_shot(protocol, np.broadcast_to(pattern, (echoes, *protocol.matrix[1:])))

    with replacing(output) as sequence_file, replacing(picture) as picture_file:
        seconds = write_sequence(sequence_file, shot)
        draw_shot(picture_file, shot)

    times = ", ".join(f"{1000 * time:.2f}" for time in shot.echo_times)
    LOG.info("Wrote %s, and one TR as %s", output, picture.name)
    LOG.info(
        "The scan lasts %.1f minutes (%.0f s), for %.1f%% of k-space.", seconds / 60, seconds, 100 * pattern.mean()
    )
    LOG.info("TE %s ms; TR %.2f ms; bandwidth %.0f Hz a voxel.", times, 1000 * shot.repetition_time, shot.bandwidth)
    LOG.info("It has never been played on a scanner. Check stimulation and SAR there, and try a phantom first.")
    return OK


def _protocol(arguments: argparse.Namespace) -> Protocol:
    if max(arguments.echo_times) < 0.2:
        raise InputError("--echo-times are in ms here, as on a scanner")
    given = {name: getattr(arguments, name) for name in _SETTINGS if getattr(arguments, name) is not None}
    return Protocol(
        fov=tuple(arguments.fov),
        matrix=tuple(arguments.matrix),
        echo_times=tuple(time / 1000 for time in arguments.echo_times),
        repetition_time=arguments.tr and arguments.tr / 1000,
        **given,
    )
