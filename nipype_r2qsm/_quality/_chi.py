"""Measures of a χ map: its sign, its shading, and the shape of its mask. Lengths are an adult's."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from .._core import (
    adult_voxel,
    bounding_box,
    box_blur,
    deep_part,
    finite,
    largest_part,
    scale_of,
    side_by_side,
    voxel_size,
)
from ._checks import CHECKS

# In mm. χ's skew is taken in blocks of the first side, of what is finer than the second, and deeper than the third.
_BLOCK = 30.0
_DETAIL = 20.0
_RIM = 4.0
_MIN_BLOCKS = 12
# The sign is voted on this many times. After each vote, a ball of this radius in mm around its cause is left out.
_VOTES = 3
_LESION_RADIUS = 25.0
_MIN_VOXELS = 1000
# The value at which each sign of χ's polarity convinces by itself. None counts for more than so many times that.
_CONVINCING = {"chi_skew": 0.4, "chi_in_fast_decay": 0.5, "air_correlation": 0.3}
_MOST_WEIGHT = 1.5
# Whole-brain statistics are taken from about this many voxels.
_SAMPLE = 100_000


def chi_measures(
    chi: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    r2star: np.ndarray | None,
    is_brain: bool = True,
    air: float = 0.0,
) -> dict[str, float]:
    """``r2star`` may be anything that rises with it. ``air`` is from ``correlation_with_air``."""
    voxel = adult_voxel(mask, affine)
    slab = (voxel_size(affine) * mask.shape).min() / min(1, scale_of(mask, affine))

    box = bounding_box(mask)
    chi = chi[box]
    mask = mask[box]

    measures = {
        "chi_sd": float(chi[mask].std()),
        "detached_fraction": float(1 - largest_part(mask).sum() / mask.sum()),
        "slab_mm": float(slab),
    }
    if measures["chi_sd"] > CHECKS["chi_sd"].usual.high:
        return measures  # artefacts that large would pass for shading, or for either sign

    skew, in_fast_decay, shading = side_by_side(
        lambda: _skew(chi, mask, voxel) if is_brain else 0.0,
        lambda: 0.0 if r2star is None else _in_fast_decay(chi, r2star[box], mask, voxel),
        lambda: _shading(chi, mask),
    )
    evidence = {"chi_skew": skew, "chi_in_fast_decay": in_fast_decay, "air_correlation": air}
    weights = [np.clip(value / _CONVINCING[name], -_MOST_WEIGHT, _MOST_WEIGHT) for name, value in evidence.items()]
    return measures | {"chi_shading_ppm": shading} | evidence | {"chi_sign": float(sum(weights))}


def darkness(magnitude: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return how much darker than its surroundings each voxel is. With one echo, that stands in for R2*."""
    widths = tuple(2 * np.round(_BLOCK / 2 / adult_voxel(mask, affine)).astype(int) + 1)
    magnitude = finite(magnitude) * mask
    return 1 - magnitude * box_blur(mask, widths) / (box_blur(magnitude, widths) + np.finfo(np.float32).tiny)


def _shading(chi: np.ndarray, mask: np.ndarray) -> float:
    """Return the SD of the quadratic that fits χ best, with its extremes clipped so that no lesion counts."""
    sample = np.flatnonzero(mask)[:: 1 + 10 * mask.sum() // _SAMPLE]
    values = chi[np.unravel_index(sample, mask.shape)]
    values = values.clip(*np.quantile(values, [0.05, 0.95]))

    x, y, z = (place / length for place, length in zip(np.unravel_index(sample, mask.shape), mask.shape, strict=True))
    terms = np.stack([one * other for one, other in combinations_with_replacement((np.ones_like(x), x, y, z), 2)], 1)
    coefficients, *_ = np.linalg.lstsq(terms, values, rcond=None)
    return float((terms @ coefficients).std())


def _in_fast_decay(chi: np.ndarray, r2star: np.ndarray, mask: np.ndarray, voxel: np.ndarray) -> float:
    """Return 1 if the tissue of highest R2* is paramagnetic, as iron and venous blood are, and −1 if it is diamagnetic.

    It is the mean of several votes, and one lesion can decide only one of them.
    """
    deep = np.flatnonzero(deep_part(mask, 3))
    deep = deep[:: 1 + len(deep) // _SAMPLE]
    rates = box_blur(r2star, 3).ravel()[deep]
    values = box_blur(chi, 3).ravel()[deep]
    places = np.stack(np.unravel_index(deep, mask.shape), 1) * voxel

    votes = []
    for _ in range(_VOTES):
        if len(values) < _MIN_VOXELS or not values.std():
            break
        fastest = np.argpartition(rates, -len(rates) // 100)[-len(rates) // 100 :]
        scores = (values[fastest] - values.mean()) / values.std()
        votes.append(np.clip(scores.mean(), -1, 1))

        squared_distances = sum(np.subtract.outer(along, along) ** 2 for along in places[fastest].T)
        cause = places[fastest][abs((squared_distances < (_LESION_RADIUS / 2) ** 2) @ scores).argmax()]
        elsewhere = np.linalg.norm(places - cause, axis=1) > _LESION_RADIUS
        rates = rates[elsewhere]
        values = values[elsewhere]
        places = places[elsewhere]
    return float(sum(votes) / _VOTES)


def _skew(chi: np.ndarray, mask: np.ndarray, voxel: np.ndarray) -> float:
    """Return the skew of χ's details, which veins and nuclei make 0.5 to 1.4 in living brains.

    It is the median over blocks, so that one lesion cannot decide it.
    """
    deep = np.flatnonzero(deep_part(mask, _RIM / voxel))
    stride = 1 + len(deep) // (3 * _SAMPLE)
    deep = deep[::stride]
    widths = tuple(2 * np.round(_DETAIL / 2 / voxel).astype(int) + 1)
    detail = chi.ravel()[deep] - box_blur(chi * mask, widths).ravel()[deep] / box_blur(mask, widths).ravel()[deep]

    places = (np.stack(np.unravel_index(deep, mask.shape), 1) * voxel // _BLOCK).astype(int)
    blocks = np.ravel_multi_index(tuple(places.T), places.max(0, initial=0) + 1)
    well_filled = np.flatnonzero(np.bincount(blocks) * stride * voxel.prod() > _BLOCK**3 / 4)
    if len(well_filled) < _MIN_BLOCKS:
        return 0.0

    def skew(values: np.ndarray) -> float:
        return float(np.mean((values - values.mean()) ** 3) / (values.std() ** 3 + 1e-30))

    return float(np.median([skew(detail[blocks == block]) for block in well_filled]))
