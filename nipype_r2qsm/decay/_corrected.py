"""The decay fit in tissue, corrected for steep fields and for the noise floor, with its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._core import bounding_box, values_in
from ._dephasing import is_steep, kept_share, shift_rate, shows_dephasing, usable_echoes
from ._fit import Decay, fit_decay, max_rate
from ._noise import CLEAR_OF_FLOOR, floor, noise_from_misfit, noise_from_roughness, rate_sd

# Tissue is what is brighter than this share of the first echo's bright end.
_TISSUE = 0.15
_FLOOR_ROUNDS = 3
# R2* is in doubt by this share of its correction for a steep field, and by this share of its step to its neighbours'.
_DEPHASING_DOUBT = 0.4
_MIXING_DOUBT = 0.3


@dataclass(frozen=True)
class CorrectedDecay:
    """The fit, the SD of its R2* if that was asked for, and the shares of the tissue that each correction changed."""

    decay: Decay
    sd: np.ndarray | None
    steep_share: float
    floor_share: float


def fit_corrected(
    magnitudes: np.ndarray,
    echo_times: Sequence[float],
    phases: np.ndarray | None = None,
    *,
    correct: bool = True,
    with_sd: bool = False,
    true_noise_sd: float = 0.0,
) -> CorrectedDecay:
    """Fit (echo, x, y, z). ``true_noise_sd`` is the complex noise behind denoised echoes, which no longer show it."""
    decay = fit_decay(magnitudes, echo_times)
    first_echo = np.nan_to_num(magnitudes[0], posinf=0)
    unit = np.float32(np.quantile(first_echo[::2, ::2, ::2], 0.98) or first_echo.max())
    tissue = (first_echo > _TISSUE * unit) & (decay.s0 > 0)
    if not tissue.any() or not (correct or with_sd):
        return CorrectedDecay(decay, np.zeros_like(decay.r2star) if with_sd else None, 0, 0)

    box = bounding_box(tissue)
    boxed = np.nan_to_num(magnitudes[(slice(None), *box)] / unit, posinf=0, neginf=0)
    fit = _TissueFit(boxed, np.array(echo_times), tissue[box], decay.s0[tissue] / unit, decay.r2star[tissue])
    plain_rates = fit.rates.copy()
    steep_share = fit.correct_dephasing(phases[(slice(None), *box)]) if correct and phases is not None else 0.0
    dephasing = fit.rates - plain_rates
    noise = fit.noise()
    floor_share = fit.correct_floor(noise) if correct else 0.0
    decay.s0[tissue] = fit.s0 * unit
    decay.r2star[tissue] = fit.rates
    if not with_sd:
        return CorrectedDecay(decay, None, steep_share, floor_share)

    noise = np.maximum(noise, true_noise_sd / unit / np.sqrt(2))
    from_noise = rate_sd(fit.fitted(), fit.times, noise)
    from_model = np.hypot(_DEPHASING_DOUBT * dephasing, _mixing(decay.r2star, tissue, from_noise))
    sd = np.zeros_like(decay.r2star)
    sd[tissue] = np.minimum(np.hypot(from_noise, from_model), max_rate(echo_times))
    return CorrectedDecay(decay, sd, steep_share, floor_share)


def _mixing(rates: np.ndarray, tissue: np.ndarray, from_noise: np.ndarray) -> np.ndarray:
    """A voxel that mixes tissues has no one R2*. Its neighbours show that, by varying more than noise explains."""

    def mean(volume: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(volume * tissue, 3)[tissue]

    count = mean(np.ones_like(rates))
    variance = mean(rates**2) / count - (mean(rates) / count) ** 2
    return _MIXING_DOUBT * np.sqrt((variance - from_noise**2).clip(0))


class _TissueFit:
    """The tissue's voxels as (echo, voxel), with how many echoes each uses, and its ``s0`` and ``rates``."""

    def __init__(
        self, volumes: np.ndarray, times: np.ndarray, tissue: np.ndarray, s0: np.ndarray, rates: np.ndarray
    ) -> None:
        self._volumes = volumes
        self._tissue = tissue
        self._measured = values_in(volumes, tissue)
        self._counts = np.full(len(s0), len(times))
        self.times = times
        self.s0 = s0
        self.rates = rates

    def fitted(self, voxels: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the model's signal, which is 0 for an echo that is left out."""
        decays = np.exp(np.outer(-self.times.astype(np.float32), self.rates[voxels]))
        return self.s0[voxels] * decays * self._used(voxels)

    def _used(self, voxels: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.arange(len(self.times))[:, None] < self._counts[voxels]

    def _refit(self, voxels: np.ndarray, signals: np.ndarray) -> None:
        counts = self._counts[voxels]
        for count in np.flatnonzero(np.bincount(counts)):
            own = counts == count
            decay = fit_decay(signals[:count, own], self.times[:count])
            self.s0[voxels[own]] = decay.s0
            self.rates[voxels[own]] = decay.r2star

    def correct_dephasing(self, phases: np.ndarray) -> float:
        """Leave out the echoes that a steep field has weakened; if the first two are among them, restore those."""
        rate = shift_rate(self._volumes, phases, self.times)[self._tissue]
        if not shows_dephasing(self._measured, rate, self.times):
            return 0.0
        self._counts = usable_echoes(rate, self.times)
        changed = np.flatnonzero(is_steep(rate, self.times))
        typical = np.median(self.rates)
        self._refit(changed, self._measured[:, changed])

        # The model of the loss is rough, so it restores no more than would give the tissue's typical decay.
        excess = (self.rates[changed] - typical).clip(0) * (self.times[1] - self.times[0])
        first, second = (kept_share(rate[changed], time) for time in self.times[:2])
        self._measured[0, changed] /= first
        self._measured[1, changed] /= first * np.maximum(second / first, np.exp(-excess))
        restored = changed[second < 1]
        self._refit(restored, self._measured[:, restored])
        return len(changed) / len(rate)

    def noise(self) -> np.ndarray:
        """Return the SD of each voxel's noise in a magnitude."""
        spare_echoes = self._counts - 2
        if not spare_echoes.any():
            return np.full_like(self.s0, noise_from_roughness(self._volumes[0], self._volumes[1], self._tissue))
        squares = np.sum((self._measured * self._used() - self.fitted()) ** 2, 0)
        return noise_from_misfit(squares, spare_echoes, self._tissue)

    def correct_floor(self, noise: np.ndarray) -> float:
        """Take from each echo what noise adds to the fitted signal, and fit again."""
        noise = np.minimum(noise, 2 * np.median(noise))  # beyond that, a misfit is no noise
        last_echo = self.s0 * np.exp(-self.times.astype(np.float32)[self._counts - 1] * self.rates)
        faint = np.flatnonzero(last_echo < CLEAR_OF_FLOOR * noise)
        for _ in range(_FLOOR_ROUNDS):
            self._refit(faint, self._measured[:, faint] - floor(self.fitted(faint), noise[faint]))
            faint = faint[self.fitted(faint)[-1] < CLEAR_OF_FLOOR / 4 * noise[faint]]
        return float(np.mean(last_echo < CLEAR_OF_FLOOR * noise))
