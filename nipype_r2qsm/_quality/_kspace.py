"""How well a reconstruction explains its samples."""

from __future__ import annotations

from collections.abc import Mapping

# A residual under this many noise SDs is noise, whatever fraction of the signal it is.
_LARGE_RESIDUAL = 1.15


def residual_measures(parameters: Mapping[str, float]) -> dict[str, float]:
    """Measure a reconstruction by the ``Misfit`` and ``Unexplained`` among its parameters."""
    if "Misfit" not in parameters:
        return {}
    return {"unexplained_kspace": parameters["Unexplained"] if parameters["Misfit"] > _LARGE_RESIDUAL else 0.0}
