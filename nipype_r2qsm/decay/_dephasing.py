"""The signal that a steep field costs a voxel.

In a Fourier-encoded scan, a field gradient moves the tissue's echo outwards in k-space. Next to nothing is lost until
it nears the edge, where the phase steps by π from voxel to voxel, and then most is (Yablonskiy et al. 2013).
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from .._core import box_blur, finite, in_pieces

# In units of the edge. Up to the first shift an echo is whole, and at the second half of it is lost.
_WHOLE = 0.65
_HALF_LOST = 1.08
_LEAST_KEPT = 0.25
# The loss is believed if this many voxels can show it, and they typically keep under this fraction.
_LEAST_VOXELS = 10
_CLEARLY_LOST = 0.7
# K-space was filled with zeros from where its power falls to this fraction, within this fraction of its half-width.
_EMPTY_POWER = 0.05
_CLIFF_WIDTH = 0.1
# Scanners interpolate by no more than this factor.
_MOST_INTERPOLATION = 4
# A step of the phase depends on this many planes to each side.
_OVERLAP = 2


def acquired_fractions(magnitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Return the fraction of k-space that was measured along each axis: under 1 for a zero-filled image.

    Give the last echo, (x, y, z), whose noise and steep phase fill k-space best.
    """
    fractions = np.ones(3)
    for axis in range(3):
        levels, angles = (np.moveaxis(part, axis, -1)[::3, ::3] for part in (magnitude, phase))
        lines = finite(levels * (np.cos(angles) + 1j * np.sin(angles)))
        lines /= abs(lines).max() or 1
        length = lines.shape[-1]
        power = np.square(abs(fft.fft(lines))).mean((0, 1))
        outwards = (power + np.roll(power[::-1], 1))[: length // 2 + 1]

        width = max(2, round(_CLIFF_WIDTH * length / 2))
        for edge in range(max(2 * width, length // 2 // _MOST_INTERPOLATION), length // 2 - width + 1):
            plateau = outwards[edge - 2 * width : edge - width + 1]
            is_cliff = outwards[edge:].max() < _EMPTY_POWER * plateau.min()
            if is_cliff and plateau.min() > _EMPTY_POWER * plateau.max():  # a smooth object's spectrum has no plateau
                last_measured = np.flatnonzero(outwards > plateau.min() / 4)[-1]
                fractions[axis] = last_measured / (length / 2)
                break
    return fractions


def shift_rate(magnitudes: np.ndarray, phases: np.ndarray, times: np.ndarray, acquired: np.ndarray) -> np.ndarray:
    """Return how fast each voxel's echo nears the edge of k-space, in 1/s, from the field of the first two echoes.

    That edge is the measured one, at the fraction ``acquired`` of each axis.
    """
    rates = np.empty(phases.shape[1:], np.float32)

    def slab(start: int, stop: int) -> None:
        first = max(0, start - _OVERLAP)
        with_overlap = np.s_[:2, first : stop + _OVERLAP]
        steps = _steepest_steps(magnitudes[with_overlap], phases[with_overlap], acquired)
        rates[start:stop] = steps[start - first : stop - first] / np.float32(np.pi * (times[1] - times[0]))

    in_pieces(slab, len(rates), 8)
    return rates


def _steepest_steps(magnitudes: np.ndarray, phases: np.ndarray, acquired: np.ndarray) -> np.ndarray:
    gained = phases[1] - phases[0]
    unknown = ~np.isfinite(gained)
    gained[unknown] = 0
    level = np.sqrt(abs(magnitudes[0] * magnitudes[1])) * ~unknown
    real = level * np.cos(gained)
    imaginary = level * np.sin(gained)

    def cosine_of_step(axis: int) -> np.ndarray:
        """Return that of the larger of the steps to the next voxel and from the one before."""
        next_real = np.roll(real, -1, axis)
        next_imaginary = np.roll(imaginary, -1, axis)
        for part in (next_real, next_imaginary):
            np.moveaxis(part, axis, 0)[-1] = 0
        cosine = box_blur(next_real * real + next_imaginary * imaginary, 3) + np.float32(1e-12)
        sine = box_blur(next_imaginary * real - next_real * imaginary, 3)
        forward = cosine / np.sqrt(cosine**2 + sine**2)
        backward = np.roll(forward, 1, axis)
        np.moveaxis(backward, axis, 0)[0] = 1
        return np.fmin(forward, backward)

    # Axes with the same edge share the arccosine, which takes most of the time.
    steepest = np.zeros_like(real)
    for fraction in set(acquired):
        cosines = [cosine_of_step(axis) for axis in range(3) if acquired[axis] == fraction]
        steepest = np.fmax(steepest, np.arccos(np.min(cosines, 0)) / np.float32(fraction))
    return steepest


def usable_echoes(rate: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return how many of each voxel's first echoes are whole. R2* needs two, whole or not."""
    return 2 + (np.outer(times[2:].astype(np.float32), rate) <= _WHOLE).sum(0, dtype=np.int16)


def in_steep_field(rate: np.ndarray, times: np.ndarray) -> np.ndarray:
    return rate > _WHOLE / times[-1]


def shows_dephasing(signals: np.ndarray, rate: np.ndarray, times: np.ndarray) -> bool:
    """Say whether (echo, voxel) signals bear the model out. Where they do not, leaving echoes out would only add noise.

    It is tried where two echoes are whole, and so show the decay, and a later one should have lost much of its signal.
    """
    if len(times) == 2:
        return True
    has_two_whole = rate * times[1] <= _WHOLE
    kept = []
    strengths = []
    for echo in range(2, len(times)):
        telling = has_two_whole & (rate * times[echo] > _HALF_LOST) & (rate * times[echo - 1] <= _HALF_LOST)
        first, second, late = abs(signals[:, telling][[0, 1, echo]]) + np.float32(1e-6)
        spacings = (times[echo] - times[1]) / (times[1] - times[0])
        kept.append(np.log(late / second) - spacings * np.log(second / first))
        strengths.append(second * np.minimum(1, second / first))

    # Only the strongest fifth, since a weak voxel's late echo is noise whatever the field.
    weakest_first = np.argsort(np.concatenate(strengths))
    logs = np.concatenate(kept)[weakest_first[4 * len(weakest_first) // 5 :]]
    return len(logs) >= _LEAST_VOXELS and np.median(logs) < np.log(_CLEARLY_LOST)


def kept_fraction(rate: np.ndarray, time: float) -> np.ndarray:
    def curve(shift: np.ndarray | float) -> np.ndarray:
        return 1 / (1 + (np.asarray(shift) / _HALF_LOST) ** 6)

    return (curve(rate * time) / curve(_WHOLE)).clip(_LEAST_KEPT, 1).astype(np.float32)
