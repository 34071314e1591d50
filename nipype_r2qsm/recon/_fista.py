"""Accelerated proximal gradient descent (FISTA) on the k-space residual, with any shrinkage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._core import steps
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
    """Return the image, in the memory of ``start``, and each iteration's relative residual.

    ``shrink(planes, iteration, norms)`` works in place. ``descend`` replaces the gradient step.
    """
    descend = descend or encoding.gradient_step
    ahead = start
    image = encoding.support.take(start)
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
        encoding.support.blend(image, ahead, new_packed=(0, 1), new_volumes=(-momentum, 1 + momentum))
    return encoding.support.put(image, out=ahead), history
