"""``r2qsm-tools compare``."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import numpy as np

from .. import InputError
from ..io import Grid, Notes, Overlay, check_new, load, naming, save_working
from ..metrics import all_metrics, pae
from ._console import LOG, OK


def run(arguments: argparse.Namespace) -> int:
    reference, grid = _load_map(arguments.reference)
    estimate, _ = _load_map(arguments.estimate, grid)
    mask = np.ones(reference.shape, bool)
    notes = Notes()
    if arguments.mask:
        mask = Overlay(arguments.mask, notes).mask_on(grid)
    for warning in notes.warnings:
        LOG.warning("%s", warning)
    if not mask.any():
        raise InputError("is empty on the maps' grid", file=arguments.mask)

    if arguments.demean:
        estimate = estimate - estimate[mask].mean()
        reference = reference - reference[mask].mean()
    with naming(arguments.reference):
        print(json.dumps(all_metrics(estimate, reference, mask)))

    if arguments.error_map:
        check_new(arguments.error_map, ".nii", ".nii.gz")
        save_working(arguments.error_map, pae(estimate, reference, mask), grid)
    return OK


def _load_map(path: Path, like: Grid | None = None) -> tuple[np.ndarray, Grid]:
    volumes, grid = load(path, like)
    if len(volumes) > 1:
        raise InputError("holds several volumes; give one map", file=path)
    return volumes[0], grid
