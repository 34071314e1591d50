"""The noise in echo magnitudes: its level, the floor that it adds, and the error that it gives R2*."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from .._core import box_blur, each, interior, median

# The noise is averaged over a box of this many voxels a side, without squares of over this many times the median.
_WIDTH = 7
_OUTLIER = 20
# A median of this many voxels is good to half a percent.
_SAMPLE = 60_000
#: Above this many noise SDs, the floor adds about a thousandth to a magnitude.
CLEAR_OF_FLOOR = 20.0
#: The mean magnitude of noise is 1.25 SDs. A voxel's neighbours hold a signal if their mean is above this many.
CLEAR_OF_NOISE = 2.0
_TABLE_STEP = 0.02
_SIGNALS = np.arange(0, 10 * CLEAR_OF_FLOOR, _TABLE_STEP)
_QUARTER = _SIGNALS**2 / 4
# The mean of a Rician magnitude, less its signal.
_FLOORS = (
    np.sqrt(np.pi / 2) * ((1 + 2 * _QUARTER) * special.i0e(_QUARTER) + 2 * _QUARTER * special.i1e(_QUARTER)) - _SIGNALS
)


def noise_from_residuals(squares: np.ndarray, spare_echoes: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Return each tissue voxel's noise SD, from its neighbours' summed squared residuals."""
    variances = squares / np.maximum(spare_echoes, 1)
    counts = spare_echoes * (variances <= _OUTLIER * median(variances[spare_echoes > 0]))
    typical = np.average(variances, weights=counts)

    def around(values: np.ndarray) -> np.ndarray:
        volume = np.zeros(tissue.shape, np.float32)
        volume[tissue] = values
        return box_blur(volume, _WIDTH)[tissue]

    # The typical value counts for a little everywhere, and so stands in where no echo is spare.
    summed, count = each(around, (variances * counts, counts))
    return np.sqrt((summed + 0.02 * typical).clip(0) / (count + 0.02)).astype(np.float32)


def noise_from_roughness(first: np.ndarray, second: np.ndarray, tissue: np.ndarray) -> float:
    """Return the noise SD of two echoes, which fit any decay. Their anatomy is nearly the same, and cancels."""
    inner = interior(tissue)
    voxels = np.flatnonzero(inner if inner.any() else tissue)
    centres = np.array(np.unravel_index(voxels[:: 1 + len(voxels) // _SAMPLE], tissue.shape))
    ratio = median(second[tuple(centres)] / first[tuple(centres)])

    def difference(step: np.ndarray) -> np.ndarray:
        places = tuple(np.clip(centres.T + step, 0, np.array(tissue.shape) - 1).T)
        return (second[places] - ratio * first[places]) / np.hypot(1, ratio)

    steps = [sign * step for step in np.eye(3, dtype=int)[np.array(tissue.shape) > 1] for sign in (-1, 1)]
    laplacian = sum(map(difference, steps)) - len(steps) * difference(np.zeros(3, int))
    gain = np.sqrt(len(steps) ** 2 + len(steps)) or 1
    return float(1.4826 * median(abs(laplacian)) / gain)


def at_noise_floor(magnitude: np.ndarray, noise: float) -> np.ndarray:
    """Return where an echo, (x, y, z), cannot be told from noise of this SD."""
    centres = ndimage.uniform_filter(magnitude, 3, mode="nearest") < CLEAR_OF_NOISE * noise
    beside_a_centre = box_blur(centres, 3) > 0
    return beside_a_centre & (magnitude < 2 * CLEAR_OF_NOISE * noise)


def floor(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return what noise adds to the mean magnitude of a signal."""
    places = np.minimum(signal / (noise * np.float32(_TABLE_STEP) + np.float32(1e-20)), len(_FLOORS) - 1)
    return noise * _FLOORS.astype(np.float32)[places.astype(np.int32)]


def rate_sd(signals: np.ndarray, times: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return R2*'s SD for fitted (echo, voxel) signals, which are 0 for an echo that was left out."""
    weights = signals.astype(float) ** 2
    mean_time = times @ weights / (weights.sum(0) + 1e-30)
    spread = (weights * (times[:, None] - mean_time) ** 2).sum(0)
    return noise / np.sqrt(spread + 1e-30)
