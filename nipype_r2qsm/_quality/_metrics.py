"""A scan's quality metrics, and which scans of a group stand out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from .._core import median
from ._checks import METRICS

# The usual limit for the modified z-score.
_OUTLIER_SCORE = 3.5
# The spread is taken as at least this fraction of the median, so that a uniform group flags no trivial difference.
_LEAST_SPREAD = 0.05
MIN_GROUP = 5


def recorded_metrics(parameters_by_stage: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Return what the stages measured. Of two templates, the one that fits less counts."""
    metrics = {}
    for name, metric in METRICS.items():
        values = [parameters[metric.parameter] for parameters in parameters_by_stage if metric.parameter in parameters]
        if values:
            metrics[name] = min(values)
    for parameters in parameters_by_stage:
        metrics |= parameters.get("Checks", {})
    return metrics


def image_metrics(
    maps: Mapping[str, np.ndarray], affine: np.ndarray, echoes: int, noise_sd: float = 0.0
) -> dict[str, float]:
    """``noise_sd`` is the complex noise behind denoised echoes, whose fit no longer shows it."""
    mask = maps["mask"]
    metrics = {"mask_volume_ml": mask.sum() * abs(np.linalg.det(affine)) / 1000}
    if "r2star" in maps:
        metrics["r2star_median"] = median(maps["r2star"][mask])

    if "fit_error" in maps and echoes > 2:  # two echoes fit exactly
        metrics["fit_error"] = median(maps["fit_error"][mask])
        residual_norms = (maps["fit_error"][mask] * maps["norm"][mask]).astype(float)
        median_of_chi_squared = special.chdtri(echoes - 2, 0.5)
        noise_sd = noise_sd or median(residual_norms) * np.sqrt(2 / median_of_chi_squared)
    if noise_sd > 0:
        metrics["snr"] = median(maps["magnitude"][mask]) / (noise_sd / np.sqrt(2))

    if "chi" in maps:
        metrics["chi_mask_share"] = maps["chi_mask"].sum() / mask.sum()
        metrics["chi_sd"] = maps["chi"][maps["chi_mask"]].std()
    return {name: float(value) for name, value in metrics.items()}


def outliers(values: np.ndarray, least_spread: float = 0.0) -> np.ndarray:
    """Say which values lie far from the median, by the median absolute deviation. NaN and a small group have none."""
    known = values[np.isfinite(values)]
    if len(known) < MIN_GROUP:
        return np.zeros(len(values), bool)
    middle = median(known)
    robust_sd = 1.4826 * median(abs(known - middle))
    spread = max(robust_sd, _LEAST_SPREAD * abs(middle), least_spread)
    return abs(values - middle) > _OUTLIER_SCORE * spread
