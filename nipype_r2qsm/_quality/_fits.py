"""Warnings of a model that does not fit its data: the reconstruction's, and the field's."""

from __future__ import annotations

from collections.abc import Mapping

# A scan is doubtful if its k-space residual is this many noise SDs, and beyond the noise this fraction of the signal.
_LARGE_RESIDUAL = 1.15
_LARGE_FRACTION = 0.02
# A smaller fraction of the tissue with reliable phase means that something is wrong with the phase.
_RELIABLE_FRACTION = 0.7
# In Hz. A field this noisy holds no tissue contrast, which is a few Hz.
_USELESS_NOISE = 5.0


def residual_warnings(parameters: Mapping[str, float]) -> list[str]:
    """Judge a reconstruction by the ``Misfit`` and ``Unexplained`` among its parameters."""
    if parameters.get("Misfit", 0) < _LARGE_RESIDUAL or parameters["Unexplained"] < _LARGE_FRACTION:
        return []
    return [
        f"The k-space residual is {parameters['Misfit']:.1f} times the noise SD, or "
        f"{parameters['Unexplained']:.0%} of the signal. The subject may have moved, the object may fold over or fill "
        "its slab, or the coil maps may be wrong. Look for ghosts before using the maps."
    ]


def field_warnings(reliable_fraction: float, noise_hz: float, echoes: int) -> list[str]:
    warnings = []
    if echoes == 1:
        warnings.append("One echo cannot separate the coils' phase from the field, so χ may hold smooth errors.")
    if reliable_fraction < _RELIABLE_FRACTION or noise_hz > _USELESS_NOISE:
        warnings.append(
            f"The phase fits poorly ({reliable_fraction:.0%} of the mask is reliable, and the field's noise is "
            f"{noise_hz:.2g} Hz): check the mask, the echo times and the coil combination."
        )
    return warnings
