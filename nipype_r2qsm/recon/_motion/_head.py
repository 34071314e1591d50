"""The encoding operator of a head that takes several poses under coils that stay where they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core import combine
from .._encoding import Encoding, Lines
from .._espirit import CoilMaps
from .._kspace import KSpace
from .._sense import Pass, Residuals
from ._motion import MM_PER_UNIT
from ._move import Resampler, pose_matrix


class Stretch(NamedTuple):
    """The samples of one pose, with each echo's shots. The pose at rest has no resamplers."""

    pose: np.ndarray
    lines: Lines
    shots: list[np.ndarray]
    there: Resampler | None
    back: Resampler | None


def still_encoding(kspace: KSpace, maps: CoilMaps, has_moved: bool) -> Encoding:
    # What moves in from beyond the maps or the slab needs a place in the image.
    return Encoding(replace(kspace, readouts=None), replace(maps, folded=None), fills_box=has_moved)


def few_poses(
    poses: np.ndarray, shots: Sequence[np.ndarray], alike_mm: float, most: int, on_average: bool = False
) -> np.ndarray:
    """Return (shot, 6) with few distinct poses, since each takes a pass of the operator. Only ``shots`` count.

    The group of shots whose poses spread most is halved, until every shot is within ``alike_mm`` of its group's pose;
    or, ``on_average``, until their root mean square is. A group that lies near rest is put at rest.
    """
    places = poses * MM_PER_UNIT
    groups = [np.unique(np.concatenate(shots))]
    while len(groups) < most:
        offsets = [places[group] - places[group].mean(0) for group in groups]
        squares = np.sum(np.concatenate(offsets) ** 2, 1)
        if np.sqrt(squares.mean() if on_average else squares.max()) <= alike_mm + 1e-6:
            break
        widest = int(np.argmax([np.sum(own**2) for own in offsets]))
        direction = np.linalg.svd(offsets[widest], full_matrices=False).Vh[0]
        is_beyond = offsets[widest] @ direction > 0
        groups[widest : widest + 1] = [groups[widest][is_beyond], groups[widest][~is_beyond]]

    few = np.zeros_like(poses)
    for group in groups:
        if np.linalg.norm(places[group].mean(0)) > alike_mm / 2:
            few[group] = poses[group].mean(0)
    return few


class MovingHead:
    """``shots`` are each echo's, by location. ``poses`` and the samples' ``weights`` are by shot."""

    def __init__(self, still: Encoding, shots: Sequence[np.ndarray], poses: np.ndarray, weights: np.ndarray) -> None:
        self.still = still
        self._moved = still.zeros()
        self.stretches = []

        distinct, pose_numbers = np.unique(poses, axis=0, return_inverse=True)
        pose_numbers = pose_numbers.ravel()
        for number in np.unique(pose_numbers[np.concatenate(shots)]):
            part = still.part([pose_numbers[echo] == number for echo in shots], [weights[echo] for echo in shots])
            part_shots = [echo[locations] for echo, locations in zip(shots, part.locations, strict=True)]
            pose = distinct[number]
            there = self.resampler(pose)
            back = Resampler(self._in_voxels(pose)) if there else None
            self.stretches.append(Stretch(pose, part, part_shots, there, back))

    def _in_voxels(self, pose: np.ndarray) -> np.ndarray:
        affine = self.still.affine
        return np.linalg.inv(affine) @ pose_matrix(pose) @ affine

    def resampler(self, pose: np.ndarray) -> Resampler | None:
        return Resampler(np.linalg.inv(self._in_voxels(pose))) if pose.any() else None

    def moved(self, planes: np.ndarray, there: Resampler | None, out: np.ndarray | None = None) -> np.ndarray:
        """Return the image at rest in another pose."""
        out = self.still.zeros() if out is None else out
        return there.apply(planes, out) if there else combine(out, 1, planes, 0, planes)

    def descend(self, planes: np.ndarray, coils: Pass, length: float) -> Residuals:
        """Take a gradient step for one pose after another. A step for all at once overshoots where samples meet."""
        norms = []
        for stretch in self.stretches:
            gradient = self.moved(planes, stretch.there, out=self._moved)
            norms.append(stretch.lines.gradient(gradient, coils))
            if stretch.back:
                stretch.back.apply(gradient, out=gradient)
            combine(planes, 1, planes, length, gradient)
        return Residuals(*np.sum(norms, 0))
