"""Keeping the deep nuclei in place while a template is warped.

In a T1 template the pallidum is as bright as white matter, and the putamen dark. In a scan both are rich in iron. So
the template's putamen is drawn onto the scan's pallidum, and its pallidum pushed into the internal capsule. Two things
end that: the template's nuclei are darkened by their usual iron, and the warp is made stiff around them. A stiff warp
moves and bends a nucleus but hardly changes its size, so a region's volume does not follow a subject's iron.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .._core import bounding_box, voxel_size
from ._itk import Image, Volume, resampled, sitk

# In ppm: a nucleus is painted darker than white matter by its iron over this.
_BLACK_IRON = 0.22
# The quantile of a T1 template that is its white matter.
_WHITE_MATTER = 0.85
# In ppm. Nuclei with less iron lie along the ventricles, whose size varies, and must be free to follow them.
_STIFF_IRON = 0.05
# In working voxels: the warp is stiff up to the first distance from a nucleus and free from the second, and where it is
# stiff only its smooth part, with the third as SD, may change a volume.
_STIFF_UP_TO = 1.5
_FREE_FROM = 4.5
_STIFF_SD = 6.0


def darkened(template: Volume, iron: Volume) -> Volume:
    """Return a T1 template with its nuclei darkened by their usual ``iron``, in ppm."""
    ppm = resampled(iron.image(1.5), template.image())
    in_nucleus = ndimage.gaussian_filter((ppm > 0.02).astype(np.float32), 0.5)
    painted = np.quantile(template.values[template.values > 0], _WHITE_MATTER) * (1 - ppm / _BLACK_IRON)
    values = template.values + in_nucleus * (painted - template.values)
    return Volume(np.where(template.values > 0, values, 0).astype(np.float32), template.affine)


@dataclass(frozen=True)
class Stiffness:
    """``weight`` is 1 where the warp is stiff, and 0 where it is free. ``sd`` is in mm."""

    weight: Image
    sd: float

    @classmethod
    def around(cls, iron: Volume, working_voxel: float) -> Stiffness | None:
        nuclei = iron.values >= _STIFF_IRON
        if not nuclei.any():
            return None
        voxel = voxel_size(iron.affine)
        margin = int(_FREE_FROM * working_voxel / voxel.min()) + 1
        box = tuple(slice(max(0, cut.start - margin), cut.stop + margin) for cut in bounding_box(nuclei))
        distance = ndimage.distance_transform_edt(~nuclei[box], sampling=voxel) / working_voxel

        weight = np.zeros(nuclei.shape, np.float32)
        weight[box] = np.interp(distance, [_STIFF_UP_TO, _FREE_FROM], [1, 0])
        return cls(Volume(weight, iron.affine).image(), _STIFF_SD * working_voxel)

    def applied_to(self, field: Image) -> Image:
        shifts = sitk.GetArrayFromImage(field)
        sd = self.sd / field.GetSpacing()[0]
        smooth = ndimage.gaussian_filter(shifts, (sd, sd, sd, 0), truncate=3)
        weight = resampled(self.weight, field).T[..., None]
        detail = weight * (shifts - smooth)

        result = sitk.GetImageFromArray(shifts - detail + _without_divergence(detail), isVector=True)
        result.CopyInformation(field)
        return result


def _without_divergence(shifts: np.ndarray) -> np.ndarray:
    """Return the part of a field, (z, y, x, its x y z), that changes no volume, smoothed by a voxel."""
    nz, ny, nx, _ = shifts.shape
    kz, ky, kx = np.meshgrid(fft.fftfreq(nz), fft.fftfreq(ny), fft.rfftfreq(nx), indexing="ij")
    k = np.stack([kx, ky, kz], -1)
    k_squared = (k**2).sum(-1, keepdims=True)

    spectrum = fft.rfftn(shifts, axes=(0, 1, 2))
    spectrum -= k * (k * spectrum).sum(-1, keepdims=True) / np.maximum(k_squared, 1e-12)
    return fft.irfftn(spectrum * np.exp(-2 * np.pi**2 * k_squared), (nz, ny, nx), axes=(0, 1, 2))
