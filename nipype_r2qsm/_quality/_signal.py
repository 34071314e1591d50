"""Signs in a scan's magnitudes that its maps are wrong, where the truth cannot be recovered."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._catalogue import findings
from .._core import bounding_box, each, fill_holes, finite, median, side_by_side, sparse_sample, values_in
from ..decay import acquired_fractions, at_noise_floor, noise_from_roughness
from ._artefacts import RISE, ghost_level, rising_voxels
from ._fat import fraction_bent_by_fat, oscillates_as_fat
from ._verdict import Setting

# Fewer voxels than this at the maximum, or fewer values than this just under it, are no sign of clipping.
_FEW = 10
# An echo under this fraction of the first may be at the noise floor, which lies off any decay.
_ABOVE_NOISE = 0.3


def signal_measures(
    magnitude: np.ndarray,
    echo_times: Sequence[float],
    mask: np.ndarray,
    affine: np.ndarray,
    setting: Setting,
    phase: np.ndarray | None = None,
) -> dict[str, float]:
    """Measure the faults that (echo, x, y, z) magnitudes can show.

    The ``phase`` shows whether they were zero-filled, which spreads ringing and noise over more voxels.
    """
    if len(magnitude) < 2:
        return {"ghost_level": ghost_level(magnitude[0], mask, affine)}

    box = bounding_box(mask)
    boxed = finite(magnitude[(slice(None), *box)])
    tissue = values_in(boxed, mask[box])
    times = np.array(echo_times)

    def smoothed() -> tuple[np.ndarray, np.ndarray]:
        acquired = np.ones(3) if phase is None else acquired_fractions(magnitude[-1], phase[-1])
        return rising_voxels(boxed, mask[box], acquired)

    (signal, rises), decay, ghosts = side_by_side(
        smoothed, partial(_typical_decay, tissue, times), partial(ghost_level, magnitude[0], mask, affine)
    )

    # In the order in which they are judged. Fat can mimic each of them, so it is looked for first.
    faults = {"decay_rate": decay.get("decay_rate"), "ghost_level": ghosts, "erratic_fraction": float(rises.mean())}
    faults["off_the_decay"] = decay.get("off_the_decay")
    measured = {name: value for name, value in faults.items() if value is not None}

    fat_fraction = 0.0
    if oscillates_as_fat(signal[:, rises], times, setting.frequency):
        fat_fraction = measured["erratic_fraction"]
    if not setting.unusual({"fat_fraction": fat_fraction}) and set(setting.unusual(measured)) - {"ghost_level"}:
        fat_fraction = fraction_bent_by_fat(signal, times, setting.frequency)

    def measures() -> Iterator[tuple[str, float]]:
        yield "clipped_fraction", _clipped_fraction(tissue)
        yield from _spread_of_maxima(magnitude)
        yield "fat_fraction", fat_fraction
        yield from measured.items()

    taken = setting.up_to_first_fault(measures())
    # Ghosts cancel the signal in places, as a bleed would.
    if not {"ghost_level", "erratic_fraction"} & set(setting.unusual(taken)):
        taken["dark_fraction"] = _dark_fraction(boxed, mask[box])
    return taken


def rising_signal_warnings(magnitude: np.ndarray) -> list[str]:
    """Warn if the bright tissue of (echo, x, y, z) magnitudes gains signal from one echo to the next."""
    sample = sparse_sample(magnitude)
    bright = sample[0] >= np.quantile(sample[0], 0.7)
    levels = sample[:, bright].mean(1, dtype=float)
    if not (levels[1:] > (1 + RISE) * levels[:-1]).any():
        return []
    return [findings.RISING_SIGNAL.message()]


def _clipped_fraction(tissue: np.ndarray) -> float:
    ceiling = tissue.max()
    clipped = int((tissue == ceiling).any(0).sum())
    # Without noise, a uniform phantom has many voxels at its maximum too, but no range of values just under it.
    just_under = tissue[(tissue < ceiling) & (tissue > 0.9 * ceiling)]
    if clipped < _FEW or len(np.unique(just_under[:10_000])) < _FEW:
        return 0.0
    return clipped / tissue.shape[1]


def _dark_fraction(magnitude: np.ndarray, mask: np.ndarray) -> float:
    """Signal is lost at the mask's edge near air in most heads. Only a part that tissue encloses counts."""
    dark = at_noise_floor(magnitude[1], noise_from_roughness(magnitude[0], magnitude[1], mask))
    enclosed = fill_holes(mask & ~dark) & mask & dark
    return float(enclosed.sum() / mask.sum())


def _spread_of_maxima(magnitude: np.ndarray) -> Iterator[tuple[str, float]]:
    maxima = np.nanmax(magnitude, axis=(1, 2, 3))
    voxels_at_maximum = sum(int((echo == maximum).sum()) for echo, maximum in zip(magnitude, maxima, strict=True))
    # Fat under a coil may reach the scanner's ceiling in every echo, but then in more than a voxel or two.
    if voxels_at_maximum <= 2 * len(maxima):
        yield "spread_of_maxima", np.ptp(maxima) / maxima.max()


def _typical_decay(tissue: np.ndarray, times: np.ndarray) -> dict[str, float]:
    """Measure the rate at which the tissue's median level decays, and how far an echo deviates from that decay."""
    tissue = values_in(tissue, tissue[0] > 0)
    levels = np.array(each(median, tissue / tissue[0]))
    above_noise = levels > _ABOVE_NOISE
    if above_noise.sum() < 2:
        return {}
    logs = np.log(levels[above_noise])
    slope, intercept = np.polyfit(times[above_noise], logs, 1)
    return {"decay_rate": -slope, "off_the_decay": abs(logs - slope * times[above_noise] - intercept).max()}
