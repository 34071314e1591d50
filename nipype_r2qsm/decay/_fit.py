"""The least-squares fit of ``S0 · exp(-t · R2*)`` to echo magnitudes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import InputError
from .._core import checks_units, finite, in_pieces

# Past this many e-folds at the first echo nothing is left to measure, and the fit's S0 would explode.
_MAX_FIRST_DECAY = 4.0
_MAX_RATE = 2000.0
# A fit stops when its step changes the decay over all echoes by less than this.
_CONVERGED = 1e-4
# Or when it lowers the squared residual by less than this fraction, and so is a small part of the rate's uncertainty.
_LEAST_GAIN = 1e-5
# In single precision, a difference under this fraction of its terms is 0.
_ROUNDING = 1e-6
# Dividing by a smaller curvature could overflow.
_LEAST_CURVATURE = 1e-30
_IN_CACHE = 2**16
_MAX_STEPS = 12
# T2* is 1 / R2*, which has no bound where noise takes R2* to 0.
MAX_T2STAR = 1.0


@dataclass(frozen=True)
class Decay:
    """``s0`` in the magnitudes' units and ``r2star`` in 1/s."""

    s0: np.ndarray
    r2star: np.ndarray


def max_rate(echo_times: Sequence[float] | np.ndarray) -> float:
    """Return the largest R2* that these echoes can measure, in 1/s."""
    return min(_MAX_RATE, _MAX_FIRST_DECAY / max(float(min(echo_times)), 1e-6))


@checks_units
def fit_decay(magnitudes: np.ndarray, echo_times: Sequence[float] | np.ndarray) -> Decay:
    """Fit ``S0 · exp(−t · R2*)`` to each voxel by least squares, with no correction.

    Args:
        magnitudes: (echo, ...), in any units.
        echo_times: in s, one for each echo.

    Returns:
        S0 in the magnitudes' units and R2* in 1/s. Voxels with no signal, or a NaN, get 0.
    """
    if len(echo_times) != len(magnitudes) or len(set(echo_times)) < 2:
        raise InputError(
            f"R2* needs two or more echoes and a different time for each: got {len(magnitudes)} echoes "
            f"at {len(set(echo_times))} times"
        )
    flat = np.ascontiguousarray(magnitudes, np.float32).reshape(len(magnitudes), -1)

    times = np.array(echo_times, float)
    s0 = np.zeros(flat.shape[1], "f4")
    rates = np.zeros(flat.shape[1], "f4")

    def piece(start: int, stop: int) -> None:
        measured = flat[:, start:stop]
        peaks = abs(measured).max(0)
        voxels = np.flatnonzero((peaks > 0) & np.isfinite(peaks))
        decay = _least_squares(measured.take(voxels, 1) / peaks[voxels], times)
        s0[start + voxels] = decay.s0 * peaks[voxels]
        rates[start + voxels] = decay.r2star

    in_pieces(piece, len(s0), 1 + len(s0) // _IN_CACHE)
    return Decay(s0.reshape(magnitudes.shape[1:]), rates.reshape(magnitudes.shape[1:]))


def _least_squares(signals: np.ndarray, times: np.ndarray) -> Decay:
    """Fit (echo, voxel) with peaks of 1, by Gauss-Newton on R2* with the amplitude eliminated.

    In the sums, t is the time since the first echo, b is ``exp(−t · rate)``, and m is the measured signal.
    """
    limit = max_rate(times)
    t = (times - times.min()).astype(np.float32)
    span = t.max()
    powers_of_t = np.stack([np.ones_like(t), t, t**2])
    rates = _log_linear(signals, powers_of_t).clip(0, limit)

    fitted_amplitudes = np.empty_like(rates)
    fitted_rates = np.empty_like(rates)
    voxels = np.arange(len(rates))
    for _ in range(_MAX_STEPS):
        decays = np.exp(np.outer(-t, rates))
        sum_bb, sum_tbb, sum_ttbb = powers_of_t @ (decays * decays)
        sum_bm, sum_tbm = powers_of_t[:2] @ (decays * signals)
        amplitudes = sum_bm / sum_bb
        fitted_amplitudes[voxels] = amplitudes
        fitted_rates[voxels] = rates

        slopes = amplitudes * sum_tbb - sum_tbm
        curvatures = amplitudes * (sum_ttbb - sum_tbb**2 / sum_bb)
        longest = 0.5 * rates + 1 / span
        steps = np.divide(slopes, curvatures, out=np.zeros_like(rates), where=curvatures > _LEAST_CURVATURE)
        steps = np.minimum(np.maximum(steps, -longest), longest)
        steps = (rates + steps).clip(0, limit) - rates

        squared_residuals = np.square(signals).sum(0) - amplitudes * sum_bm
        gains = amplitudes * slopes * steps
        unfinished = np.flatnonzero((abs(steps) * span >= _CONVERGED) & (gains >= _LEAST_GAIN * squared_residuals))
        if not unfinished.size:
            break
        voxels = voxels[unfinished]
        rates = (rates + steps)[unfinished]
        signals = signals.take(unfinished, 1)

    return Decay(fitted_amplitudes.clip(0) * np.exp(np.float32(times.min()) * fitted_rates), fitted_rates)


def _log_linear(signals: np.ndarray, powers_of_t: np.ndarray) -> np.ndarray:
    """Return the rate of a line through the signal's logarithm y, weighted by its square w.

    It is infinite where only one echo holds a signal.
    """
    weights = signals.clip(0) ** 2
    sum_w, sum_wt, sum_wtt = powers_of_t @ weights
    sum_wy, sum_wty = powers_of_t[:2] @ (weights * np.log(signals.clip(np.finfo(np.float32).tiny)))

    determinant = sum_w * sum_wtt - sum_wt**2
    is_known = determinant > _ROUNDING * sum_w * sum_wtt
    return np.divide(sum_wt * sum_wy - sum_w * sum_wty, determinant, out=np.full_like(sum_w, np.inf), where=is_known)


def t2star(r2star: np.ndarray, s0: np.ndarray) -> np.ndarray:
    """Invert R2*.

    Args:
        r2star: in 1/s.
        s0: of the same shape, in any units.

    Returns:
        T2* in s, capped at 1 s, and 0 where S0 is 0.
    """
    return np.where(s0 > 0, 1 / np.maximum(r2star, 1 / MAX_T2STAR), 0).astype(np.float32)


@checks_units
def fit_quality(magnitudes: np.ndarray, echo_times: Sequence[float] | np.ndarray, decay: Decay) -> np.ndarray:
    """Measure how well a decay fits.

    Args:
        magnitudes: (echo, ...), in any units.
        echo_times: in s, one for each echo.
        decay: their fit.

    Returns:
        For each voxel, the residual's norm over the magnitudes' norm. 0 is a perfect fit.
    """
    unit = np.float32(1 / (float(decay.s0.max()) or 1.0))
    flat = magnitudes.reshape(len(magnitudes), -1)
    s0 = decay.s0.ravel()
    rates = decay.r2star.ravel()
    times = np.array(echo_times, np.float32)
    quality = np.zeros_like(s0)

    def piece(start: int, stop: int) -> None:
        measured = finite(flat[:, start:stop] * unit)
        fitted = s0[start:stop] * unit * np.exp(np.outer(-times, rates[start:stop]))
        error = np.sum((measured - fitted) ** 2, 0)
        energy = np.sum(measured**2, 0)
        np.divide(error, energy, out=quality[start:stop], where=energy > 0)

    in_pieces(piece, len(s0), 1 + len(s0) // _IN_CACHE)
    return np.sqrt(quality).reshape(decay.s0.shape)
