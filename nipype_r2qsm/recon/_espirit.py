"""Coil maps by ESPIRiT (Uecker et al. 2014), one x slice at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .. import InputError
from .._core import bright_level, each, kernel
from ._coils import estimate_noise, identity_basis
from ._kspace import KSpace, centred, padded_images

_KERNEL = 5
# A 5×5 kernel holds so few frequencies that maps found on this grid interpolate to any other.
_GRID = 48
_RELATIVE_FLOOR = 1e-4
_POWER_STEPS = 30
# A patch sees only the frequencies within a few of its own, so the signal has a low rank whatever the coils.
_MAX_RANK = 112
# The object folds over if the second eigenvalue is this near to 1 in this fraction of it, on every so many slices.
SURELY_SIGNAL = 0.98
_FOLDED_FRACTION = 0.007
_PROBE_EVERY = 8
# With fewer coils, two sets of maps would fit nearly anything.
_COILS_TO_UNFOLD = 4
# The reference coil must have no null where the object is above this fraction of its bright level.
_OBJECT = 0.15

Indices = slice | np.ndarray
_ALL = slice(None)


@dataclass(frozen=True)
class CoilMaps:
    """Coil maps on a coarse y-z grid over the field of view; ``at`` gives a slice at full size.

    Attributes:
        vectors: complex64 (x, y, z, coil), of unit norm, in the coils of the k-space that they came from.
        eigenvalues: (x, y, z), near 1 where there is signal.
        shape: the full grid.
        crop: the eigenvalue under which the maps are zero.
        folded: a second set, where two parts of the object share a voxel; None if nothing folds over.
    """

    vectors: np.ndarray
    eigenvalues: np.ndarray
    shape: tuple[int, int, int]
    crop: float = 0.9
    folded: CoilMaps | None = None

    @classmethod
    def from_dense(cls, sensitivities: np.ndarray, kspace: KSpace) -> CoilMaps:
        """Take a user's own maps, and bring them into the whitened and compressed coils of ``kspace``.

        Args:
            sensitivities: complex (physical coil, x, y, z) in any units, and 0 outside the object. They lie on the
                grid of the reconstructed images, or on the larger one that holds any oversampling of y and z.
            kspace: the scan that they belong to.

        Returns:
            The maps, scaled to a root-sum-of-squares of 1.
        """
        mixing = _coil_mixing(kspace)
        if sensitivities.ndim != 4 or len(sensitivities) != mixing.shape[1]:
            raise InputError(f"holds maps of {len(sensitivities)} coil(s), and the scan has {mixing.shape[1]}")
        turned = sensitivities.transpose(*(1 + np.argsort(kspace.geometry.axes)), 0)
        published = tuple(np.take(kspace.geometry.shape, np.argsort(kspace.geometry.axes)))
        if turned.shape[:3] not in (published, kspace.shape):
            raise InputError(
                f"its matrix is {sensitivities.shape[1:]}, and the reconstructed images' is {kspace.geometry.shape}"
            )

        vectors = np.zeros((*kspace.shape, kspace.coils), np.complex64)
        covered = vectors[tuple(map(centred, kspace.shape, turned.shape))]
        for x, plane in enumerate(turned):
            mixed = np.nan_to_num(plane.astype(np.complex128), posinf=0, neginf=0) @ mixing[x]
            covered[x] = mixed / (np.linalg.norm(mixed, axis=-1, keepdims=True) + 1e-300)
        if not vectors.any():
            raise InputError("holds only zeros, so it is no coil map")
        return cls(vectors, np.asarray(vectors.any(-1), np.float32), kspace.shape)

    def support(self) -> np.ndarray:
        """Return where the maps are not zero, on the full grid."""
        along_y, along_z = self._interpolation()
        return along_y @ self.eigenvalues @ along_z.T > self.crop

    def at(self, x: int) -> np.ndarray:
        """Interpolate one slice of the maps to the full grid.

        Args:
            x: the slice's index.

        Returns:
            Complex64 (y, z, coil), with a root-sum-of-squares of 1 in the support.
        """
        return self._part(x, _ALL, _ALL)

    def _part(self, x: int, y: Indices, z: Indices) -> np.ndarray:
        along_y, along_z = (matrix[part] for matrix, part in zip(self._interpolation(), (y, z), strict=True))
        coarse = np.ascontiguousarray(self.vectors[x], np.complex64).view(np.float32)
        rows = (along_y @ coarse.reshape(len(coarse), -1)).reshape(-1, *coarse.shape[1:])
        maps = along_z @ rows

        inside = along_y @ self.eigenvalues[x] @ along_z.T > self.crop
        norms = np.sqrt(np.einsum("yzc,yzc->yz", maps, maps))
        maps *= (inside / (norms + np.float32(1e-12)))[..., None]
        return maps.view(np.complex64)

    def sets_at(self, x: int) -> list[np.ndarray]:
        """Interpolate one slice of each set. The second is made orthogonal to the first.

        Args:
            x: the slice's index.

        Returns:
            One or two of complex64 (y, z, coil).
        """
        return [self.at(x), self._second_part(x, _ALL, _ALL)] if self.folded else [self.at(x)]

    def _second_part(self, x: int, y: Indices, z: Indices) -> np.ndarray:
        assert self.folded
        first = self._part(x, y, z)
        second = self.folded._part(x, y, z)
        second -= first * np.einsum("yzc,yzc->yz", first.conj(), second)[..., None]
        second[~first.any(-1)] = 0
        return second

    def _interpolation(self) -> list[np.ndarray]:
        return [_cubic(coarse, fine) for coarse, fine in zip(self.vectors.shape[1:3], self.shape[1:], strict=True)]


def _coil_mixing(kspace: KSpace) -> np.ndarray:
    """Return (x, physical coil, virtual coil): what the readers multiplied each sample's row of coils by."""
    basis = identity_basis(kspace.shape[0], kspace.coils) if kspace.basis is None else kspace.basis
    return basis.conj() if kspace.whitening is None else kspace.whitening.T @ basis.conj()


@cache
def _cubic(coarse: int, fine: int) -> np.ndarray:
    """Return the matrix of periodic Catmull-Rom interpolation between two centred grids."""
    position = (np.arange(fine) - fine // 2) * coarse / fine + coarse // 2
    matrix = np.zeros((fine, coarse))
    for offset in range(-1, 3):
        node = np.floor(position).astype(int) + offset
        d = abs(position - node)
        weight = np.where(d <= 1, 1.5 * d**3 - 2.5 * d**2 + 1, -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2)
        np.add.at(matrix, (np.arange(fine), node % coarse), weight)
    return matrix.astype(np.float32)


def espirit(kspace: KSpace, crop: float = 0.9) -> CoilMaps:
    """Estimate coil maps from the calibration data of all echoes.

    Args:
        kspace: the scan.
        crop: the eigenvalue, from 0 to 1, under which the maps are 0.

    Returns:
        The maps, with a phase that is smooth in 3D.
    """
    return _espirit(kspace, crop, may_fold=kspace.coils >= _COILS_TO_UNFOLD)


def first_set(kspace: KSpace, crop: float) -> CoilMaps:
    """Return the maps without a second set, whether or not the object folds over."""
    return _espirit(kspace, crop, may_fold=False)


def on_grid(maps: CoilMaps, shape: tuple[int, int, int]) -> CoilMaps:
    """Return the first set for another grid over the same field of view."""
    along_x = _cubic(len(maps.vectors), shape[0])
    vectors, eigenvalues = (np.tensordot(along_x, own, 1) for own in (maps.vectors, maps.eigenvalues))
    return CoilMaps(vectors, eigenvalues, shape, maps.crop)


def _espirit(kspace: KSpace, crop: float, may_fold: bool) -> CoilMaps:
    if kspace.coils == 1:
        ones = np.ones((kspace.shape[0], 1, 1), np.float32)
        return CoilMaps(ones[..., None].astype(np.complex64), ones, kspace.shape, crop)

    centre = kspace.centre()
    peak = np.float32(abs(centre).max()) or np.float32(1)
    centre = centre / peak
    noise_sd = (kspace.noise_sd or estimate_noise(kspace)) / float(peak)

    grid = (min(_GRID, kspace.shape[1]), min(_GRID, kspace.shape[2]))
    probed = range(kspace.shape[0] // 2 % _PROBE_EVERY, kspace.shape[0], _PROBE_EVERY)
    probes = dict(zip(probed, each(lambda x: _slice_maps(centre[:, x], noise_sd, grid, may_fold), probed), strict=True))
    folds = may_fold and _reaches_edge(list(probes.values())) and _folds_over(list(probes.values()), crop)

    slices = each(lambda x: probes.get(x) or _slice_maps(centre[:, x], noise_sd, grid, folds), range(kspace.shape[0]))
    first, brightness = _first_set(slices, kspace, crop)
    if not folds:
        return first

    vectors = np.stack([own.second_vectors for own in slices])
    eigenvalues = np.stack([own.second_values for own in slices])
    _smooth_phase(vectors, (eigenvalues > crop) * brightness, kspace.basis)
    return replace(first, folded=CoilMaps(vectors, eigenvalues, kspace.shape, crop))


class _SliceMaps(NamedTuple):
    """One slice's vectors and eigenvalues, its low-resolution magnitude, and its second set if that was asked for."""

    vectors: np.ndarray
    values: np.ndarray
    brightness: np.ndarray
    second_vectors: np.ndarray = np.zeros(0)
    second_values: np.ndarray = np.zeros(0)


def _first_set(slices: list[_SliceMaps], kspace: KSpace, crop: float) -> tuple[CoilMaps, np.ndarray]:
    vectors = np.stack([own.vectors for own in slices])
    eigenvalues = np.stack([own.values for own in slices])
    brightness = np.stack([own.brightness for own in slices])
    if not (eigenvalues > crop).any():
        raise InputError("the calibration region holds no signal above the noise, so no coil maps can be made")
    _smooth_phase(vectors, (eigenvalues > crop) * brightness, kspace.basis)
    return CoilMaps(vectors, eigenvalues, kspace.shape, crop), brightness


def _reaches_edge(slices: list[_SliceMaps]) -> bool:
    """Only an object that reaches the edge along y or z can fold over. Elsewhere, a second set would fit ghosts."""
    brightness = np.stack([own.brightness for own in slices])
    at_edge = max(brightness[:, 0].max(), brightness[:, :, 0].max())
    return bool(at_edge > _OBJECT * bright_level(brightness, quantile=0.9))


def _folds_over(slices: list[_SliceMaps], crop: float) -> bool:
    folded = sum((own.second_values > max(crop, SURELY_SIGNAL)).sum() for own in slices)
    return bool(folded > _FOLDED_FRACTION * sum((own.values > crop).sum() for own in slices))


def slice_vectors(centre: np.ndarray, noise_sd: float, grid: tuple[int, int]) -> np.ndarray:
    """Return one slice's maps as (y, z, coil), each voxel's with a phase of its own."""
    return _slice_maps(centre, noise_sd, grid, with_second=False).vectors


def _slice_maps(centre: np.ndarray, noise_sd: float, grid: tuple[int, int], with_second: bool) -> _SliceMaps:
    """``centre`` is (set, coil, y, z)."""
    _, coils, height, depth = centre.shape
    matrices = _pixel_matrices(_signal_projector(centre, noise_sd), grid)

    # The centre's own images are a good start for the eigenvectors.
    window = np.outer(np.hanning(height + 2)[1:-1], np.hanning(depth + 2)[1:-1])
    images = padded_images(centre[0] * window, grid)

    vectors = np.ascontiguousarray(images.reshape(coils, -1).T, np.complex64)
    values = _leading_vectors(matrices, vectors)
    maps = _SliceMaps(vectors.reshape(*grid, coils), values.reshape(grid), np.linalg.norm(images, axis=0))
    if not with_second:
        return maps

    second_vectors, second_values = _second_vectors(matrices, vectors, values)
    return maps._replace(second_vectors=second_vectors.reshape(*grid, coils), second_values=second_values.reshape(grid))


def _second_vectors(matrices: np.ndarray, first: np.ndarray, first_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's leading vector and eigenvalue once the first is taken out."""
    rest = matrices - first_values[:, None, None] * first[:, :, None] * first[:, None].conj()
    strongest_coil = np.einsum("pcc->pc", rest).real.argmax(1)
    vectors = np.ascontiguousarray(rest[np.arange(len(rest)), :, strongest_coil])
    return vectors, _leading_vectors(rest, vectors)


def _signal_projector(centre: np.ndarray, noise_sd: float) -> np.ndarray:
    """Return the projector onto the patches that hold signal, as (y, z, coil, y, z, coil), over a patch's area."""
    coils = centre.shape[1]
    ky, kz = (min(_KERNEL, max(1, (n + 1) // 2 - 1)) for n in centre.shape[2:])
    gram = _patch_products(centre, ky, kz)
    patches = len(centre) * (centre.shape[2] - ky + 1) * (centre.shape[3] - kz + 1)

    values, kernels = _signal_space(gram)
    noise_edge = 1.5 * noise_sd**2 * (len(gram) ** 0.5 + patches**0.5) ** 2
    kernels = kernels[:, values > max(_RELATIVE_FLOOR * values[-1], noise_edge)]
    return (kernels @ kernels.conj().T).reshape(ky, kz, coils, ky, kz, coils) / (ky * kz)


def _patch_products(centre: np.ndarray, ky: int, kz: int) -> np.ndarray:
    """Return the sum of every patch times its own conjugate, with rows and columns in the order (y, z, coil).

    Neighbouring patches share all lines but one, so each pair of lines is multiplied only once.
    """
    _, coils, height, _ = centre.shape
    windows = np.lib.stride_tricks.sliding_window_view(centre, kz, 3)
    lines = windows.transpose(2, 4, 1, 0, 3).reshape(height, kz * coils, -1)
    conjugates = lines.conj().transpose(0, 2, 1)

    gram = np.empty((ky, kz * coils, ky, kz * coils), np.complex64)
    for lag in range(ky):
        pairs = lines[: height - lag] @ conjugates[lag:]
        for y in range(ky - lag):
            block = pairs[y : y + height - ky + 1].sum(0)
            gram[y, :, y + lag] = block
            gram[y + lag, :, y] = block.conj().T
    return gram.reshape(ky * kz * coils, -1)


def _pixel_matrices(projector: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    """Return (pixel, coil, coil): the projector, summed by the lag between its two places, in image space."""
    ky, kz, coils = projector.shape[:3]
    lags = np.zeros((2 * ky - 1, 2 * kz - 1, coils, coils), np.complex64)
    for y, z in np.ndindex(ky, kz):
        lags[ky - 1 - y : 2 * ky - 1 - y, kz - 1 - z : 2 * kz - 1 - z] += projector[:, :, :, y, z]

    def waves(pixels: int, width: int) -> np.ndarray:
        cycles = np.outer(np.arange(pixels) - pixels // 2, np.arange(1 - width, width))
        return np.exp(2j * np.pi * cycles / pixels).astype(np.complex64)

    along_y = (waves(grid[0], ky) @ lags.reshape(len(lags), -1)).reshape(grid[0], 2 * kz - 1, -1)
    return (waves(grid[1], kz) @ along_y).reshape(-1, coils, coils)


def _signal_space(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenvalues, rising, and their vectors: of a large matrix, by subspace iteration."""
    if len(gram) < 2 * _MAX_RANK:
        return eigh(gram)
    basis = np.random.default_rng(0).standard_normal((len(gram), _MAX_RANK), np.float32)
    basis, _ = linalg.lu(gram @ basis, permute_l=True, check_finite=False)  # it keeps the columns apart, sooner than QR
    basis, _ = linalg.qr(gram @ basis, mode="economic", check_finite=False)  # NumPy's would work in double
    values, vectors = eigh(basis.conj().T @ gram @ basis)
    return values, basis @ vectors


@kernel
def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Decompose a Hermitian matrix in its own precision. NumPy would work in double, and SciPy would hold the GIL."""
    return np.linalg.eigh(matrix)


@kernel
def _leading_vectors(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Turn each starting vector into its matrix's leading eigenvector by power iteration; return the eigenvalues."""
    count, coils = vectors.shape
    values = np.zeros(count, np.float32)
    product = np.empty(coils, np.complex64)
    for pixel in range(count):
        for _ in range(_POWER_STEPS):
            energy = np.float32(0)
            for i in range(coils):
                entry = np.complex64(0)
                for j in range(coils):
                    entry += matrices[pixel, i, j] * vectors[pixel, j]
                product[i] = entry
                energy += entry.real**2 + entry.imag**2

            values[pixel] = np.sqrt(energy)
            if energy < 1e-30:
                break

            change = np.float32(0)
            for i in range(coils):
                entry = product[i] * (np.float32(1) / values[pixel])
                change += (entry.real - vectors[pixel, i].real) ** 2 + (entry.imag - vectors[pixel, i].imag) ** 2
                vectors[pixel, i] = entry
            if change < 1e-6:
                break
    return values


def _smooth_phase(vectors: np.ndarray, brightness: np.ndarray, basis: np.ndarray | None) -> None:
    """Tie every pixel's phase to one virtual coil, chosen to have no null in the object."""
    if basis is None:
        basis = identity_basis(len(vectors), vectors.shape[-1])
    points = np.argwhere(brightness > _OBJECT * bright_level(brightness[brightness > 0], quantile=0.9))
    points = points[np.random.default_rng(0).permutation(len(points))[:3000]]
    physical = np.einsum("pcv,pv->pc", basis[points[:, 0]], vectors[tuple(points.T)]).astype(np.complex128)

    from_middle = (points - points.mean(0)) / (points.std(0) + 1e-6)
    middle_outwards = np.argsort((from_middle**2).sum(1))
    starts = middle_outwards[:: max(1, len(points) // 8)]
    virtual_coil = _without_nulls(physical, starts)

    for x, plane in enumerate(vectors):
        response = plane @ (basis[x].T @ virtual_coil)
        plane *= np.exp(-1j * np.angle(response))[..., None]


def _without_nulls(sensitivities: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the coil weights whose weakest response over (point, coil) is the strongest.

    This is magnitude least squares, tried from the weights that are best at each of the points ``starts``.
    """
    weights = sensitivities[starts].conj().T
    gram = sensitivities.conj().T @ sensitivities
    ridge = 1e-3 * np.trace(gram).real / len(gram) * np.eye(len(gram))
    solve = np.linalg.solve(gram + ridge, sensitivities.conj().T)
    for _ in range(20):
        response = sensitivities @ weights
        weights = solve @ (response / (abs(response) + 1e-12))

    weakest = np.quantile(abs(sensitivities @ weights), 0.002, axis=0)
    return weights[:, weakest.argmax()].astype(np.complex64)
