"""An in-place FFT of a line of packs, eight coils at once, for any length.

The forward transform decimates in frequency and leaves its output in digit-reversed order, and the adjoint takes
that order back. Samples are picked by index anyway, so nothing is ever reordered. Neither is normalised.

A butterfly of radix r takes the r packs that lie ``gap`` floats apart from ``at``. Its q-th pack has the twiddle
factor ``waves[q k]``, which the forward transform applies on the way out and the adjoint on the way in.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core import bare_kernel, inlined
from ._pack import WIDTH, load, spread, spread_from, store, times, times_conjugate, times_i

# A butterfly's way. It is negative for the adjoint, and twice as large where all its twiddle factors are 1.
_FORWARD = 1
_ADJOINT = -1
# The time that a stage takes for each pack, by its radix, in processor cycles.
_STAGE_CYCLES = {2: 2.2, 3: 2.5, 4: 2.5, 5: 4.0, 8: 3.3}


class FftPlan(NamedTuple):
    length: int
    radices: np.ndarray
    waves: np.ndarray  # the cosine and sine of -2πk/n, by turns
    positions: np.ndarray  # where each frequency ends up


class Lines(NamedTuple):
    """Lines that run side by side, such as some columns of a plane."""

    start: int  # the first line's flat position
    pitch: int  # the floats from a line's pack to its next
    abreast: int


def fft_plan(length: int) -> FftPlan:
    radices = _radices(length)
    positions = np.zeros(length, np.int64)
    digits = np.arange(length)
    span = length
    for radix in radices:
        span //= radix
        positions += digits % radix * span
        digits //= radix
    return FftPlan(length, np.array(radices, np.int64), waves_of(np.arange(length) / length), positions)


def _radices(length: int) -> list[int]:
    """Eight comes only last, where it needs no twiddle factors. They would not fit in the registers."""
    twos = (length & -length).bit_length() - 1
    last = [8] if twos >= 3 and twos % 2 else []
    length //= math.prod(last)

    radices = []
    for radix in (4, 2, *range(3, length + 1, 2)):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices + last


def fft_cycles(length: int) -> float:
    """Return roughly how many processor cycles a transform takes for each pack."""
    return sum(_STAGE_CYCLES.get(radix, radix) for radix in _radices(length))


def waves_of(turns: np.ndarray) -> np.ndarray:
    """Return the cosine and sine of -2π times each value, by turns."""
    return np.exp(-2j * np.pi * turns).astype(np.complex64).view(np.float32).ravel()


@inlined
def _get(line: np.ndarray, at: int, waves: np.ndarray, k: int, way: int) -> Any:
    pack = load(line, at)
    if way == _ADJOINT:
        return times_conjugate(pack, spread_from(waves, 2 * k), spread_from(waves, 2 * k + 1))
    return pack


@inlined
def _put(line: np.ndarray, at: int, pack: Any, waves: np.ndarray, k: int, way: int) -> None:
    if way == _FORWARD:
        pack = times(pack, spread_from(waves, 2 * k), spread_from(waves, 2 * k + 1))
    store(line, at, pack)


@inlined
def _radix2(x: np.ndarray, at: int, gap: int, waves: np.ndarray, k: int, way: int) -> None:
    a = load(x, at)
    b = _get(x, at + gap, waves, k, way)
    store(x, at, a + b)
    _put(x, at + gap, a - b, waves, k, way)


@inlined
def _radix3(x: np.ndarray, at: int, gap: int, waves: np.ndarray, k: int, way: int) -> None:
    a = load(x, at)
    b = _get(x, at + gap, waves, k, way)
    c = _get(x, at + 2 * gap, waves, 2 * k, way)
    even = a - (b + c) * spread(0.5)
    odd = times_i(b - c if way < 0 else c - b) * spread(0.75**0.5)

    store(x, at, a + (b + c))
    _put(x, at + gap, even + odd, waves, k, way)
    _put(x, at + 2 * gap, even - odd, waves, 2 * k, way)


@inlined
def _four(a: Any, b: Any, c: Any, d: Any, way: int) -> tuple[Any, Any, Any, Any]:
    """Return the transform of four packs."""
    odd = times_i(b - d if way < 0 else d - b)
    return (a + c) + (b + d), (a - c) + odd, (a + c) - (b + d), (a - c) - odd


@inlined
def _radix4(x: np.ndarray, at: int, gap: int, waves: np.ndarray, k: int, way: int) -> None:
    a = load(x, at)
    b = _get(x, at + gap, waves, k, way)
    c = _get(x, at + 2 * gap, waves, 2 * k, way)
    d = _get(x, at + 3 * gap, waves, 3 * k, way)
    a, b, c, d = _four(a, b, c, d, way)

    store(x, at, a)
    _put(x, at + gap, b, waves, k, way)
    _put(x, at + 2 * gap, c, waves, 2 * k, way)
    _put(x, at + 3 * gap, d, waves, 3 * k, way)


_SIN1 = np.sin(0.4 * np.pi)
_SIN2 = np.sin(0.8 * np.pi)


@inlined
def _radix5(x: np.ndarray, at: int, gap: int, waves: np.ndarray, k: int, way: int) -> None:
    """The two cosines are -1/4 ± √5/4. Written so, the butterfly fits in the registers."""
    b = _get(x, at + gap, waves, k, way)
    e = _get(x, at + 4 * gap, waves, 4 * k, way)
    outer = times_i(b - e if way < 0 else e - b)
    c = _get(x, at + 2 * gap, waves, 2 * k, way)
    d = _get(x, at + 3 * gap, waves, 3 * k, way)
    inner = times_i(c - d if way < 0 else d - c)

    together = (b + e) + (c + d)
    apart = ((b + e) - (c + d)) * spread(5**0.5 / 4)
    a = load(x, at)
    store(x, at, a + together)
    middle = a - together * spread(0.25)

    even = middle + apart
    odd = outer * spread(_SIN1) + inner * spread(_SIN2)
    _put(x, at + gap, even + odd, waves, k, way)
    _put(x, at + 4 * gap, even - odd, waves, 4 * k, way)

    even = middle - apart
    odd = outer * spread(_SIN2) - inner * spread(_SIN1)
    _put(x, at + 2 * gap, even + odd, waves, 2 * k, way)
    _put(x, at + 3 * gap, even - odd, waves, 3 * k, way)


@inlined
def _radix8(x: np.ndarray, at: int, gap: int, way: int) -> None:
    """Transform the even and the odd packs, turn the odd ones' results by eighths of a circle, and join them."""
    even = _four(load(x, at), load(x, at + 2 * gap), load(x, at + 4 * gap), load(x, at + 6 * gap), way)
    a, b, c, d = _four(load(x, at + gap), load(x, at + 3 * gap), load(x, at + 5 * gap), load(x, at + 7 * gap), way)
    sense = spread(1.0 if way < 0 else -1.0)
    b = (times_i(b) * sense + b) * spread(0.5**0.5)
    c = times_i(c) * sense
    d = (times_i(d) * sense - d) * spread(0.5**0.5)

    _join(x, at, 4 * gap, even[0], a)
    _join(x, at + gap, 4 * gap, even[1], b)
    _join(x, at + 2 * gap, 4 * gap, even[2], c)
    _join(x, at + 3 * gap, 4 * gap, even[3], d)


@inlined
def _join(x: np.ndarray, at: int, gap: int, even: Any, odd: Any) -> None:
    store(x, at, even + odd)
    store(x, at + gap, even - odd)


@inlined
def _odd_radix(x: np.ndarray, at: int, gap: int, waves: np.ndarray, k: int, way: int, radix: int, spare: Any) -> None:
    """A direct transform of any odd size, which pairs each term with its mirror image."""
    first = load(x, at)
    everything = first
    for q in range(1, radix // 2 + 1):
        a = _get(x, at + q * gap, waves, q * k, way)
        b = _get(x, at + (radix - q) * gap, waves, (radix - q) * k, way)
        store(spare, q * WIDTH, a + b)
        store(spare, (radix - q) * WIDTH, times_i(b - a if way < 0 else a - b))
        everything = everything + (a + b)
    store(x, at, everything)

    unit = waves.size // radix
    for r in range(1, radix // 2 + 1):
        even = first
        odd = spread(0.0)
        angle = 0
        for q in range(1, radix // 2 + 1):
            angle += r * unit
            if angle >= waves.size:
                angle -= waves.size
            even = even + load(spare, q * WIDTH) * spread_from(waves, angle)
            odd = odd + load(spare, (radix - q) * WIDTH) * spread_from(waves, angle + 1)
        _put(x, at + r * gap, even + odd, waves, r * k, way)
        _put(x, at + (radix - r) * gap, even - odd, waves, (radix - r) * k, way)


@inlined
def _butterfly(x: np.ndarray, at: int, gap: int, waves: np.ndarray, k: int, way: int, radix: int, spare: Any) -> None:
    if radix == 2:
        _radix2(x, at, gap, waves, k, way)
    elif radix == 3:
        _radix3(x, at, gap, waves, k, way)
    elif radix == 4:
        _radix4(x, at, gap, waves, k, way)
    elif radix == 5:
        _radix5(x, at, gap, waves, k, way)
    else:
        _odd_radix(x, at, gap, waves, k, way, radix, spare)


@inlined
def _butterflies(
    x: np.ndarray, lines: Lines, span: int, radix: int, plan: FftPlan, way: int, spare: np.ndarray
) -> None:
    """Do the butterflies within each block of ``span`` packs."""
    count = span // radix
    gap = count * lines.pitch
    blocks = plan.length // span
    for block in range(blocks):
        first = lines.start + block * span * lines.pitch
        for line in range(lines.abreast):
            _butterfly(x, first + line * WIDTH, gap, plan.waves, 0, 2 * way, radix, spare)
        for j in range(1, count):
            for line in range(lines.abreast):
                _butterfly(x, first + j * lines.pitch + line * WIDTH, gap, plan.waves, j * blocks, way, radix, spare)


@inlined
def _stage(x: np.ndarray, lines: Lines, span: int, radix: int, plan: FftPlan, way: int, spare: np.ndarray) -> None:
    """Each small radix is spelled out, so that it is compiled into loops of its own."""
    if radix == 2:
        _butterflies(x, lines, span, 2, plan, way, spare)
    elif radix == 3:
        _butterflies(x, lines, span, 3, plan, way, spare)
    elif radix == 4:
        _butterflies(x, lines, span, 4, plan, way, spare)
    elif radix == 5:
        _butterflies(x, lines, span, 5, plan, way, spare)
    elif radix == 8:
        for block in range(plan.length // 8):
            for line in range(lines.abreast):
                _radix8(x, lines.start + block * 8 * lines.pitch + line * WIDTH, lines.pitch, way)
    elif radix > 5:
        _butterflies(x, lines, span, radix, plan, way, spare)


@inlined
def _forward(x: np.ndarray, lines: Lines, plan: FftPlan, spare: np.ndarray) -> None:
    span = plan.length
    for stage in range(plan.radices.size):
        _stage(x, lines, span, plan.radices[stage], plan, _FORWARD, spare)
        span //= plan.radices[stage]


@inlined
def _adjoint(x: np.ndarray, lines: Lines, plan: FftPlan, spare: np.ndarray) -> None:
    span = 1
    for stage in range(plan.radices.size - 1, -1, -1):
        span *= plan.radices[stage]
        _stage(x, lines, span, plan.radices[stage], plan, _ADJOINT, spare)


@bare_kernel
def forward_fft(x: np.ndarray, start: int, plan: FftPlan, spare: np.ndarray) -> None:
    """Transform the packs from flat position ``start`` of ``x``; ``spare`` has room for as many."""
    _forward(x, Lines(start, WIDTH, 1), plan, spare)


@bare_kernel
def adjoint_fft(x: np.ndarray, start: int, plan: FftPlan, spare: np.ndarray) -> None:
    _adjoint(x, Lines(start, WIDTH, 1), plan, spare)


@bare_kernel
def forward_ffts(x: np.ndarray, lines: Lines, plan: FftPlan, spare: np.ndarray) -> None:
    _forward(x, lines, plan, spare)


@bare_kernel
def adjoint_ffts(x: np.ndarray, lines: Lines, plan: FftPlan, spare: np.ndarray) -> None:
    _adjoint(x, lines, plan, spare)
