"""Warnings of a χ map with the wrong sign, or from too thin a slab. Lengths are an adult's."""

from __future__ import annotations

import numpy as np

from .._core import adult_voxel, box_blur, scale_of, voxel_size

# In a slab thinner than this, in mm, χ is noticeably underestimated.
_THIN_SLAB = 60.0
# In mm. χ's skew is taken in blocks of the first side, of what is finer than the second, and deeper than the third.
_BLOCK = 30.0
_DETAIL = 20.0
_RIM = 4.0
_MIN_BLOCKS = 12
# The blocks' median skew is 0.6 to 1.3 in living brains.
_FLIPPED_SKEW = -0.4


def chi_warnings(chi: np.ndarray, mask: np.ndarray, affine: np.ndarray, r2star: np.ndarray | None) -> list[str]:
    warnings = []
    if sign := _sign_of_flip(chi, mask, affine, r2star):
        warnings.append(
            f"{sign}, so the phase's sign may be flipped: "
            "if veins and deep nuclei are dark in χ, add or remove --flip-phase. "
            "If B0 does not lie along the header's z, give --b0-direction instead."
        )
    if thickness := _thin_slab(mask, affine):
        warnings.append(f"The scan covers only {thickness:.3g} mm, so χ is underestimated.")
    return warnings


def _sign_of_flip(chi: np.ndarray, mask: np.ndarray, affine: np.ndarray, r2star: np.ndarray | None) -> str:
    if r2star is not None:
        return "χ is anticorrelated with R2*" if _seems_flipped(chi, r2star, mask) else ""
    return "χ's strongest details are negative" if has_dark_detail(chi, mask, affine) else ""


def _seems_flipped(chi: np.ndarray, r2star: np.ndarray, mask: np.ndarray) -> bool:
    """Say whether the tissue of highest R2* comes out diamagnetic. Iron and venous blood are paramagnetic."""
    deep = box_blur(mask, 7) > 0.999
    if deep.sum() < 1000:
        return False

    rates = box_blur(r2star, 3)[deep]
    values = box_blur(chi, 3)[deep]
    fastest = rates >= np.quantile(rates, 0.99)
    return bool(values[fastest].mean() - values.mean() < -0.5 * values.std())


def has_dark_detail(chi: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> bool:
    """Say whether χ's strongest details are negative in most of the brain, which tells its sign with no R2*.

    Veins and nuclei give χ a positive skew. That is taken block by block, so that one lesion cannot decide it.
    """
    voxel = adult_voxel(mask, affine)
    deep = box_blur(mask, tuple(2 * np.ceil(_RIM / voxel).astype(int) + 1)) > 0.999
    widths = tuple(2 * np.round(_DETAIL / 2 / voxel).astype(int) + 1)
    detail = chi[deep] - box_blur(chi * mask, widths)[deep] / box_blur(mask, widths)[deep]

    places = (np.argwhere(deep) * voxel // _BLOCK).astype(int)
    blocks = np.ravel_multi_index(tuple(places.T), places.max(0, initial=0) + 1)
    well_filled = np.flatnonzero(np.bincount(blocks) * voxel.prod() > _BLOCK**3 / 4)
    if len(well_filled) < _MIN_BLOCKS:
        return False

    def skew(values: np.ndarray) -> float:
        return float(np.mean((values - values.mean()) ** 3) / (values.std() ** 3 + 1e-30))

    return bool(np.median([skew(detail[blocks == block]) for block in well_filled]) < _FLIPPED_SKEW)


def _thin_slab(mask: np.ndarray, affine: np.ndarray) -> float | None:
    """Return the field of view's shortest side in mm, if that is so thin beside the object that χ comes out too low."""
    thickness = float((voxel_size(affine) * mask.shape).min())
    return thickness if thickness < _THIN_SLAB * min(1, scale_of(mask, affine)) else None
