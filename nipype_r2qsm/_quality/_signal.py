"""Signs in a scan's magnitudes that its maps are wrong, where the truth cannot be recovered."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core import bounding_box, box_blur, each, fill_holes, interior, sparse_sample, values_in
from ..decay import acquired_fractions, at_noise_floor, noise_from_roughness

# A fault counts when it touches this fraction of the tissue.
_FRACTION = 0.005
# A lesion counts from this fraction of the mask: about 0.5 ml of a brain.
_LEAST_LESION = 4e-4
# In 1/s. No brain decays more slowly than the first, at any field or age, and hardly any phantom than the second.
_SLOWEST_BRAIN = 4.0
_SLOWEST_ANYTHING = 1.0
# An echo's typical level is off the decay of the others if it deviates by this fraction.
_OFF_THE_DECAY = 0.05
# The signal rises if it gains this fraction of the first echo, and this many times the noise.
_RISE = 0.1
_RISE_SDS = 4.0


def signal_warnings(
    magnitude: np.ndarray,
    echo_times: Sequence[float],
    mask: np.ndarray,
    is_brain: bool,
    phase: np.ndarray | None = None,
) -> list[str]:
    """Return a warning for each fault that (echo, x, y, z) magnitudes show inside the mask.

    The ``phase`` shows whether they were zero-filled, which spreads ringing and noise over more voxels.
    """
    if len(magnitude) < 2:
        return []
    box = bounding_box(mask)
    boxed = np.nan_to_num(magnitude[(slice(None), *box)])
    tissue = values_in(boxed, mask[box])

    rate, deviation = _typical_decay(tissue, np.array(echo_times))

    acquired = np.ones(3) if phase is None else acquired_fractions(magnitude[-1], phase[-1])

    # One fault can look like another, so the first that shows is the one named.
    warning = (
        _clipped(tissue)
        or _one_maximum(magnitude)
        or _hardly_decaying(rate, is_brain)
        or _oscillating(boxed, mask[box], acquired)
        or _off_one_decay(deviation)
    )
    return [text for text in (warning, _dark_lesion(boxed, mask[box])) if text]


def rising_signal_warnings(magnitude: np.ndarray) -> list[str]:
    """Warn if the bright tissue of (echo, x, y, z) magnitudes gains signal from one echo to the next."""
    sample = sparse_sample(magnitude)
    bright = sample[0] >= np.quantile(sample[0], 0.7)
    levels = sample[:, bright].mean(1, dtype=float)
    if not (levels[1:] > (1 + _RISE) * levels[:-1]).any():
        return []
    return ["The signal rises from one echo to the next: check the echoes' order and times, and each file's scaling."]


def _clipped(tissue: np.ndarray) -> str:
    ceiling = tissue.max()
    clipped = int((tissue == ceiling).any(0).sum())
    # Without noise, a uniform phantom has many voxels at its maximum too, but no range of values just under it.
    just_under = tissue[(tissue < ceiling) & (tissue > 0.9 * ceiling)]
    if clipped < max(10, _FRACTION * tissue.shape[1]) or len(np.unique(just_under[:10_000])) < 10:
        return ""
    return (
        f"The magnitude is clipped: {clipped} voxels of the mask ({clipped / tissue.shape[1]:.0%}) lie at its ceiling "
        f"of {ceiling:g}, and their R2* is too low. Export the scan with a lower image scale."
    )


def _dark_lesion(magnitude: np.ndarray, mask: np.ndarray) -> str:
    """Signal is lost at the mask's edge near air in most heads. Only a part that tissue encloses counts."""
    dark = at_noise_floor(magnitude[1], noise_from_roughness(magnitude[0], magnitude[1], mask))
    enclosed = fill_holes(mask & ~dark) & mask & dark
    if enclosed.sum() < _LEAST_LESION * mask.sum():
        return ""
    return (
        f"In {enclosed.sum()} voxels deep in the mask the signal is gone by the second echo, as in a bleed, a "
        "calcification or near metal. R2* there is only a lower bound, and χ is inferred from the field around them. "
        "Earlier echoes would measure both."
    )


def _oscillating(magnitude: np.ndarray, mask: np.ndarray, acquired: np.ndarray) -> str:
    inner = interior(mask) if min(mask.shape) > 2 else mask
    if not inner.any():
        return ""
    widths = tuple(2 * (1.5 / acquired).astype(int) + 1)  # three acquired voxels
    smooth = np.stack([box_blur(echo, widths)[inner] for echo in magnitude])
    # Single voxels scatter around their neighbours' mean about five times as much as that mean does.
    noise = 1.48 * np.median(abs(magnitude[0][inner] - smooth[0])) / 5
    # What all tissue gains alike is a wrong scale, not fat.
    gains = np.diff(smooth, axis=0)
    gains -= np.maximum(np.median(gains / (smooth[0] + 1e-30), axis=1), 0)[:, None] * smooth[0]

    rising = gains.max(0) > np.maximum(_RISE * smooth[0], _RISE_SDS * noise)
    if rising.mean() < _FRACTION:
        return ""
    return (
        f"In {rising.mean():.1%} of the mask the decay oscillates, as it does where fat and water share a voxel. "
        "Fat is not modelled, so R2* and χ are wrong there and χ around it; give a mask without fat."
    )


def _one_maximum(magnitude: np.ndarray) -> str:
    maxima = np.nanmax(magnitude, axis=(1, 2, 3))
    voxels_at_maximum = sum(int((echo == maximum).sum()) for echo, maximum in zip(magnitude, maxima, strict=True))
    # Fat under a coil may reach the scanner's ceiling in every echo, but then in more than a voxel or two.
    if np.ptp(maxima) > 1e-4 * maxima.max() or voxels_at_maximum > 2 * len(maxima):
        return ""
    return (
        f"All echoes share one maximum ({maxima.max():g}), so each was scaled by itself and R2* is wrong. "
        "Export them on one scale."
    )


def _typical_decay(tissue: np.ndarray, times: np.ndarray) -> tuple[float, float]:
    """Return the rate at which the tissue's median level decays, and the largest fraction by which an echo deviates."""
    tissue = values_in(tissue, tissue[0] > 0)
    levels = np.array(each(np.median, tissue / tissue[0]))
    # Late echoes at the noise floor lie off any decay.
    above_noise = levels > 0.3
    if above_noise.sum() < 2:
        return np.inf, 0.0
    logs = np.log(levels[above_noise])
    slope, intercept = np.polyfit(times[above_noise], logs, 1)
    return -slope, abs(logs - slope * times[above_noise] - intercept).max()


def _hardly_decaying(rate: float, is_brain: bool) -> str:
    if rate >= (_SLOWEST_BRAIN if is_brain else _SLOWEST_ANYTHING):
        return ""
    return (
        f"The signal hardly decays (by {rate:.1f} 1/s): if each echo was scaled by itself, R2* is wrong. "
        "Check the echo times and each file's scaling."
    )


def _off_one_decay(deviation: float) -> str:
    if deviation <= _OFF_THE_DECAY:
        return ""
    return (
        f"The echoes' levels deviate from one exponential by up to {deviation:.0%} across the mask, as if each was "
        "scaled by itself, so R2* may be wrong. Check the echo times and each file's scaling."
    )
