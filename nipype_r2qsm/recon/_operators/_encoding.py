"""The encoding operator P F S and its adjoint on one x slice, fused so that the work stays in cache.

Eight coils travel together in a pack (see ``_pack``). For each group of eight:

1. For each band of rows (see ``_bands``): weight the image by the coil maps, transform each row along z, and add the
   band to the samples.
2. Take the samples' residual.
3. For each band: take it from the residual, transform each row back, weight it by the maps' conjugates, and sum over
   the coils.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core import aligned_zeros, bare_kernel, inlined
from ._bands import Bands, Pattern, add_band, take_band
from ._fft import adjoint_fft, forward_fft
from ._pack import (
    LANES,
    WIDTH,
    add_totals,
    clear,
    load,
    load_whole,
    prefetch,
    spread,
    spread_from,
    store,
    times,
    times_i,
    total,
)


class Slice(NamedTuple):
    """A slice of the box around the support."""

    x: int
    maps: np.ndarray  # int16 (group, voxel within a span, pack)
    spans: np.ndarray  # (y, 3): each row's first z in the support, its count, and its first voxel in the maps
    rows: np.ndarray  # (y of the grid, set of maps): its row in the box; -1 if that is empty
    first_z: int
    gain: float  # turns the maps' whole numbers into values that make the FFT unitary


class Buffers(NamedTuple):
    """One thread's room to work in."""

    band: np.ndarray
    samples: np.ndarray
    spare: np.ndarray
    summed: np.ndarray  # (voxel within a span, 2): the adjoint's real and imaginary parts

    @classmethod
    def of(cls, bands: Bands, voxel_count: int, sample_count: int) -> Buffers:
        return cls(
            band=aligned_zeros(bands.along_y.length * bands.pitch),
            samples=aligned_zeros(sample_count * WIDTH),
            spare=aligned_zeros(max(bands.along_y.length, bands.along_z.length) * WIDTH),
            summed=aligned_zeros(voxel_count + LANES, 2),
        )


def fill_packs(packs: np.ndarray, values: np.ndarray) -> None:
    """Copy complex (..., coil) into packs of shape (group, ..., 16)."""
    for group, target in enumerate(packs):
        coils = values[..., group * LANES : (group + 1) * LANES]
        target[..., : coils.shape[-1]] = coils.real
        target[..., LANES : LANES + coils.shape[-1]] = coils.imag


@bare_kernel
def descend_slice(
    image: np.ndarray,
    part: Slice,
    measured: np.ndarray,
    residual: np.ndarray,
    pattern: Pattern,
    bands: Bands,
    factors: np.ndarray,
    buffers: Buffers,
    norms: np.ndarray,
) -> None:
    """Do ``Encoding.descend`` for one echo's (2, x, y, z) image, whose ``factors`` are keep, step, data and carry.

    ``measured`` and ``residual`` are (group, sample, pack); an empty residual is not kept. ``norms`` is added to.
    """
    keep, step, data_gain, carry = factors
    gains = (data_gain, np.float32(part.gain), carry)

    for group in range(len(part.maps)):
        clear(buffers.samples, 0, pattern.places.size)
        for band in range(bands.number):
            for row in range(bands.along_y.length):
                _row_forward(image, part, group, band, row, bands, buffers)
            add_band(buffers.samples, buffers.band, band, bands, pattern, buffers.spare)

        _residuals(buffers.samples, measured, residual, pattern, group, gains, norms)

        for band in range(bands.number if step else 0):
            take_band(buffers.samples, buffers.band, band, bands, pattern, buffers.spare)
            for row in range(bands.along_y.length):
                _row_adjoint(part, group, band, row, bands, buffers)

    if step:
        _step(image, part, keep, step * np.float32(part.gain), buffers.summed)


@inlined
def _step(image: np.ndarray, part: Slice, keep: float, step: float, summed: np.ndarray) -> None:
    """Add the sums to the image, and clear them for the next call."""
    for y in range(len(part.spans)):
        first, count, offset = part.spans[y]
        sums = summed[offset:]
        real = image[0, part.x, y, first:]
        imaginary = image[1, part.x, y, first:]
        for z in range(count):
            real[z] = keep * real[z] + step * sums[z, 0]
            imaginary[z] = keep * imaginary[z] + step * sums[z, 1]
    clear(summed, 0, part.maps.shape[1] // LANES + 1)


@inlined
def _row_forward(
    image: np.ndarray, part: Slice, group: int, band: int, row: int, bands: Bands, buffers: Buffers
) -> None:
    _, nx, ny, nz = image.shape
    start = row * bands.pitch
    grid_row = band + row * bands.number
    clear(buffers.band, start, bands.along_z.length)
    if _is_empty(part, grid_row):
        return

    for own_set in range(2):
        y = part.rows[grid_row, own_set]
        if y < 0:
            continue
        first, count, maps = _span(part, group, y)
        place = start + (part.first_z + first) * WIDTH
        real = (part.x * ny + y) * nz + first
        imaginary = real + nx * ny * nz
        for z in range(0, count, WIDTH):
            prefetch(image, real + bands.number * nz + z)
            prefetch(image, imaginary + bands.number * nz + z)
        for z in range(count):
            prefetch(part.maps, maps + (count + z) * WIDTH)
            coils = load_whole(part.maps, maps + z * WIDTH)
            weighted = times(coils, spread_from(image, real + z), spread_from(image, imaginary + z))
            store(buffers.band, place + z * WIDTH, load(buffers.band, place + z * WIDTH) + weighted)
    forward_fft(buffers.band, start, bands.along_z, buffers.spare)


@inlined
def _row_adjoint(part: Slice, group: int, band: int, row: int, bands: Bands, buffers: Buffers) -> None:
    start = row * bands.pitch
    grid_row = band + row * bands.number
    if _is_empty(part, grid_row):
        return
    adjoint_fft(buffers.band, start, bands.along_z, buffers.spare)

    for own_set in range(2):
        y = part.rows[grid_row, own_set]
        if y < 0:
            continue
        first, count, maps = _span(part, group, y)
        place = start + (part.first_z + first) * WIDTH
        sums = 2 * part.spans[y, 2]
        for z in range(count):
            prefetch(part.maps, maps + (count + z) * WIDTH)
            coils = load_whole(part.maps, maps + z * WIDTH)
            value = load(buffers.band, place + z * WIDTH)
            add_totals(buffers.summed, sums + 2 * z, coils * value, times_i(coils) * value)


@inlined
def _is_empty(part: Slice, grid_row: int) -> bool:
    return part.rows[grid_row, 0] < 0 and part.rows[grid_row, 1] < 0


@inlined
def _span(part: Slice, group: int, y: int) -> tuple[int, int, int]:
    """Return a row's first z, its count, and its flat position in the maps."""
    return part.spans[y, 0], part.spans[y, 1], (group * part.maps.shape[1] + part.spans[y, 2]) * WIDTH


@inlined
def _residuals(
    samples: np.ndarray,
    measured: np.ndarray,
    residual: np.ndarray,
    pattern: Pattern,
    group: int,
    gains: tuple[float, float, float],
    norms: np.ndarray,
) -> None:
    """Replace the model's samples by their weighted residual."""
    data_gain, model_gain, carry = gains
    count = pattern.places.size
    plain_squares = spread(0.0)
    carried_squares = spread(0.0)
    for sample in range(count):
        at = (group * count + sample) * WIDTH
        error = load(measured, at) * spread(data_gain) - load(samples, sample * WIDTH) * spread(model_gain)
        plain_squares = plain_squares + error * error
        if residual.size:
            error = error + load(residual, at) * spread(carry)
            store(residual, at, error)
        carried_squares = carried_squares + error * error
        store(samples, sample * WIDTH, error * spread_from(pattern.weights, sample))
    norms[0] += total(plain_squares)
    norms[1] += total(carried_squares)
