"""Accelerated proximal gradient descent (FISTA) on the k-space residual, with any shrinkage."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._core import aligned_copy, combine, steps
from ._encoding import Encoding, Pass, Residuals


def fista(
    encoding: Encoding,
    start: np.ndarray,
    shrink: Callable[[np.ndarray, int, Residuals], object],
    iterations: int,
    name: str,
    leading_coil_iterations: int = 0,
    descend: Callable[[np.ndarray, Pass], Residuals] | None = None,
) -> tuple[np.ndarray, list[float]]:
    """Return the image and each iteration's relative residual. ``start`` is overwritten.

    ``shrink(planes, iteration, norms)`` works in place. The step is 1, since the operator's norm is at most 1.
    The first ``leading_coil_iterations`` take only the leading coils. ``descend`` replaces the gradient step.
    """
    descend = descend or encoding.gradient_step
    image = start
    ahead = aligned_copy(start)
    pace = 1.0
    history = []
    for iteration in steps(name, iterations):
        encoding.fill_readouts(ahead)
        coils = Pass.LEADING_COILS if iteration < leading_coil_iterations else Pass.ALL_COILS
        norms = descend(ahead, coils)
        history.append(encoding.relative(norms))
        shrink(ahead, iteration, norms)

        previous_pace = pace
        pace = (1 + (1 + 4 * pace**2) ** 0.5) / 2
        momentum = (previous_pace - 1) / pace
        extrapolated = combine(image, -momentum, image, 1 + momentum, ahead)  # in the old image's memory
        image = ahead
        ahead = extrapolated
    return image, history
