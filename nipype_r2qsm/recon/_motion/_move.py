"""Moving images rigidly, by interpolation along one axis after another."""

from __future__ import annotations

import math
from functools import cache, partial

import numpy as np
import scipy  # its rotations load on first use

from ..._core import aligned_zeros, in_pieces, inlined, kernel
from .._operators import WIDTH, load, spread, store

# A sinc under a Kaiser window, which reaches this many voxels each way. It passes 70% of the band within 1%.
_REACH = 5
_KAISER_BETA = 4.5
# Its weights are tabulated at this many steps to a voxel.
_STEPS = 256
_PIECES = 4


def _rotation(poses: np.ndarray) -> scipy.spatial.transform.Rotation:
    return scipy.spatial.transform.Rotation.from_rotvec(poses[..., 3:], degrees=True)


def pose_matrix(pose: np.ndarray) -> np.ndarray:
    """Return the 4×4 matrix of a pose: three shifts in mm, after a rotation vector in degrees."""
    matrix = np.eye(4)
    matrix[:3, :3] = _rotation(pose).as_matrix()
    matrix[:3, 3] = pose[:3]
    return matrix


def relative_poses(poses: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Return (shot, 6) poses as movements away from the pose ``rest``."""
    turns = _rotation(poses) * _rotation(rest).inv()
    relative = np.hstack([poses[:, :3] - turns.apply(rest[:3]), turns.as_rotvec(degrees=True)])
    return relative * (poses != rest).any(1, keepdims=True)


class Resampler:
    """Takes (..., x, y, z) volumes at the voxels ``matrix @ (x, y, z, 1)``. They repeat beyond their edges."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._passes: list[tuple[np.ndarray, np.ndarray]] = []
        for axis in (2, 1, 0):
            along_axis = np.eye(4)
            along_axis[axis] = matrix[axis]
            shift = matrix[axis] - np.eye(4)[axis]
            self._passes.insert(0, (shift, _weights(slope=shift[2])))
            matrix = matrix @ np.linalg.inv(along_axis)

    def apply(self, planes: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill ``out``, which may be ``planes``, and return it."""
        source, result = (array.reshape(-1, *array.shape[-3:]) for array in (planes, out))
        (along_x, along_y, along_z) = self._passes

        def within_slices(start: int, stop: int) -> None:
            _across_rows(result, result, 1, *along_y, start, stop)
            _along_rows(result, *along_z, start, stop)

        in_pieces(partial(_across_rows, source, result, 0, *along_x), source.shape[2], _PIECES)
        in_pieces(within_slices, source.shape[1], _PIECES)
        return out


def _weights(slope: float) -> np.ndarray:
    """Return (step, tap, voxel of a pack), by the fraction of a voxel that the pack's least shift leaves over.

    The shift grows by ``slope`` from one voxel of the pack to the next.
    """
    shifts = slope * np.arange(WIDTH)
    shifts -= shifts.min()
    taps = np.arange(1 - _REACH, _REACH + 1 + math.ceil(shifts.max()))
    fractions = np.arange(_STEPS + 1) / _STEPS
    distances = taps[:, None] - shifts - fractions[:, None, None]

    table = aligned_zeros(*distances.shape)
    table[:] = np.interp(distances.T, *_windowed_sinc()).T  # it searches least along the finest steps
    return table


@cache
def _windowed_sinc() -> tuple[np.ndarray, np.ndarray]:
    distances = np.linspace(-_REACH, _REACH, 2 * _REACH * _STEPS + 1)
    return distances, (np.sinc(distances) * np.kaiser(len(distances), _KAISER_BETA)).round(7)


@inlined
def _first_tap(shift: np.ndarray, x: int, y: int, z: int) -> tuple[int, int]:
    """Return the first tap's offset for the pack that starts at a voxel, and its step in the table of weights."""
    least = shift[0] * x + shift[1] * y + shift[2] * z + shift[3] + min(0.0, shift[2] * (WIDTH - 1))
    whole = math.floor(least)
    return whole + 1 - _REACH, int((least - whole) * _STEPS + 0.5)


@inlined
def _interpolate(repeated: np.ndarray, at: int, stride: int, weights: np.ndarray, out: np.ndarray, voxel: int) -> None:
    """Set a pack of each volume in ``out``, from its taps in ``repeated``. ``at`` and ``voxel`` are flat places."""
    in_volume = repeated[0].size
    out_volume = out[0].size
    for volume in range(0, len(out), 2):
        real = spread(0.0)
        imaginary = spread(0.0)
        for tap in range(len(weights)):
            weight = load(weights, tap * WIDTH)
            real = real + load(repeated, volume * in_volume + at + tap * stride) * weight
            imaginary = imaginary + load(repeated, (volume + 1) * in_volume + at + tap * stride) * weight
        store(out, volume * out_volume + voxel, real)
        store(out, (volume + 1) * out_volume + voxel, imaginary)


@kernel
def _across_rows(
    source: np.ndarray, out: np.ndarray, axis: int, shift: np.ndarray, table: np.ndarray, first: int, stop: int
) -> None:
    """Fill some planes of (volume, x, y, z), shifted along x or y. Each plane holds that axis and z.

    It is copied into ``repeated``, where its rows lie close together and go on beyond its end.
    """
    volumes, nx, ny, nz = source.shape
    length = ny if axis else nx
    taps = table.shape[1]
    repeated = np.empty((volumes, length + taps, nz), np.float32)
    for plane in range(first, stop):
        for volume in range(volumes):
            for row in range(length + taps):
                x, y = (plane, row % length) if axis else (row % length, plane)
                for start in range(0, nz, WIDTH):
                    z = min(start, nz - WIDTH)
                    pack = load(source, ((volume * nx + x) * ny + y) * nz + z)
                    store(repeated, (volume * (length + taps) + row) * nz + z, pack)

        for row in range(length):
            x, y = (plane, row) if axis else (row, plane)
            for start in range(0, nz, WIDTH):
                z = min(start, nz - WIDTH)
                offset, step = _first_tap(shift, x, y, z)
                _interpolate(repeated, (row + offset) % length * nz + z, nz, table[step], out, (x * ny + y) * nz + z)


@kernel
def _along_rows(source: np.ndarray, shift: np.ndarray, table: np.ndarray, first_x: int, stop_x: int) -> None:
    """Shift some slices of (volume, x, y, z) along z, in place."""
    volumes, nx, ny, nz = source.shape
    taps = table.shape[1]
    repeated = np.empty((volumes, 2 * nz + taps + WIDTH), np.float32)
    for line in range(first_x * ny, stop_x * ny):
        x, y = divmod(line, ny)
        for volume in range(volumes):
            row = ((volume * nx + x) * ny + y) * nz
            for lap in range(0, nz + taps + WIDTH, nz):
                for start in range(0, min(nz, nz + taps + WIDTH - lap), WIDTH):
                    z = min(start, nz - WIDTH)
                    store(repeated, volume * repeated.shape[1] + lap + z, load(source, row + z))

        for start in range(0, nz, WIDTH):
            z = min(start, nz - WIDTH)
            offset, step = _first_tap(shift, x, y, z)
            _interpolate(repeated, (z + offset) % nz, 1, table[step], source, line * nz + z)
