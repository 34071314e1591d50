"""The decay fit in tissue, corrected for steep fields and for the noise floor, with its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._core import (
    bounding_box,
    box_blur,
    bright_level,
    checks_units,
    each,
    finite,
    in_pieces,
    median,
    values_in,
)
from ._dephasing import acquired_fractions, in_steep_field, kept_fraction, shift_rate, shows_dephasing, usable_echoes
from ._fit import Decay, fit_decay, max_rate
from ._noise import (
    CLEAR_OF_FLOOR,
    CLEAR_OF_NOISE,
    at_noise_floor,
    floor,
    noise_from_residuals,
    noise_from_roughness,
    rate_sd,
)

# As fractions of the first echo's bright end: tissue is over the first, and a bleed may be as dark as the second.
_BRIGHT_TISSUE = 0.15
_DARK_TISSUE = 0.05
_FLOOR_ROUNDS = 3
# R2*'s uncertainty includes this fraction of its correction for a steep field, and this of its neighbours' spread.
DEPHASING_UNCERTAINTY = 0.4
_MIXING_UNCERTAINTY = 0.3


@dataclass(frozen=True)
class CorrectedDecay:
    """The result of ``fit_corrected``.

    Attributes:
        decay: S0 and R2*.
        sd: the standard deviation of R2*, (x, y, z) in 1/s, if it was asked for.
        steep_fraction: the fraction of the tissue that was corrected for a steep field.
        floor_fraction: the fraction that was corrected for the noise floor.
    """

    decay: Decay
    sd: np.ndarray | None
    steep_fraction: float
    floor_fraction: float


@checks_units
def fit_corrected(
    magnitudes: np.ndarray,
    echo_times: Sequence[float],
    phases: np.ndarray | None = None,
    *,
    correct: bool = True,
    with_sd: bool = False,
    noise_sd: float = 0.0,
) -> CorrectedDecay:
    """Fit the decay, and correct it in tissue.

    Args:
        magnitudes: (echo, x, y, z).
        echo_times: in s, rising.
        phases: (echo, x, y, z) in rad, for the correction of steep fields.
        correct: whether to correct at all.
        with_sd: whether to find R2*'s standard deviation.
        noise_sd: the complex noise behind denoised echoes, which no longer show it.

    Returns:
        The maps that the command publishes for images, ``joint`` and ``lsq``.
    """
    decay = fit_decay(magnitudes, echo_times)
    unknown_sd = np.full_like(decay.r2star, max_rate(echo_times)) if with_sd else None
    unit = np.float32(bright_level(finite(magnitudes[0, ::2, ::2, ::2])) or finite(magnitudes[0]).max() or 1)
    first_two = each(lambda echo: finite(echo / unit), magnitudes[:2])
    tissue = _tissue(*first_two) & (decay.s0 > 0)
    if not tissue.any() or not (correct or with_sd):
        return CorrectedDecay(decay, unknown_sd, 0, 0)

    box = bounding_box(tissue)
    boxed = np.stack([echo[box] for echo in first_two])
    del first_two
    measured = values_in(magnitudes, tissue) / unit
    fit = _TissueFit(boxed, measured, np.array(echo_times), tissue[box], decay.s0[tissue] / unit, decay.r2star[tissue])
    plain_rates = fit.rates.copy()
    steep_fraction = 0.0
    if correct and phases is not None:
        steep_fraction = fit.correct_dephasing(
            phases[(slice(None), *box)], acquired_fractions(magnitudes[-1], phases[-1])
        )
    dephasing = fit.rates - plain_rates
    floor_fraction = fit.correct_floor() if correct else 0.0
    decay.s0[tissue] = fit.s0 * unit
    decay.r2star[tissue] = fit.rates
    if unknown_sd is None:
        return CorrectedDecay(decay, None, steep_fraction, floor_fraction)

    noise = np.maximum(fit.noise, noise_sd / unit / np.sqrt(2))
    from_noise = rate_sd(fit.fitted(), fit.times, noise)
    from_model = np.hypot(DEPHASING_UNCERTAINTY * dephasing, _mixing(decay.r2star, tissue, from_noise))
    sd = unknown_sd
    sd[tissue] = np.minimum(np.hypot(from_noise, from_model), max_rate(echo_times))
    sd[box][fit.is_lower_bound()] = max_rate(echo_times)
    return CorrectedDecay(decay, sd, steep_fraction, floor_fraction)


def _tissue(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return where the first echo, scaled to a bright end of 1, is bright, or dark and yet clear of the noise."""
    bright = first > _BRIGHT_TISSUE
    if not bright.any():
        return bright
    dark_level = max(_DARK_TISSUE, CLEAR_OF_NOISE * noise_from_roughness(first, second, bright))
    return bright | (np.minimum(box_blur(np.minimum(first, _BRIGHT_TISSUE), 3), 2 * first) > dark_level)


def _mixing(rates: np.ndarray, tissue: np.ndarray, from_noise: np.ndarray) -> np.ndarray:
    """A voxel that mixes tissues has no one R2*. Its neighbours show that, by varying more than noise explains."""

    def mean(volume: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(volume * tissue, 3)[tissue]

    count = mean(np.ones_like(rates))
    variance = mean(rates**2) / count - (mean(rates) / count) ** 2
    return _MIXING_UNCERTAINTY * np.sqrt((variance - from_noise**2).clip(0))


class _TissueFit:
    """The tissue's voxels, ``measured`` as (echo, voxel), with how many echoes each uses, and its ``s0`` and ``rates``.

    ``volumes`` are the first two echoes, on the grid of ``tissue``.
    """

    def __init__(
        self,
        volumes: np.ndarray,
        measured: np.ndarray,
        times: np.ndarray,
        tissue: np.ndarray,
        s0: np.ndarray,
        rates: np.ndarray,
    ) -> None:
        self._volumes = volumes
        self._tissue = tissue
        self._measured = measured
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
            decay = fit_decay(signals[:count].compress(own, 1), self.times[:count])
            self.s0[voxels[own]] = decay.s0
            self.rates[voxels[own]] = decay.r2star

    def correct_dephasing(self, phases: np.ndarray, acquired: np.ndarray) -> float:
        """Leave out the echoes that a steep field has weakened; if the first two are among them, restore those."""
        rate = shift_rate(self._volumes, phases, self.times, acquired)[self._tissue]
        if not shows_dephasing(self._measured, rate, self.times):
            return 0.0
        self._counts = usable_echoes(rate, self.times)
        changed = np.flatnonzero(in_steep_field(rate, self.times))
        typical = median(self.rates)
        self._refit(changed, self._measured[:, changed])

        # The model of the loss is rough, so it restores no more than would give the tissue's typical decay.
        excess = (self.rates[changed] - typical).clip(0) * (self.times[1] - self.times[0])
        first, second = (kept_fraction(rate[changed], time) for time in self.times[:2])
        self._measured[0, changed] /= first
        self._measured[1, changed] /= first * np.maximum(second / first, np.exp(-excess))
        restored = changed[second < 1]
        self._refit(restored, self._measured[:, restored])
        return len(changed) / len(rate)

    def is_lower_bound(self) -> np.ndarray:
        """Return, as a volume, where the second echo is only noise. R2* could then be any higher value."""
        return at_noise_floor(self._volumes[1], float(median(self.noise)))

    @cached_property
    def noise(self) -> np.ndarray:
        """The SD of each voxel's noise in a magnitude, from the residuals of the fit so far."""
        spare_echoes = self._counts - 2
        if not spare_echoes.any():
            return np.full_like(self.s0, noise_from_roughness(self._volumes[0], self._volumes[1], self._tissue))

        def squares(start: int, stop: int) -> np.ndarray:
            voxels = slice(start, stop)
            return np.sum((self._measured[:, voxels] * self._used(voxels) - self.fitted(voxels)) ** 2, 0)

        return noise_from_residuals(np.concatenate(in_pieces(squares, len(self.s0))), spare_echoes, self._tissue)

    def correct_floor(self) -> float:
        """Take from each echo what noise adds to the fitted signal, and fit again."""
        noise = np.minimum(self.noise, 2 * median(self.noise))  # beyond that, a residual is no noise
        last_echo = self.s0 * np.exp(-self.times.astype(np.float32)[self._counts - 1] * self.rates)
        faint = np.flatnonzero(last_echo < CLEAR_OF_FLOOR * noise)

        def correct(start: int, stop: int) -> None:
            voxels = faint[start:stop]
            for _ in range(_FLOOR_ROUNDS):
                self._refit(voxels, self._measured.take(voxels, 1) - floor(self.fitted(voxels), noise[voxels]))
                voxels = voxels[self.fitted(voxels)[-1] < CLEAR_OF_FLOOR / 4 * noise[voxels]]

        in_pieces(correct, len(faint), 8)
        return float(np.mean(last_echo < CLEAR_OF_FLOOR * noise))
