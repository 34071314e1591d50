"""The one kind of k-space that the numerics see."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy import fft

from .. import InputError
from .._core import bounding_box, check_units, each, thread_count

CALIBRATION_SIZE = 24
# ESPIRiT needs a few patches along each axis to tell the coils' shapes from the object's.
MIN_CALIBRATION_SIZE = 6
# A pattern that holds this much of the inscribed ellipse counts as fully sampled.
_FULL_FRACTION = 0.98
# Scanners differ by one line in where they put the middle of a block.
_CENTRE_OFFSETS = ((0, 0), (1, 0), (0, 1), (1, 1), (-1, 0), (0, -1), (-1, -1))


@dataclass(frozen=True)
class Geometry:
    """How the reconstructed grid becomes the published image: transposed by ``axes``, then cut to ``shape``.

    ``affine`` is the published image's, in RAS+ mm. The cut removes oversampling and keeps voxel ``n // 2`` central.
    """

    affine: np.ndarray
    shape: tuple[int, int, int]
    axes: tuple[int, int, int] = (0, 1, 2)

    def publish(self, volumes: np.ndarray) -> np.ndarray:
        """Bring volumes to the published grid.

        Args:
            volumes: (..., x, y, z) on the reconstructed grid.

        Returns:
            A view of them, whose last three axes have ``shape``.
        """
        lead = volumes.ndim - 3
        turned = volumes.transpose(*range(lead), *(lead + axis for axis in self.axes))
        cut = [centred(have, want) for have, want in zip(turned.shape[lead:], self.shape, strict=True)]
        return turned[..., cut[0], cut[1], cut[2]]


@dataclass(frozen=True)
class KSpace:
    """The measured samples of a Cartesian scan, as a stack of independent 2D problems along x.

    In a 3D scan x is the readout, already transformed to image space. In a multi-slice scan x counts the slices.

    Attributes:
        samples: for each echo, complex64 (x, coil, location), in the order of ``np.nonzero`` of the echo's mask.
        masks: boolean (echo, y, z), with the centre of k-space at ``n // 2``.
        echo_times: in s, rising.
        geometry: the published grid.
        frequency: the proton frequency in Hz, if known.
        noise_sd: the complex noise's SD in one sample, if known.
        calibration: complex64 (set, x, coil, y, z) from a separate calibration scan, if there is one.
        basis: (x, coil, virtual coil), once the coils are compressed.
        readouts: boolean (echo, kx), centred: the frequencies along x that were measured, if some were not.
        whitening: (whitened coil, physical coil), if a noise scan whitened the coils before their compression.
        shots: whole numbers (echo, y, z): which excitation, counted from 0, measured each line, if the order is known.
        repetition_time: from one shot to the next, in s, if known.
    """

    samples: tuple[np.ndarray, ...]
    masks: np.ndarray
    echo_times: tuple[float, ...]
    geometry: Geometry
    frequency: float | None = None
    noise_sd: float | None = None
    calibration: np.ndarray | None = field(default=None, repr=False)
    basis: np.ndarray | None = field(default=None, repr=False)
    readouts: np.ndarray | None = field(default=None, repr=False)
    whitening: np.ndarray | None = field(default=None, repr=False)
    shots: np.ndarray | None = field(default=None, repr=False)
    repetition_time: float | None = None

    def __post_init__(self) -> None:
        check_units(
            {"echo_times": self.echo_times, "frequency": self.frequency or None, "affine": self.geometry.affine}
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The reconstructed grid."""
        return (self.samples[0].shape[0], self.masks.shape[1], self.masks.shape[2])

    @property
    def coils(self) -> int:
        return int(self.samples[0].shape[1])

    @classmethod
    def from_dense(
        cls,
        data: np.ndarray,
        echo_times: tuple[float, ...],
        affine: np.ndarray,
        frequency: float | None = None,
        noise_sd: float | None = None,
    ) -> KSpace:
        """Take zero-filled k-space.

        Args:
            data: complex (echo, coil, kx, ky, kz), with the centre at ``n // 2``.
            echo_times: in s, rising.
            affine: of the image, from voxels to RAS+ mm.
            frequency: the proton frequency in Hz.
            noise_sd: the complex noise's SD in one sample; by default it is estimated.

        Returns:
            The lines that are not 0.
        """
        masks = np.asarray(data.any(axis=(1, 2)))
        readouts = np.asarray(data.any(axis=(1, 3, 4)))
        samples = tuple(
            np.ascontiguousarray(centred_ifft(echo[:, :, mask], (1,)).transpose(1, 0, 2), np.complex64)
            for echo, mask in zip(data, masks, strict=True)
        )
        geometry = Geometry(affine, (data.shape[2], data.shape[3], data.shape[4]))
        return cls(
            samples,
            masks,
            tuple(echo_times),
            geometry,
            frequency,
            noise_sd,
            readouts=None if readouts.all() else readouts,
        )

    def undersample(self, masks: np.ndarray) -> KSpace:
        """Keep part of the samples.

        Args:
            masks: boolean (y, z) for all echoes, or (echo, y, z).

        Returns:
            The samples that lie in both ``masks`` and the present pattern.
        """
        kept = self.masks & np.asarray(masks, bool)
        samples = tuple(
            np.asarray(echo).compress(new[old], -1)
            for echo, old, new in zip(self.samples, self.masks, kept, strict=True)
        )
        return replace(self, samples=samples, masks=kept)

    def centre(self) -> np.ndarray:
        """Return the calibration data, (set, x, coil, y, z): the separate scan, or the echoes' full centre."""
        if self.calibration is not None:
            return self.calibration
        echoes, region = calibration_region(self.masks)
        size = int(region.any(1).sum()), int(region.any(0).sum())
        blocks = np.stack(each(lambda echo: self.samples[echo].compress(region[self.masks[echo]], -1), echoes))
        return blocks.reshape(*blocks.shape[:3], *size)


def centred(length: int, size: int) -> slice:
    """Return the ``size`` indices around ``length // 2``."""
    return slice(length // 2 - size // 2, length // 2 - size // 2 + size)


def centred_fft(data: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    spectrum = fft.fftn(fft.ifftshift(data, axes), axes=axes, norm="ortho", workers=thread_count())
    return fft.fftshift(spectrum, axes)


def centred_ifft(data: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    image = fft.ifftn(fft.ifftshift(data, axes), axes=axes, norm="ortho", workers=thread_count())
    return fft.fftshift(image, axes)


def padded_images(samples: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    """Return the images on a y-z grid of the central samples (..., y, z)."""
    padded = np.zeros((*samples.shape[:-2], *grid), np.complex64)
    padded[..., centred(grid[0], samples.shape[-2]), centred(grid[1], samples.shape[-1])] = samples
    return centred_ifft(padded, (-2, -1))


def radius(shape: tuple[int, ...]) -> np.ndarray:
    """Return each y-z location's distance from the centre of k-space; the inscribed ellipse is at 1."""
    y, z = ((np.arange(n) - n // 2) / (n / 2) for n in shape)
    return np.hypot(y[:, None], z)


def is_fully_sampled(masks: np.ndarray) -> bool:
    """Say whether every echo fills the ellipse, as far out as it was measured (partial Fourier counts as full)."""
    for mask in masks:
        box = bounding_box(mask[None])[1:]
        reaches = [max(n // 2 - cut.start, cut.stop - n // 2) for n, cut in zip(mask.shape, box, strict=True)]
        y, z = ((np.arange(n) - n // 2) / reach for n, reach in zip(mask.shape, reaches, strict=True))
        ellipse = np.hypot(y[:, None], z) <= 1
        if mask[box][ellipse[box]].mean() < _FULL_FRACTION:
            return False
    return True


def calibration_region(masks: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the largest full rectangle around the centre, as a mask, and the echoes that hold it."""
    ny, nz = masks.shape[1:]
    heights, depths = (range(min(n, MIN_CALIBRATION_SIZE), min(n, CALIBRATION_SIZE) + 1) for n in (ny, nz))
    largest_first = sorted(product(heights, depths), key=math.prod, reverse=True)

    for (height, depth), (dy, dz) in product(largest_first, _CENTRE_OFFSETS):
        y = centred(ny, height).start + dy
        z = centred(nz, depth).start + dz
        block = masks[:, max(y, 0) : y + height, max(z, 0) : z + depth]
        full_echoes = np.flatnonzero(block.all((1, 2)))
        if block.shape[1:] == (height, depth) and full_echoes.size:
            region = np.zeros((ny, nz), bool)
            region[y : y + height, z : z + depth] = True
            return full_echoes.tolist(), region

    raise InputError(
        f"no calibration region: coil maps need a fully sampled centre of k-space of at least {MIN_CALIBRATION_SIZE} "
        "lines along each phase-encoded axis; export the scan with its reference lines"
    )
