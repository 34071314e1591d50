"""Facts about a voxel grid, and morphology measured in millimetres."""

from __future__ import annotations

from fractions import Fraction
from functools import partial

import numpy as np
from scipy import ndimage

from ._compiled import inlined, kernel
from ._threads import each, in_pieces

# Converters agree on a voxel's size to this fraction of it.
_HEADER_ROUNDING = 1e-5
_LARGEST_DENOMINATOR = 1000


def voxel_size(affine: np.ndarray) -> np.ndarray:
    """Return the voxel's sides in mm.

    A side within a header's rounding of a simple fraction, such as 2 or 220/256, is returned as that fraction.
    Otherwise the seventh digit would decide whether three voxels of 2 mm lie within a radius of 6 mm.
    """
    sides = np.linalg.norm(affine[:3, :3], axis=0)
    if not np.isfinite(sides).all():
        return sides
    simple = np.array([float(Fraction(float(side)).limit_denominator(_LARGEST_DENOMINATOR)) for side in sides])
    return np.where(abs(simple - sides) < _HEADER_ROUNDING * sides, simple, sides)


def b0_direction(affine: np.ndarray) -> np.ndarray:
    """Return the main field's direction, the scanner's z, in voxel axes."""
    direction = affine[2, :3] / voxel_size(affine)
    return direction / np.linalg.norm(direction)


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Return the smallest box that holds the mask; for an empty one, the first voxel."""
    box = []
    for other_axes in ((1, 2), (0, 2), (0, 1)):
        occupied = np.flatnonzero(mask.any(other_axes)).tolist() or [0]
        box.append(slice(occupied[0], occupied[-1] + 1))
    return tuple(box)


def contiguous(volumes: np.ndarray) -> np.ndarray:
    """Return (..., x, y, z) in C's order. It copies a plane at a time, so that a transposition stays in cache."""
    if volumes.flags.c_contiguous:
        return np.asarray(volumes)
    out = np.empty(volumes.shape, volumes.dtype)

    def copy(start: int, stop: int) -> None:
        for y in range(start, stop):
            out[..., y, :] = volumes[..., y, :]

    in_pieces(copy, volumes.shape[-2], 4)
    return out


def finite(values: np.ndarray) -> np.ndarray:
    """Return a copy with 0 for NaN and infinity, in a third of ``np.nan_to_num``'s time."""
    return np.where(np.isfinite(values), values, values.dtype.type(0))


def values_in(volumes: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return ``volumes[:, mask]`` with each volume's values in one stretch. NumPy would interleave them."""
    return np.stack(each(lambda volume: volume[mask], volumes))


def sparse_sample(volumes: np.ndarray, count: int = 100_000) -> np.ndarray:
    """Return about ``count`` evenly spread voxels of (volume, x, y, z), as finite (volume, voxel)."""
    stride = max(1, volumes[0].size // count)
    return finite(volumes.reshape(len(volumes), -1)[:, ::stride])


def largest_part(mask: np.ndarray) -> np.ndarray:
    labels, count = ndimage.label(mask)
    if count < 2:
        return labels > 0
    return labels == np.bincount(labels[labels > 0]).argmax()


def fill_holes(mask: np.ndarray) -> np.ndarray:
    """Return ``mask`` with every enclosed gap filled. A single slice counts as a plane."""
    margins = [int(length > 1) for length in mask.shape]
    gaps = np.pad(~mask, [(margin, margin) for margin in margins], constant_values=True)
    labels, _ = ndimage.label(gaps)

    outside = labels == labels.flat[0]
    unpadded = tuple(slice(margin, margin + length) for margin, length in zip(margins, mask.shape, strict=True))
    return ~outside[unpadded]


def interior(mask: np.ndarray) -> np.ndarray:
    """Return the voxels whose six neighbours are all in ``mask``."""
    padded = np.pad(mask, 1)
    inner = mask & padded[:-2, 1:-1, 1:-1] & padded[2:, 1:-1, 1:-1]
    inner &= padded[1:-1, :-2, 1:-1] & padded[1:-1, 2:, 1:-1]
    inner &= padded[1:-1, 1:-1, :-2] & padded[1:-1, 1:-1, 2:]
    return inner


def deep_part(mask: np.ndarray, depth: np.ndarray | int) -> np.ndarray:
    """Return the voxels that have the mask all around them, to at least ``depth`` voxels along each axis."""
    widths = 2 * np.ceil(np.broadcast_to(depth, 3)).astype(int) + 1
    return box_blur(mask, tuple(widths)) > 1 - 0.5 / widths.prod()


def box_blur(volume: np.ndarray, width: int | tuple[int, ...], out: np.ndarray | None = None) -> np.ndarray:
    """Return the float32 mean over a box of odd ``width`` voxels a side, with zeros beyond the volume.

    It equals SciPy's ``uniform_filter``, whose strided passes would take most of the joint method's time.
    """
    widths = np.broadcast_to(width, 3).astype(np.int64)
    if out is None:
        out = np.empty(volume.shape, np.float32)
    blur = partial(_box_blur, np.ascontiguousarray(volume, np.float32), widths // 2, np.float32(1 / widths.prod()), out)
    in_pieces(blur, len(out), 4)
    return out


@kernel
def _box_blur(volume: np.ndarray, reach: np.ndarray, gain: float, out: np.ndarray, start: int, stop: int) -> None:
    """Sum neighbouring planes, then neighbouring rows of that plane, then neighbouring columns.

    The plane is flat, with ``reach`` zeros on every side, so that each sum is of long, shifted stretches.
    """
    nx, ny, nz = volume.shape
    pitch = nz + 2 * reach[2]
    padded = np.zeros((ny + 2 * reach[1]) * pitch, np.float32)
    along_x = np.empty(ny * nz, np.float32)
    along_y = np.empty(ny * pitch, np.float32)
    along_z = np.empty(ny * pitch - 2 * reach[2], np.float32)

    for x in range(start, stop):
        first = max(x - reach[0], 0)
        _sum_shifted(along_x, volume[first:].reshape(-1), min(x + reach[0] + 1, nx) - first, ny * nz)
        copy_rows(padded[reach[1] * pitch + reach[2] :], pitch, along_x, nz, (ny, nz), np.float32(1))
        _sum_shifted(along_y, padded, 2 * reach[1] + 1, pitch)
        _sum_shifted(along_z, along_y, 2 * reach[2] + 1, 1)
        copy_rows(out[x].reshape(-1), nz, along_z, pitch, (ny, nz), gain)


@inlined
def _sum_shifted(total: np.ndarray, values: np.ndarray, count: int, shift: int) -> None:
    """Sum ``count`` stretches of ``values``, each ``shift`` further on. Pairs spare half the stores."""
    for i in range(total.size):
        total[i] = values[i] if count % 2 else 0
    for number in range(count % 2, count, 2):
        first = values[number * shift :]
        second = values[(number + 1) * shift :]
        for i in range(total.size):
            total[i] += first[i] + second[i]


@inlined
def copy_rows(
    target: np.ndarray, target_pitch: int, source: np.ndarray, pitch: int, shape: tuple[int, int], gain: float
) -> None:
    for y in range(shape[0]):
        new = target[y * target_pitch :]
        row = source[y * pitch :]
        for z in range(shape[1]):
            new[z] = gain * row[z]
