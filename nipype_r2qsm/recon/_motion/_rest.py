"""Giving a scan the samples that a head at rest would have given."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft

from ..._core import TURN, voxel_size
from .._espirit import CoilMaps, first_set, on_grid
from .._fista import StepSettings
from .._kspace import KSpace
from ._field import steadied
from ._fit import image_at_rest
from ._head import MovingHead, few_poses, still_encoding
from ._motion import Motion
from ._views import ROOM, coarser, shots_of, with_echoes

# These maps reach further than the reconstruction's, since the head moves about in them.
_CROP = 0.8
# Coils are smooth, so their maps are made in slices of this many mm for an adult.
_MAP_SLICE_MM = 8
_ITERATIONS_FOR_MAPS = 3
_ITERATIONS = 7
# Poses count as one within these fractions of a voxel: for the maps in every shot, and for the scan on average.
_ALIKE_VOXELS_FOR_MAPS = 0.03
_ALIKE_VOXELS = 0.05
_MOST_POSES = 10


def undo_motion(kspace: KSpace, motion: Motion) -> KSpace:
    """Correct a scan's samples, so that any reconstruction can take them.

    Args:
        kspace: the scan.
        motion: from ``estimate_motion`` of the same scan.

    Returns:
        The same lines, as in a steady field with the head where it lay in the middle of the scan.
    """
    if not motion.poses.any():
        return steadied(kspace, motion)
    maps = maps_at_rest(kspace, motion, _MAP_SLICE_MM * motion.scale)
    poses = few_poses(motion.poses, shots_of(kspace), _ALIKE_VOXELS * _voxel_mm(kspace), _MOST_POSES, on_average=True)

    # The moving head's images take twice the memory of a reconstruction's, so half of the echoes go at a time.
    samples: tuple[np.ndarray, ...] = ()
    for echoes in np.array_split(range(len(kspace.masks)), min(2, len(kspace.masks))):
        half = steadied(with_echoes(kspace, echoes.tolist()), motion)
        samples += _moved_back(half, maps, poses, _ITERATIONS).samples
    return replace(kspace, samples=samples)


def maps_at_rest(kspace: KSpace, motion: Motion, slice_mm: float = 0, guess: CoilMaps | None = None) -> CoilMaps:
    """Motion spoils the centre of k-space, so the maps are made again once it is undone there, by a first ``guess``."""
    centre = steadied(coarser(kspace, slice_mm, phase_mm=np.inf, room=ROOM), motion)
    if kspace.calibration is None and motion.poses.any():
        guess = on_grid(guess or first_set(centre, _CROP), centre.shape)
        poses = few_poses(motion.poses, shots_of(centre), _ALIKE_VOXELS_FOR_MAPS * _voxel_mm(centre), _MOST_POSES)
        centre = _moved_back(centre, guess, poses, _ITERATIONS_FOR_MAPS)
    return on_grid(first_set(centre, _CROP), kspace.shape)


def _voxel_mm(kspace: KSpace) -> float:
    return float(voxel_size(kspace.geometry.affine)[1:].mean())


def _moved_back(kspace: KSpace, maps: CoilMaps, poses: np.ndarray, iterations: int) -> KSpace:
    still = still_encoding(kspace, maps, has_moved=True)
    head = MovingHead(still, shots_of(kspace), poses, weights=np.ones(len(poses)))
    schedule = [StepSettings().long_step(still)] * iterations
    return _at_rest(kspace, head, image_at_rest(still, head.descend, schedule))


def _at_rest(kspace: KSpace, head: MovingHead, planes: np.ndarray) -> KSpace:
    """Replace what the image explains of each line by its samples at rest, and shift back what it does not explain.

    A rotation takes a line off the grid, so only a model can put it back. The residual keeps the line's own noise.
    """
    samples = tuple(np.array(echo) for echo in kspace.samples)
    still = head.still
    for echo, at_rest in enumerate(still.samples(planes)):
        samples[echo][still.slices, :, still.locations[echo]] = at_rest

    for stretch in head.stretches:
        part = stretch.lines
        shift = np.linalg.solve(kspace.geometry.affine[:3, :3], stretch.pose[:3]) / kspace.shape
        for echo, residual in enumerate(part.samples(head.moved(planes, stretch.there), of_residual=True)):
            y, z = (np.argwhere(kspace.masks[echo])[part.locations[echo]] - np.array(kspace.shape[1:]) // 2).T
            along_x = fft.fftfreq(len(residual))[:, None, None] * shift[0] * kspace.shape[0]
            ramp = np.exp(1j * TURN * (along_x + y * shift[1] + z * shift[2])).astype(np.complex64)
            samples[echo][still.slices, :, part.locations[echo]] += fft.ifft(fft.fft(residual, axis=0) * ramp, axis=0)
    return replace(kspace, samples=samples)
