"""Seeing that a head sank steadily through a scan taken row by row.

The image absorbs nearly all of such a movement, so no fit finds it. But the coils stayed where they were. The patches
of a still head's central k-space have a low rank, as in ESPIRiT, and a movement leaves a small part outside their span.
That part is regressed on what each steady movement would leave there. The slices are the scan's own: in thicker ones,
the coils' change along the readout would pass for a movement.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..._core import TURN, each, voxel_size
from .._coils import estimate_noise
from .._espirit import eigh, slice_vectors
from .._kspace import KSpace, calibration_region, centred, centred_fft, padded_images
from ._field import steadied
from ._motion import MM_PER_UNIT, Motion
from ._views import coarser, with_echoes

_SLICES = 12
_ECHOES = 4
_COILS = 8
_PATCH = 4
_GRID = 32
# A direction of the patches holds signal above this factor of the noise's largest, and this fraction of the strongest.
_ABOVE_NOISE = 1.2
_RELATIVE_FLOOR = 1e-5
# The prior's SD on a drift in Hz, and on a movement in mm and degrees.
_PRIOR_SD = 5.0
# A still head's estimate errs by this much beyond the noise, in mm and degrees.
_BIAS = np.repeat([0.4, 0.1], 3)
# A still head passes this once in a thousand times.
_CLEAR_CHI_SQUARED = 22.5


def sinking_mm(kspace: KSpace, motion: Motion) -> float:
    """Return how far the head clearly moved at a steady pace, in the field of ``motion``; or 0.

    The regression finds a third to a half of the whole way, which is about the distance from the middle shot's pose.
    """
    if kspace.calibration is not None:  # its lines have no place in time
        return 0.0
    full_echoes, _ = calibration_region(kspace.masks)
    view = coarser(with_echoes(kspace, full_echoes[:_ECHOES]), readout_mm=0, phase_mm=np.inf, room=1)
    centre = _Centre(steadied(view, motion), len(motion.poses), kspace.noise_sd or estimate_noise(kspace))

    nx = view.shape[0]
    products = np.sum(each(centre.products, range(1, nx, max(1, nx // _SLICES))), 0)
    covariance = np.linalg.inv(products[:-1, :-1] + np.eye(7) / _PRIOR_SD**2)
    movement = (covariance @ products[:-1, -1])[1:]
    chi_squared = movement @ np.linalg.solve(covariance[1:, 1:] + np.diag(_BIAS**2), movement)
    return float(np.linalg.norm(movement * MM_PER_UNIT)) if chi_squared > _CLEAR_CHI_SQUARED else 0.0


class _Centre:
    """The calibration region, as (echo, x, coil, y, z) in units of the noise's SD."""

    def __init__(self, view: KSpace, shots: int, noise_sd: float) -> None:
        assert view.shots is not None
        echoes, region = calibration_region(view.masks)
        self._samples = view.centre() / np.float32(noise_sd or 1)
        nx = view.shape[0]
        self._size = self._samples.shape[-2:]
        self._progress = np.float32(view.shots[echoes][:, region] / shots - 0.5).reshape(-1, 1, *self._size)
        self._times = np.array(view.echo_times, np.float32)[echoes].reshape(-1, 1, 1, 1)
        self._sides = (voxel_size(view.geometry.affine) * view.shape).tolist()

        kx = np.float32(TURN * fft.fftfreq(nx, self._sides[0] / nx)).reshape(-1, 1, 1, 1)
        self._by_x = fft.ifft(1j * kx * fft.fft(self._samples, axis=1), axis=1)

    def products(self, x: int) -> np.ndarray:
        """Return the inner products of a slice's seven derivatives and its samples, outside the signal's span."""
        lines = np.moveaxis(self._samples[:, x], 1, 0).reshape(self._samples.shape[2], -1)
        mixing = np.linalg.eigh(lines @ lines.conj().T).eigenvectors[:, -_COILS:].conj()
        samples, by_x = (np.einsum("cv,ecyz->evyz", mixing, own[:, x]) for own in (self._samples, self._by_x))

        patches = _patches(samples)
        powers, kernels = eigh(patches.conj().T @ patches)
        noise_edge = _ABOVE_NOISE * np.sqrt(patches.shape).sum() ** 2
        is_signal = powers > max(noise_edge, _RELATIVE_FLOOR * powers[-1])
        signal = patches @ kernels[:, is_signal] / np.sqrt(powers[is_signal])

        # What other coil maps or another image would explain is taken out, on the right and on the left.
        changes = [self._progress * derivative for derivative in self._derivatives(x, samples, by_x)]
        outside = np.array([_patches(own) @ kernels[:, ~is_signal] for own in (*changes, samples)])
        outside -= signal @ (signal.conj().T @ outside)
        columns = outside.reshape(len(outside), -1)
        return 2 * (columns.conj() @ columns.T).real / _PATCH**2  # each sample is in that many patches

    def _derivatives(self, x: int, samples: np.ndarray, by_x: np.ndarray) -> list[np.ndarray]:
        """Return the samples' derivatives by the frequency, the three shifts and the three turns."""
        width, height, depth = self._sides
        ky, kz = np.ix_(*(np.arange(n, dtype=np.float32) - n // 2 for n in self._size))
        coils = np.moveaxis(slice_vectors(samples, noise_sd=1, grid=(_GRID, _GRID)), -1, 0)

        by_y = 1j * TURN * ky / height * samples
        by_z = 1j * TURN * kz / depth * samples
        gradients = padded_images(np.array([by_x, by_y, by_z]), (_GRID, _GRID))
        gx, gy, gz = np.sum(coils.conj() * gradients, 2, keepdims=True)
        nx = self._samples.shape[1]
        rx = (x - nx // 2) * width / nx
        ry, rz = np.ix_(*((np.arange(_GRID, dtype=np.float32) - _GRID // 2) * side / _GRID for side in (height, depth)))
        turns = np.float32(np.pi / 180) * np.array([ry * gz - rz * gy, rz * gx - rx * gz, rx * gy - ry * gx])

        y, z = (centred(_GRID, n) for n in self._size)
        by_pose = [-centred_fft(coils * change, (-2, -1))[..., y, z] for change in (gx, gy, gz, *turns)]
        return [1j * TURN * self._times * samples, *by_pose]


def _patches(samples: np.ndarray) -> np.ndarray:
    """Return (echo and place, coil and offset)."""
    windows = np.lib.stride_tricks.sliding_window_view(samples, (_PATCH, _PATCH), (2, 3))
    return windows.transpose(0, 2, 3, 1, 4, 5).reshape(-1, samples.shape[1] * _PATCH**2)
