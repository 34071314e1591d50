"""What an array of coils measures of a phantom."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import GYROMAGNETIC_RATIO
from ..recon import Geometry, KSpace, centred_fft
from ._grid import complex_noise, coordinates


def coil_maps(shape: Sequence[int], count: int) -> np.ndarray:
    """Simulate coils that are spread around the field of view.

    Args:
        shape: (x, y, z), in voxels.
        count: the number of coils.

    Returns:
        Complex64 (coil, x, y, z), with a root-sum-of-squares of 1.
    """
    points = coordinates(shape, 2 / np.array(shape))
    maps = np.empty((count, *shape), np.complex64)
    for coil in range(count):
        # Even steps in height and golden angles around it spread points evenly over a sphere.
        height = 1 - (2 * coil + 1) / count
        angle = coil * np.pi * (3 - 5**0.5)
        ring = np.sqrt(1 - height**2)
        place = 1.25 * np.array([ring * np.cos(angle), ring * np.sin(angle), height])

        squared_distance = sum((axis - np.float32(at)) ** 2 for axis, at in zip(points, place, strict=True)) + 0.3
        phase = np.float32(angle) + 1.5 * np.sqrt(squared_distance)
        maps[coil] = np.exp(1j * phase) / squared_distance**1.5
    return maps / np.sqrt(sum(abs(coil) ** 2 for coil in maps))


def to_kspace(
    echoes: np.ndarray,
    echo_times: Sequence[float],
    affine: np.ndarray,
    pattern: np.ndarray | None = None,
    *,
    coils: int = 8,
    noise: float = 0.0,
    field_strength: float = 3.0,
    seed: int = 0,
) -> KSpace:
    """Simulate what an array of coils measures.

    Args:
        echoes: complex (echo, x, y, z).
        echo_times: in s, one for each echo.
        affine: from voxels to RAS+ mm.
        pattern: boolean (y, z) or (echo, y, z); by default all of k-space.
        coils: their number.
        noise: the complex SD of a sample, in the echoes' units.
        field_strength: in T.
        seed: of the noise.

    Returns:
        The samples, in physical coils.
    """
    count, nx, ny, nz = echoes.shape
    maps = coil_maps((nx, ny, nz), coils)
    masks = np.broadcast_to(True if pattern is None else pattern, (count, ny, nz)).copy()

    rng = np.random.default_rng(seed)
    samples = []
    for echo, mask in zip(echoes.astype(np.complex64), masks, strict=True):
        clean = np.stack([centred_fft(coil * echo, (1, 2))[:, mask] for coil in maps], 1)
        samples.append(np.ascontiguousarray(clean + complex_noise(rng, clean.shape, noise)))

    geometry = Geometry(affine, (nx, ny, nz))
    return KSpace(tuple(samples), masks, tuple(echo_times), geometry, GYROMAGNETIC_RATIO * field_strength)
