"""Errors of a map against a reference, inside a mask."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from . import InputError

__all__ = ["all_metrics", "hfen", "nae", "nrmse", "pae", "xsim"]

_SD = 1.5  # voxels, for HFEN's filter and XSIM's window
_XSIM_LUMINANCE = 0.01**2
_XSIM_CONTRAST = 0.001**2


def _masked(estimate: np.ndarray, reference: np.ndarray, mask: np.ndarray | None) -> tuple[np.ndarray, ...]:
    inside = np.ones(reference.shape, bool) if mask is None else mask.astype(bool)
    if not estimate.shape == reference.shape == inside.shape:
        raise InputError(
            f"the map, the reference and the mask differ in shape: {estimate.shape}, {reference.shape}, {inside.shape}"
        )

    got = np.where(inside, estimate, 0).astype(np.float64)
    want = np.where(inside, reference, 0).astype(np.float64)
    if not (np.isfinite(got).all() and np.isfinite(want).all() and want.any()):
        raise InputError("inside the mask, both maps must be finite and the reference must not be all zero")
    return got, want, inside


def pae(estimate: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Compute the pixel-wise absolute error.

    Args:
        estimate: (x, y, z), in any units.
        reference: of the same shape and units.
        mask: boolean (x, y, z), where errors count; by default everywhere.

    Returns:
        (x, y, z) in the maps' units, and 0 outside the mask.
    """
    got, want, _ = _masked(estimate, reference, mask)
    return abs(got - want).astype(np.float32)


def nae(estimate: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None) -> float:
    """Compute the normalised absolute error.

    Args:
        estimate: (x, y, z), in any units.
        reference: of the same shape and units.
        mask: boolean (x, y, z), where errors count; by default everywhere.

    Returns:
        ``Σ |estimate − reference| / Σ |reference|``.
    """
    got, want, _ = _masked(estimate, reference, mask)
    return float(abs(got - want).sum() / abs(want).sum())


def nrmse(estimate: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None) -> float:
    """Compute the normalised root-mean-square error.

    Args:
        estimate: (x, y, z), in any units.
        reference: of the same shape and units.
        mask: boolean (x, y, z), where errors count; by default everywhere.

    Returns:
        ``‖estimate − reference‖ / ‖reference‖``.
    """
    got, want, _ = _masked(estimate, reference, mask)
    return float(np.linalg.norm(got - want) / np.linalg.norm(want))


def hfen(estimate: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None) -> float:
    """Compute the high-frequency error norm.

    Args:
        estimate: (x, y, z), in any units.
        reference: of the same shape and units.
        mask: boolean (x, y, z), where errors count; by default everywhere.

    Returns:
        The NRMSE of the masked maps after a Laplacian of Gaussian of 1.5 voxels.
    """
    got, want, inside = _masked(estimate, reference, mask)
    error = ndimage.gaussian_laplace(got - want, _SD)[inside]
    detail = ndimage.gaussian_laplace(want, _SD)[inside]
    return float(np.linalg.norm(error) / np.linalg.norm(detail))


def xsim(estimate: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None) -> float:
    """Compute the structural similarity, with constants for χ (L = 1, K1 = 0.01, K2 = 0.001).

    Args:
        estimate: (x, y, z) in ppm.
        reference: of the same shape and units.
        mask: boolean (x, y, z), where errors count; by default everywhere.

    Returns:
        Its mean in the mask. 1 is a match.
    """
    got, want, inside = _masked(estimate, reference, mask)

    def local_mean(volume: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(volume, _SD, truncate=3.5)[inside]

    got_mean = local_mean(got)
    want_mean = local_mean(want)
    variances = local_mean(got**2 + want**2) - got_mean**2 - want_mean**2
    covariance = local_mean(got * want) - got_mean * want_mean

    luminance = (2 * got_mean * want_mean + _XSIM_LUMINANCE) / (got_mean**2 + want_mean**2 + _XSIM_LUMINANCE)
    contrast = (2 * covariance + _XSIM_CONTRAST) / (variances + _XSIM_CONTRAST)
    return float(np.mean(luminance * contrast))


def all_metrics(estimate: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None) -> dict[str, float]:
    """Compute every error that is one number.

    Args:
        estimate: (x, y, z), in any units.
        reference: of the same shape and units.
        mask: boolean (x, y, z), where errors count; by default everywhere.

    Returns:
        ``nae``, ``nrmse``, ``hfen`` and ``xsim``, by those names.
    """
    return {metric.__name__: metric(estimate, reference, mask) for metric in (nae, nrmse, hfen, xsim)}
