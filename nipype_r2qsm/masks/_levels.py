"""The levels of a magnitude image: its background's, and its tissue's under the coils' gain."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import ndimage

from .. import InputError
from .._core import ADULT_HEAD, each, fill_holes, finite, largest_part, median, quantile, scale_of
from ._blocks import COARSE_VOXEL, Blocks

# The coils' gain is smooth over this many mm.
_BIAS_SCALE = 20.0
# The coils' gain is followed in this many rounds, into tissue as dim as this fraction of the first threshold.
_GAIN_ROUNDS = 4
_DIMMEST = 0.2


def threshold_mask(magnitude: np.ndarray) -> np.ndarray:
    """Find the voxels that stand clear of the background, and fill the holes.

    Args:
        magnitude: (echo, x, y, z), in any units.

    Returns:
        Boolean (x, y, z).
    """
    image, valid = combined(magnitude)
    smooth = ndimage.uniform_filter(image, 3, mode="nearest")
    level = background_level(smooth[valid])
    return fill_holes((smooth > level) & (image > level)) & valid


def head_scale(magnitude: np.ndarray, affine: np.ndarray) -> float:
    """Return the head's size over an adult's."""
    strides = [max(1, length // 48) for length in magnitude.shape[1:]]
    sparse = finite(magnitude[0, :: strides[0], :: strides[1], :: strides[2]])
    smooth = ndimage.uniform_filter(sparse, 3, mode="nearest")
    head = largest_part(fill_holes(smooth > background_level(smooth))) if smooth.any() else smooth > 0
    return scale_of(head, affine @ np.diag([*strides, 1]), ADULT_HEAD)


def combined(magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the echoes' root-sum-of-squares, scaled to about 1, and where every echo is a number."""
    valid = np.isfinite(magnitude).all(0)
    peak = float(magnitude[0].max(initial=0, where=valid))
    if not peak > 0:
        raise InputError("the magnitude holds no signal")
    squares = np.zeros(valid.shape, np.float32)
    for echo in magnitude:
        squares += (np.where(valid, echo, 0) / np.float32(peak)) ** 2
    return np.sqrt(squares), valid


def background_level(image: np.ndarray) -> float:
    """Return a level between background and tissue, or under all tissue where the image has no background."""
    values = np.minimum(image.ravel(), quantile(image, 0.99) or image.max())
    split = _otsu(values) if np.ptp(values) else 0.0
    return float(min(split, 0.25 * median(values[values > split])))


def _otsu(values: np.ndarray) -> float:
    """Return the level that parts the values into two classes with the most variance between them (Otsu 1979)."""
    counts, edges = np.histogram(values, 256)
    centres = (edges[:-1] + edges[1:]) / 2
    below = counts.cumsum()[:-1].astype(float)
    sum_below = (counts * centres).cumsum()[:-1]

    above = counts.sum() - below
    sum_above = counts @ centres - sum_below
    between = below * above * (sum_below / below - sum_above / above) ** 2
    return centres[between.argmax()]


def bias(image: np.ndarray, tissue: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    """Return the smooth level of the bright tissue, carried on outside it."""
    blur = partial(_wide_blur, sigmas=_BIAS_SCALE / voxel)
    weight = tissue
    level = image
    for _ in range(2):
        mass, summed = each(blur, [weight.astype(np.float32), image * weight])
        level = (summed + np.float32(1e-4 * image[weight].mean())) / (mass + np.float32(1e-4))
        weight = tissue & (image > 0.7 * level)
    return level


def _wide_blur(volume: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A Gaussian this wide is applied much sooner as a matrix. Each product moves the first axis to the end."""
    for sigma in sigmas:
        matrix = ndimage.gaussian_filter1d(np.eye(len(volume), dtype=np.float32), sigma, axis=0, truncate=2.5)
        volume = np.tensordot(volume, matrix, (0, 1))
    return volume


def evened(image: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    """Take the gain out, which at 7 T can leave the cerebellum a tenth as bright as the centre.

    Each round follows the tissue's level further into the dark.
    """
    blocks = Blocks(image.shape, voxel, 2 * COARSE_VOXEL)
    coarse = blocks.shrink(image)
    has_signal = coarse > _DIMMEST * background_level(coarse)

    gain = np.ones_like(coarse)
    for _ in range(_GAIN_ROUNDS):
        even = coarse / gain
        head = has_signal & (even > background_level(even))
        gain *= bias(even, head, blocks.voxel)
    return image / blocks.enlarge(gain)
