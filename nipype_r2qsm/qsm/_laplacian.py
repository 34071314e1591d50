"""Phase unwrapping through the Laplacian.

A phase's steps between neighbours do not depend on its wraps. Their divergence is the true phase's Laplacian, and
Poisson's equation gives the phase back. Schofield and Zhu (2003) take each step's sine, which flattens steep phase.
Here the wrapped step itself is taken.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from .._core import checks_units, finite, median, thread_count, voxel_size, wrap

# The weighted solution only has to come within π of the phase, which a few preconditioned steps achieve.
_WEIGHTED_ITERATIONS = 20
_WEIGHTED_TOLERANCE = 1e-3


class Poisson:
    """Poisson's equation on a grid, with no flux through its faces."""

    def __init__(self, shape: tuple[int, ...], affine: np.ndarray) -> None:
        self._gains = (1 / voxel_size(affine) ** 2).astype(np.float32)
        x, y, z = (
            gain * (2 * np.cos(np.pi * np.arange(n) / n) - 2) for n, gain in zip(shape, self._gains, strict=True)
        )
        self._response = (x[:, None, None] + y[:, None] + z).astype(np.float32)
        self._response[0, 0, 0] = np.inf

    def divergence(self, steps: Sequence[np.ndarray]) -> np.ndarray:
        """Return the Laplacian of the volume whose differences along each axis are ``steps``."""
        zero = np.float32(0)
        x, y, z = (self._gains[axis] * np.diff(steps[axis], 1, axis, zero, zero) for axis in range(3))
        return x + y + z

    def solve(self, laplacian: np.ndarray) -> np.ndarray:
        """Return the volume with this Laplacian and a mean of 0."""
        workers = thread_count()
        return fft.idctn(fft.dctn(laplacian, workers=workers) / self._response, workers=workers)


def wrapped_steps(phase: np.ndarray) -> list[np.ndarray]:
    """Return the phase's differences along each axis, from −π to π."""
    return [wrap(np.diff(phase, axis=axis)) for axis in range(3)]


@checks_units
def unwrap_laplacian(phase: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Unwrap through the Laplacian. The result never holds a wrap, but is right only up to a harmonic field.

    Args:
        phase: (x, y, z) in rad.
        affine: from voxels to mm.

    Returns:
        The unwrapped phase, (x, y, z) in rad, with a mean of 0.
    """
    poisson = Poisson(phase.shape, affine)
    steps = wrapped_steps(finite(phase).astype(np.float32))
    return poisson.solve(poisson.divergence(steps))


def unwrap_weighted_laplacian(
    phase: np.ndarray, mask: np.ndarray, magnitude: np.ndarray, affine: np.ndarray
) -> np.ndarray:
    """Return the phase plus the multiples of 2π that come nearest to the weighted solution in the mask.

    Noise outside the mask would add a harmonic field, which rounding would turn into jumps of 2π. So a step counts
    only as far as it is small and joins two bright voxels of the mask.
    """
    poisson = Poisson(phase.shape, affine)
    steps = wrapped_steps(phase)
    brightness = np.minimum(magnitude / (median(magnitude[mask]) or 1), 1) * mask
    weights = []
    for axis, step in enumerate(steps):
        darker = np.minimum(np.delete(brightness, 0, axis), np.delete(brightness, -1, axis))
        weights.append(np.square(darker * (1 - abs(step) / np.float32(np.pi))))

    def weighted_divergence(differences: Sequence[np.ndarray]) -> np.ndarray:
        return -poisson.divergence([a * b for a, b in zip(weights, differences, strict=True)]).ravel()

    def operator(flat: np.ndarray) -> np.ndarray:
        return weighted_divergence([np.diff(flat.reshape(phase.shape), axis=axis) for axis in range(3)])

    def preconditioner(flat: np.ndarray) -> np.ndarray:
        return -poisson.solve(flat.reshape(phase.shape)).ravel()

    square = (phase.size, phase.size)
    from scipy.sparse.linalg import LinearOperator, cg  # only here, since it is slow to load

    solution, _ = cg(
        LinearOperator(square, operator, dtype=np.float32),
        weighted_divergence(steps),
        M=LinearOperator(square, preconditioner, dtype=np.float32),
        maxiter=_WEIGHTED_ITERATIONS,
        rtol=_WEIGHTED_TOLERANCE,
    )

    smooth = solution.reshape(phase.shape)
    smooth += np.angle(np.exp(1j * (phase - smooth))[mask].sum())
    return smooth + wrap(phase - smooth)
