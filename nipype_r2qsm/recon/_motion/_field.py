"""Giving a scan the samples that a steady field would have given."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._core import TURN, each
from .._kspace import KSpace, centred_ifft
from ._motion import Motion
from ._views import shots_of


def steadied(kspace: KSpace, motion: Motion) -> KSpace:
    """Turn each line back by the phase that its shot's field gave it.

    A slope of the field acts on the coils. They are mixed so that each sees one place along it, and has one frequency.
    """
    if not motion.frequencies.any():
        return kspace
    shots = shots_of(kspace)
    breathing = motion.breathing
    centre = kspace.centre() if motion.slope.any() else None
    samples = tuple(np.empty(echo.shape, np.complex64) for echo in kspace.samples)

    def turn_back(x: int) -> None:
        if centre is not None:
            gains, mixing = _coils_along(motion.slope, centre[0, x], x, kspace)
        for echo, time in enumerate(kspace.echo_times):
            values = kspace.samples[echo][x] * turns[echo]
            if centre is not None:
                angles = np.outer(gains, -TURN * time * breathing[shots[echo]]).astype(np.float32)
                values = mixing @ (mixing.conj().T @ values * (np.cos(angles) + 1j * np.sin(angles)))
            samples[echo][x] = values

    turns = [
        np.exp(-1j * TURN * time * motion.frequencies[own]).astype(np.complex64)
        for time, own in zip(kspace.echo_times, shots, strict=True)
    ]
    each(turn_back, range(kspace.shape[0]))
    return replace(kspace, samples=samples)


def _coils_along(slope: np.ndarray, centre: np.ndarray, x: int, kspace: KSpace) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and vectors of the Hermitian coil matrix that best stands for the factor ``slope · r``."""
    images = centred_ifft(centre.astype(np.complex128), (1, 2)).reshape(len(centre), -1)
    nx, ny, nz = kspace.shape
    along_x, along_y, along_z = slope @ kspace.geometry.affine[:3, :3]
    y, z = ((np.arange(size) - size // 2) * n / size for size, n in zip(centre.shape[1:], (ny, nz), strict=True))
    factor = (along_y * y[:, None] + along_z * z).ravel()

    powers, modes = np.linalg.eigh(images @ images.conj().T)
    images = modes.conj().T @ images
    matrix = 2 * (images * factor) @ images.conj().T / (powers[:, None] + powers + 1e-6 * powers[-1] + 1e-300)
    gains, vectors = np.linalg.eigh(matrix)
    return gains + along_x * (x - nx // 2), (modes @ vectors).astype(np.complex64)
