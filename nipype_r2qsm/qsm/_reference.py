"""The region that χ is measured against, and whether a scan covers enough for χ."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._core import (
    ADULT_HEAD,
    adult_voxel,
    box_blur,
    checks_units,
    interior,
    median,
    scale_of_sides,
    voxel_size,
)

# Lengths are an adult's.
# CSF's R2* is under this fraction of the brain's median, at any field strength.
_CSF_RATE = 0.4
# The lateral ventricles lie within this many mm of the brain's centre, and hold at least this many mm³.
_VENTRICLE_REACH = 45.0
_MIN_VENTRICLE = 300.0
# Under these, in voxels and mm, too little of a source's field is seen to invert it.
_MIN_VOXELS = 8
_MIN_EXTENT = 20.0


@checks_units
def ventricles(r2star: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Find ventricular CSF: the large, central bodies of low R2*.

    Args:
        r2star: (x, y, z) in 1/s.
        mask: boolean (x, y, z), the brain.
        affine: from voxels to mm.

    Returns:
        Boolean (x, y, z). It is empty if there are none.
    """
    voxel = adult_voxel(mask, affine)
    centre = ndimage.center_of_mass(mask)
    x, y, z = ((np.arange(n) - c) * v for n, c, v in zip(mask.shape, centre, voxel, strict=True))
    central = x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 < _VENTRICLE_REACH**2

    slow_decay = slow_as_csf(r2star, mask) & (box_blur(r2star, 3) < 1.5 * _CSF_RATE * median(r2star[mask]))
    csf = slow_decay & central & interior(mask)

    bodies, _ = ndimage.label(csf)
    volumes = np.bincount(bodies[csf], minlength=1) * voxel.prod()
    is_large = volumes >= max(_MIN_VENTRICLE, 0.2 * volumes.max())
    return is_large[bodies]


def slow_as_csf(r2star: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return r2star < _CSF_RATE * median(r2star[mask])


def reference(chi: np.ndarray, mask: np.ndarray, region: np.ndarray | None = None) -> np.ndarray:
    """Set χ's zero.

    Args:
        chi: (x, y, z) in ppm.
        mask: boolean (x, y, z), where χ is valid.
        region: boolean (x, y, z), where its mean is to be 0; by default the mask.

    Returns:
        χ less that mean, and 0 outside the mask.
    """
    zero = chi[mask if region is None else region & mask].mean(dtype=float)
    return (chi - np.float32(zero)) * mask


def why_no_chi(shape: tuple[int, ...], affine: np.ndarray) -> str:
    sides = voxel_size(affine) * shape
    needed = _MIN_EXTENT * min(1, scale_of_sides(sides, ADULT_HEAD))
    if min(shape) < _MIN_VOXELS or sides.min() < needed:
        return (
            f"the scan covers {min(shape)} slice(s) and {sides.min():.3g} mm, "
            f"and χ needs at least {_MIN_VOXELS} and {needed:.2g} mm"
        )
    return ""
