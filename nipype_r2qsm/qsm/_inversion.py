"""What the dipole inversions share: their result, the field with its weights, and the magnitude's edges."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from .. import InputError
from .._core import each, interior, median, quantile
from ._box import Box
from ._cone import cone_error
from ._reliability import roughness, weights_from

# In mm. The harmonic field takes up what the periodic copies of χ add, so a narrow margin is enough.
_MARGIN = 8.0
# In ppm. Real tissue departs from the dipole model by at least this much, however quiet the scan.
_MODEL_ERROR = 5e-4
# The edge weight outside the mask and across its border. At 0, χ there would be free to fit the rim's errors.
_OUTSIDE_WEIGHT = np.float32(0.5)
# The window on k-space is 1 − sin(π k)ⁿ. At this n it is one half at 0.8 of the way out.
_WINDOW_POWER = 16


@dataclass(frozen=True)
class Susceptibility:
    """The result of a dipole inversion.

    Attributes:
        chi: (x, y, z) in ppm, up to a constant, and zero outside the mask.
        parameters: the values that the method used, as they go into the sidecar.
        mask: boolean (x, y, z), where ``tv`` and ``medi`` give χ.
    """

    chi: np.ndarray
    parameters: dict[str, Any]
    mask: np.ndarray | None = None


@dataclass(frozen=True)
class WeightedField:
    """A local field as the iterative inversions take it.

    Attributes:
        box: the padded grid.
        ppm: the field on that grid.
        weights: its precision, with a median of 1 in the mask and 0 outside it.
        noise: its noise SD at a weight of 1, in ppm.
        cone_error: its power on the magic-angle cone, as a fraction of χ's power.
        reach: where χ is returned, on the scan's grid.
    """

    box: Box
    ppm: np.ndarray
    weights: np.ndarray
    noise: float
    cone_error: float
    reach: np.ndarray

    @classmethod
    def of(
        cls,
        hertz: np.ndarray,
        mask: np.ndarray,
        affine: np.ndarray,
        frequency: float,
        field_sd: np.ndarray | None,
        tissue: np.ndarray | None = None,
    ) -> WeightedField:
        reach = _reach(mask.astype(bool), tissue)
        box = Box(mask, affine, _MARGIN, reach)
        ppm = box.take(hertz) * box.mask * np.float32(1e6 / frequency)
        weights = box.take(weights_from(field_sd, mask))

        if field_sd is None:
            measured_noise = roughness(ppm[box.mask], np.ones(1, np.float32), box.mask)
        else:
            measured_noise = float(median(field_sd[mask.astype(bool)])) * 1e6 / frequency
        noise = float(np.hypot(measured_noise, _MODEL_ERROR))
        return cls(box, ppm, weights, noise, cone_error(box, ppm, weights, noise), reach)

    @property
    def voxel(self) -> float:
        """The side of a cube with the voxel's volume, in an adult's mm."""
        return float(self.box.voxel.prod()) ** (1 / 3)


def _reach(mask: np.ndarray, tissue: np.ndarray | None) -> np.ndarray:
    """Sources next to the mask show in the field inside it. Beyond a face of the grid lie more, which they mix with."""
    if tissue is None:
        return mask
    off_the_faces = interior(np.ones_like(mask))
    return mask | (~interior(~mask) & tissue.astype(bool) & off_the_faces)


def check_above_zero(**values: float | None) -> None:
    """Refuse a parameter that is given and is not a finite number above 0."""
    for name, value in values.items():
        if value is not None and not 0 < value < np.inf:
            raise InputError(f"{name} is {value}, and must be a number above 0")


def edge_weights(
    box: Box, magnitude: np.ndarray | None, edge_share: float, weight_at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return the weight of χ's step to the next voxel along each axis, (3, x, y, z).

    Args:
        box: the grid.
        magnitude: on the scan's grid. Without it, every step inside the mask has a weight of 1.
        edge_share: the fraction of the magnitude's steps that count as edges.
        weight_at: gives the weights from the magnitude's slopes, in units of the gentlest edge's slope.
    """
    inside = np.stack([box.mask & np.roll(box.mask, -1, axis) for axis in range(3)])
    weights = np.full(inside.shape, _OUTSIDE_WEIGHT)
    if magnitude is None or not inside.any():
        weights[inside] = 1
        return weights

    image = box.take(magnitude)

    def slopes_along(axis: int) -> np.ndarray:
        steps = np.roll(image, -1, axis) - image
        return abs(steps[inside[axis]]) / np.float32(box.voxel[axis])

    slopes = np.concatenate(each(slopes_along, range(3)))
    # In an image with no noise most steps are 0, and any other is an edge.
    least_slope = 1e-6 * slopes.max() or 1.0
    edge_slope = max(quantile(slopes, 1 - edge_share), least_slope)
    weights[inside] = weight_at(slopes / np.float32(edge_slope))
    return weights


def edge_window(box: Box) -> np.ndarray:
    """Return a window on the box's spectrum that leaves out the edge of k-space.

    That edge holds the scalp's ringing and the coil combination's checkerboard, which a linear inversion amplifies.
    """
    x, y, z = (1 - np.sin(np.pi * fft.fftfreq(length)) ** _WINDOW_POWER for length in box.shape)
    return (x[:, None, None] * y[:, None] * z[: box.dipole.shape[2]]).astype(np.float32)
