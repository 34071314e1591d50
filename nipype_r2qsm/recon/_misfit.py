"""A reconstruction's residual at the measured samples: a check that needs no truth."""

from __future__ import annotations

import numpy as np

from ._encoding import Encoding

# Faults scale with the signal, so they stand clear of the noise only this near to the centre of k-space.
_REACH = 0.25


def check_misfit(encoding: Encoding, planes: np.ndarray) -> dict[str, float]:
    """Return the central samples' residual over the noise, and what the noise leaves of it over the signal.

    Only the published image counts, and not what a second set of coil maps took up. One coil fits any image.
    """
    if encoding.coils == 1:
        return {}
    signal, residual = encoding.central_powers(planes, _REACH)
    noise = encoding.noise_sd**2
    return {"Misfit": (residual / noise) ** 0.5, "Unexplained": (max(0, residual - noise) / signal) ** 0.5}
