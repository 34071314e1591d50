"""Accelerated proximal gradient descent (FISTA) on the data misfit, with any shrinkage."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._core import aligned_copy, combine, steps
from ._encoding import Encoding, Misfit


def fista(
    encoding: Encoding,
    start: np.ndarray,
    shrink: Callable[[np.ndarray, int, Misfit], object],
    iterations: int,
    name: str,
    rough_iterations: int = 0,
) -> tuple[np.ndarray, list[float]]:
    """Return the image and each iteration's relative residual. ``start`` is overwritten.

    ``shrink(planes, iteration, misfit)`` works in place. The step is 1, since the operator's norm is at most 1.
    The first ``rough_iterations`` take only the leading coils.
    """
    image = start
    ahead = aligned_copy(start)
    pace = 1.0
    history = []
    for iteration in steps(name, iterations):
        encoding.fill_readouts(ahead)
        misfit = encoding.descend(ahead, ahead, keep=1.0, rough=iteration < rough_iterations)
        history.append(encoding.relative(misfit))
        shrink(ahead, iteration, misfit)

        previous_pace = pace
        pace = (1 + (1 + 4 * pace**2) ** 0.5) / 2
        momentum = (previous_pace - 1) / pace
        extrapolated = combine(image, -momentum, image, 1 + momentum, ahead)  # in the old image's memory
        image = ahead
        ahead = extrapolated
    return image, history
