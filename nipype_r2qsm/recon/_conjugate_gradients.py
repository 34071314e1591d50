"""Least squares by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._core import aligned_copy, combine, conjugate_gradients
from ._encoding import Encoding, Pass

_TOLERANCE = 1e-3


def least_squares(
    encoding: Encoding,
    iterations: int,
    report: Callable[[float], None] | None = None,
    coils: Pass = Pass.ALL_COILS,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Return the planes after at most ``iterations`` steps. ``report`` gets each step's relative residual."""
    normal = partial(encoding.normal, out=encoding.zeros(), coils=coils)
    if start is None:
        return conjugate_gradients(normal, encoding.adjoint(coils), iterations, _TOLERANCE, report)

    gradient = aligned_copy(start)
    encoding.gradient(gradient, coils)
    return combine(start, 1, start, 1, conjugate_gradients(normal, gradient, iterations, _TOLERANCE, report))
