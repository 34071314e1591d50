"""The region that χ is measured against, and checks on whether χ can be believed."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._core import ADULT_HEAD, adult_voxel, box_blur, interior, scale_of, scale_of_sides, voxel_size

# Lengths are an adult's.
# CSF's R2* is under this share of the brain's median, at any field strength.
_CSF_RATE = 0.4
# The lateral ventricles lie within this many mm of the brain's centre, and hold at least this many mm³.
_VENTRICLE_REACH = 45.0
_MIN_VENTRICLE = 300.0
# Under these, in voxels and mm, too little of a source's field is seen to invert it.
_MIN_VOXELS = 8
_MIN_EXTENT = 20.0
# In a slab thinner than this, in mm, χ is noticeably underestimated.
_THIN_SLAB = 60.0
# In mm. χ's skew is taken in blocks of the first side, of what is finer than the second, and deeper than the third.
_BLOCK = 30.0
_DETAIL = 20.0
_RIM = 4.0
_MIN_BLOCKS = 12
# The blocks' median skew is 0.6 to 1.3 in living brains.
_FLIPPED_SKEW = -0.4


def ventricles(r2star: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return ventricular CSF: the large, central bodies of low R2*. It is empty if there are none."""
    voxel = adult_voxel(mask, affine)
    centre = ndimage.center_of_mass(mask)
    x, y, z = ((np.arange(n) - c) * v for n, c, v in zip(mask.shape, centre, voxel, strict=True))
    central = x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 < _VENTRICLE_REACH**2

    limit = _CSF_RATE * np.median(r2star[mask])
    slow_decay = (r2star < limit) & (box_blur(r2star, 3) < 1.5 * limit)
    csf = slow_decay & central & interior(mask)

    bodies, _ = ndimage.label(csf)
    volumes = np.bincount(bodies[csf], minlength=1) * voxel.prod()
    is_large = volumes >= max(_MIN_VENTRICLE, 0.2 * volumes.max())
    return is_large[bodies]


def reference(chi: np.ndarray, mask: np.ndarray, region: np.ndarray | None = None) -> np.ndarray:
    """Return χ less its mean over ``region``, or over the whole mask; zero outside the mask."""
    zero = chi[mask if region is None else region & mask].mean(dtype=float)
    return (chi - np.float32(zero)) * mask


def seems_flipped(chi: np.ndarray, r2star: np.ndarray, mask: np.ndarray) -> bool:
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


def thin_slab(mask: np.ndarray, affine: np.ndarray) -> float | None:
    """Return the field of view's shortest side in mm, if that is so thin beside the object that χ comes out too low."""
    thickness = float((voxel_size(affine) * mask.shape).min())
    return thickness if thickness < _THIN_SLAB * min(1, scale_of(mask, affine)) else None


def why_no_chi(shape: tuple[int, ...], affine: np.ndarray) -> str:
    sides = voxel_size(affine) * shape
    needed = _MIN_EXTENT * min(1, scale_of_sides(sides, ADULT_HEAD))
    if min(shape) < _MIN_VOXELS or sides.min() < needed:
        return (
            f"the scan covers {min(shape)} slice(s) and {sides.min():.3g} mm, "
            f"and χ needs at least {_MIN_VOXELS} and {needed:.2g} mm"
        )
    return ""
