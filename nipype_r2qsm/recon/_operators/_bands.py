"""A slice's 2D transform at its samples alone, a band of rows at a time.

With B bands, band b is the rows b, b + B, b + 2B and so on. A band has a small 2D FFT of its own, and adds one term
to each sample: its frequency (ky mod rows, kz), times the wave exp(-2πi ky b / ny) for its offset. With few samples
that is less work than the whole FFT, and a band stays in the processor's second cache, which a slice does not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core import bare_kernel, inlined
from ._fft import FftPlan, Lines, adjoint_ffts, fft_cycles, fft_plan, forward_ffts, waves_of
from ._pack import WIDTH, clear, load, spread_from, store, times, times_conjugate

# A band's columns are taken about this many packs at a time, which fit the first cache.
_STRIP_PACKS = 256
# A band of this many packs leaves room in the second cache for the samples.
_BAND_PACKS = 5200
# In processor cycles for each pack: a term of a sample's sum, and the delay of a band that is too large.
_TERM_CYCLES = 6.0
_OVERFLOW_CYCLES = 3.0


class Bands(NamedTuple):
    """How a slice's transform is split."""

    number: int
    along_y: FftPlan  # across a band's rows
    along_z: FftPlan
    pitch: int  # the floats from one of a band's rows to the next
    strip: int  # the columns that are taken at a time
    waves: np.ndarray  # (band, ky, 2), flat


class Pattern(NamedTuple):
    """An echo's samples, sorted by their strip of columns."""

    places: np.ndarray  # each one's flat position in a transformed band
    ky: np.ndarray
    weights: np.ndarray
    strip_starts: np.ndarray


def band_cycles(ny: int, nz: int, rate: float) -> dict[int, float]:
    """Return roughly how many processor cycles each pack takes, by the number of bands."""
    cycles = {}
    for number in range(1, ny + 1):
        if ny % number == 0:
            rows = ny // number
            overflow = _OVERFLOW_CYCLES if rows * nz > _BAND_PACKS else 0
            cycles[number] = fft_cycles(nz) + fft_cycles(rows) + _TERM_CYCLES * rate * number + overflow
    return cycles


def plan_bands(ny: int, nz: int, rate: float) -> Bands:
    """Return the quickest split for a slice of which the fraction ``rate`` is sampled."""
    cycles = band_cycles(ny, nz, rate)
    number = min(cycles, key=lambda number: cycles[number])
    rows = ny // number
    return Bands(
        number,
        fft_plan(rows),
        fft_plan(nz),
        pitch=(nz | 1) * WIDTH,  # an even number of packs would crowd a few cache sets
        strip=max(1, _STRIP_PACKS // rows),
        waves=waves_of(np.outer(np.arange(number), np.arange(ny)) / ny),
    )


def sort_samples(bands: Bands, ky: np.ndarray, kz: np.ndarray) -> tuple[Pattern, np.ndarray]:
    """Return the pattern of samples at these signed frequencies, and their order in it."""
    rows = bands.along_y.positions[ky % bands.along_y.length]
    columns = bands.along_z.positions[kz % bands.along_z.length]
    order = np.lexsort((rows, columns))

    places = rows * bands.pitch + columns * WIDTH
    first_columns = np.arange(0, bands.along_z.length + bands.strip, bands.strip)
    pattern = Pattern(
        places[order].astype(np.int32),
        (ky[order] % (bands.number * bands.along_y.length)).astype(np.int32),
        weights=np.ones(len(order), np.float32),
        strip_starts=np.searchsorted(columns[order], first_columns),
    )
    return pattern, order


@inlined
def _strip(bands: Bands, strip: int) -> Lines:
    first = strip * bands.strip
    return Lines(first * WIDTH, bands.pitch, min(bands.strip, bands.along_z.length - first))


@bare_kernel
def add_band(
    samples: np.ndarray, rows: np.ndarray, band: int, bands: Bands, pattern: Pattern, spare: np.ndarray
) -> None:
    """Add a band's term to each sample. Its ``rows`` have been transformed along z, and are overwritten."""
    first_wave = band * bands.number * bands.along_y.length
    for strip in range(pattern.strip_starts.size - 1):
        start = pattern.strip_starts[strip]
        stop = pattern.strip_starts[strip + 1]
        if stop > start:
            forward_ffts(rows, _strip(bands, strip), bands.along_y, spare)

        for sample in range(np.uint64(start), np.uint64(stop)):
            wave = 2 * (first_wave + pattern.ky[sample])
            pack = load(rows, pattern.places[sample])
            term = times(pack, spread_from(bands.waves, wave), spread_from(bands.waves, wave + 1))
            at = np.int64(sample) * WIDTH
            store(samples, at, load(samples, at) + term)


@bare_kernel
def take_band(
    samples: np.ndarray, rows: np.ndarray, band: int, bands: Bands, pattern: Pattern, spare: np.ndarray
) -> None:
    """Fill a band's rows from the samples: the adjoint of ``add_band``."""
    first_wave = band * bands.number * bands.along_y.length
    for strip in range(pattern.strip_starts.size - 1):
        columns = _strip(bands, strip)
        for row in range(bands.along_y.length):
            clear(rows, columns.start + row * columns.pitch, columns.abreast)

        start = pattern.strip_starts[strip]
        stop = pattern.strip_starts[strip + 1]
        for sample in range(np.uint64(start), np.uint64(stop)):
            wave = 2 * (first_wave + pattern.ky[sample])
            pack = load(samples, np.int64(sample) * WIDTH)
            term = times_conjugate(pack, spread_from(bands.waves, wave), spread_from(bands.waves, wave + 1))
            place = pattern.places[sample]
            store(rows, place, load(rows, place) + term)

        if stop > start:
            adjoint_ffts(rows, columns, bands.along_y, spare)
