"""Accelerated proximal gradient descent (FISTA) on the k-space residual, with any shrinkage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._core import aligned_copy, combine, steps
from ._encoding import Encoding, Pass, Residuals


class Step(NamedTuple):
    """A gradient step. A length of 1 is always stable, since the operator's norm is at most 1."""

    coils: Pass = Pass.ALL_COILS
    length: float = 1.0


def fista(
    encoding: Encoding,
    start: np.ndarray,
    shrink: Callable[[np.ndarray, int, Residuals], object],
    schedule: Sequence[Step],
    name: str,
    descend: Callable[[np.ndarray, Pass, float], Residuals] | None = None,
) -> tuple[np.ndarray, list[float]]:
    """Return the image and each iteration's relative residual. ``start`` is overwritten.

    ``shrink(planes, iteration, norms)`` works in place. ``descend`` replaces the gradient step.
    """
    descend = descend or encoding.gradient_step
    image = start
    ahead = aligned_copy(start)
    pace = 1.0
    history = []
    for iteration in steps(name, len(schedule)):
        encoding.fill_readouts(ahead)
        norms = descend(ahead, *schedule[iteration])
        history.append(encoding.relative(norms))
        shrink(ahead, iteration, norms)

        previous_pace = pace
        pace = (1 + (1 + 4 * pace**2) ** 0.5) / 2
        momentum = (previous_pace - 1) / pace
        extrapolated = combine(image, -momentum, image, 1 + momentum, ahead)  # in the old image's memory
        image = ahead
        ahead = extrapolated
    return image, history
