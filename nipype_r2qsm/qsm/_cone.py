"""The error of the dipole model, measured where no susceptibility makes a field.

The dipole kernel D is 0 on the magic-angle cone. A field's power there comes from something else: chemical exchange,
the anisotropy of white matter, flow or motion. An inversion that fits this power amplifies it into streaks.
"""

from __future__ import annotations

import numpy as np

from .._core import box_blur, interior
from ._box import Box

# The error is read at wavelengths between these, in mm: clear of the background's and of the voxel's.
_SHORTEST_WAVELENGTH = 6.0
_LONGEST_WAVELENGTH = 18.0
# A frequency is on the cone where |D| is under the first, and off it where |D| is over the second.
_ON_CONE = 0.06
_OFF_CONE = 0.25
# A living brain has about 0.07. A higher reading comes from a thin slab, or from a field that is mostly artefact.
_MAX_ERROR = 0.1
# The neighbourhood of the cone, in units of D.
_CONE_WIDTH = np.float32(0.15)


def cone_error(box: Box, field: np.ndarray, weights: np.ndarray, noise: float) -> float:
    """Return the field's power on the cone, less the noise's, as a fraction of χ's power.

    The field's Laplacian is taken under a soft window, so that neither the background nor the rim counts.

    Args:
        box: the grid.
        field: the local field on that grid, in ppm.
        weights: the field's precision, with a median of 1 in the mask.
        noise: the field's noise SD at a weight of 1, in ppm.
    """
    # The band is a spherical shell, so that it holds the same wavelengths on the cone and off it.
    kx, ky, kz = box.frequencies()
    radius = np.sqrt(kx**2 + ky**2 + kz**2)
    in_band = (radius > 1 / _LONGEST_WAVELENGTH) & (radius < 1 / _SHORTEST_WAVELENGTH)
    k_squared = box.laplacian[in_band]
    on_cone = abs(box.dipole[in_band]) < _ON_CONE
    off_cone = abs(box.dipole[in_band]) > _OFF_CONE
    window = _window(box, weights)
    if not (window.any() and on_cone.any() and off_cone.any()):
        return 0.0
    window /= np.sqrt(np.square(window).sum())

    # This is the power of the field's gradient, which is about flat over the band.
    windowed = box.forward(box.convolve(field, box.laplacian) * window)[in_band]
    power = abs(windowed) ** 2 / k_squared - noise**2 * k_squared

    # The window smears χ's own power onto the cone, most in a thin slab. So D² is smeared in the same way.
    autocorrelation = box.inverse(np.square(abs(box.forward(window))).astype(np.complex64))
    kernel_in_space = box.inverse((box.dipole**2 * box.laplacian).astype(np.complex64))
    response = box.forward(kernel_in_space * autocorrelation).real[in_band] / k_squared

    chi_power = (power[off_cone].mean() - power[on_cone].mean()) / (
        response[off_cone].mean() - response[on_cone].mean()
    )
    if not chi_power > 0:
        return _MAX_ERROR
    return float(np.clip(power[on_cone].mean() / chi_power - response[on_cone].mean(), 0, _MAX_ERROR))


def _window(box: Box, weights: np.ndarray) -> np.ndarray:
    """Return 1 in reliable, deep tissue, and fade to 0 just inside the mask's edge."""
    widths = 2 * np.round(_LONGEST_WAVELENGTH / 2 / box.voxel).astype(int) + 1
    mask_fraction = box_blur(box.mask, tuple(widths))
    return np.clip(2 * mask_fraction - 1.2, 0, 1) * interior(weights > 0) * np.minimum(weights, 1)


def near_cone(box: Box) -> np.ndarray:
    """Return 1 at the frequencies on the cone, falling to 0 away from it."""
    return np.exp(-np.square(box.dipole / _CONE_WIDTH))


def cone_trust(box: Box, needed_weight: float, weight: float) -> np.ndarray:
    """Return how much the field counts at each frequency, from 0 to 1.

    Away from the cone it counts fully against the TV ``weight``. On the cone it counts so much less that the weight
    acts as ``needed_weight``, which holds down the model's error. Both are in ppm·mm.
    """
    return 1 / (1 + np.float32(max(needed_weight / weight - 1, 0)) * near_cone(box))
