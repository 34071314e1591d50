"""A scan's quality metrics, and which scans of a group stand out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Metric:
    """A quality metric.

    Attributes:
        title: its label in the reports.
        usual: what adults' brains at 3 T usually give, as a rough guide.
        parameter: the parameter of a stage's record that holds it, if a stage measures it.
    """

    title: str
    usual: str = "any"
    parameter: str = ""


#: By their columns in ``group.tsv``, in that order.
METRICS = {
    "mask_volume_ml": Metric("Mask volume (ml)", "1100 to 1800"),
    "snr": Metric("SNR of the first echo", "above 15"),
    "fit_error": Metric("Median residual of the decay fit / signal", "under 0.05"),
    "r2star_median": Metric("Median R2* (1/s)", "15 to 27; about twice that at 7 T"),
    "field_noise_hz": Metric("Noise SD of the field (Hz)", "under 1; more with short echoes", "FieldNoise"),
    "chi_mask_share": Metric("Fraction of the mask with χ", "above 0.8"),
    "chi_sd": Metric("SD of χ (ppm)", "0.02 to 0.05"),
    "sampling_rate": Metric("Sampled fraction of k-space", parameter="SamplingRate"),
    "recon_residual": Metric("k-space residual / signal"),
    "recon_misfit": Metric("k-space residual / noise SD", "0.7 to 1.15", "Misfit"),
    "template_fit": Metric("Correlation with the template", "above 0.6", "TemplateFit"),
    "labels_fit": Metric("Correlation with the T1 image", "above 0.6", "LabelsFit"),
}
# The usual limit for the modified z-score.
_OUTLIER_SCORE = 3.5
# The spread is taken as at least this fraction of the median, so that a uniform group flags no trivial difference.
_LEAST_SPREAD = 0.05
MIN_GROUP = 5


def recorded_metrics(parameters_by_stage: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Return the metrics that the stages measured. Of two templates, the one that fits less counts."""
    metrics = {}
    for name, metric in METRICS.items():
        values = [parameters[metric.parameter] for parameters in parameters_by_stage if metric.parameter in parameters]
        if values:
            metrics[name] = min(values)
    return metrics


def image_metrics(
    maps: Mapping[str, np.ndarray], affine: np.ndarray, echoes: int, noise_sd: float = 0.0
) -> dict[str, float]:
    """``noise_sd`` is the complex noise behind denoised echoes, whose fit no longer shows it."""
    mask = maps["mask"]
    metrics = {"mask_volume_ml": mask.sum() * abs(np.linalg.det(affine)) / 1000}
    if "r2star" in maps:
        metrics["r2star_median"] = np.median(maps["r2star"][mask])

    if "fit_error" in maps and echoes > 2:  # two echoes fit exactly
        metrics["fit_error"] = np.median(maps["fit_error"][mask])
        residual_norms = (maps["fit_error"][mask] * maps["norm"][mask]).astype(float)
        median_of_chi_squared = special.chdtri(echoes - 2, 0.5)
        noise_sd = noise_sd or np.median(residual_norms) * np.sqrt(2 / median_of_chi_squared)
    if noise_sd > 0:
        metrics["snr"] = np.median(maps["magnitude"][mask]) / (noise_sd / np.sqrt(2))

    if "chi" in maps:
        metrics["chi_mask_share"] = maps["chi_mask"].sum() / mask.sum()
        metrics["chi_sd"] = maps["chi"][maps["chi_mask"]].std()
    return {name: float(value) for name, value in metrics.items()}


def outliers(values: Sequence[float | None], least_spread: float = 0.0) -> list[bool]:
    """Say which values lie far from the median, by the median absolute deviation. A small group has none."""
    known = np.array([value for value in values if value is not None], float)
    if len(known) < MIN_GROUP:
        return [False] * len(values)
    middle = np.median(known)
    robust_sd = 1.4826 * np.median(abs(known - middle))
    spread = max(robust_sd, _LEAST_SPREAD * abs(middle), least_spread)
    return [value is not None and bool(abs(value - middle) > _OUTLIER_SCORE * spread) for value in values]
