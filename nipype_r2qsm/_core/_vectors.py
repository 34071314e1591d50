"""Threaded arithmetic on large contiguous float32 arrays, and conjugate gradients built on it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ._compiled import kernel
from ._threads import in_pieces

# Below this size, starting threads costs more than they save.
_THREADED_SIZE = 2**20
_LINE_BYTES = 64


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return float32 zeros that start on a cache line. A vector that straddles two takes twice as long to move."""
    size = math.prod(shape)
    raw = np.zeros(size + _LINE_BYTES // 4, np.float32)
    skip = -raw.ctypes.data % _LINE_BYTES // 4
    return raw[skip : skip + size].reshape(shape)


def pieces_for(size: int) -> int:
    return 8 if size > _THREADED_SIZE else 1


def combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> np.ndarray:
    """Set ``out = a * x + b * y`` and return it; ``out`` may be ``x`` or ``y``."""
    flat = out.reshape(-1)
    first = x.reshape(-1)
    second = y.reshape(-1)
    a32 = np.float32(a)
    b32 = np.float32(b)

    def piece(i: int, j: int) -> None:
        if out is x:
            _update(flat[i:j], a32, b32, second[i:j])
        elif out is y:
            _update(flat[i:j], b32, a32, first[i:j])
        else:
            _combine(flat[i:j], a32, first[i:j], b32, second[i:j])

    in_pieces(piece, flat.size, pieces_for(flat.size))
    return out


def dot(x: np.ndarray, y: np.ndarray) -> float:
    first = x.reshape(-1)
    second = y.reshape(-1)
    partial_sums = in_pieces(lambda i, j: _dot(first[i:j], second[i:j]), first.size, pieces_for(first.size))
    return float(sum(partial_sums))


def conjugate_gradients(
    operator: Callable[[np.ndarray], np.ndarray],
    target: np.ndarray,
    iterations: int,
    tolerance: float = 1e-4,
    report: Callable[[float], None] | None = None,
    estimate: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Solve ``operator(x) = target`` from zero, for a symmetric positive semi-definite operator.

    It stops when the residual's norm, which ``report`` receives, falls to ``tolerance`` times the target's.
    ``target`` is overwritten. ``estimate`` is a preconditioner: a quick, symmetric stand-in for the operator's inverse.
    """
    solution = aligned_zeros(*target.shape)
    residual = target
    direction = aligned_zeros(*target.shape)
    energy = dot(residual, residual)
    start = energy
    alignment = math.inf

    for _ in range(iterations):
        if energy <= tolerance**2 * start:
            break
        downhill = estimate(residual) if estimate else residual
        previous = alignment
        alignment = dot(residual, downhill) if estimate else energy
        combine(direction, alignment / previous, direction, 1, downhill)

        image = operator(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        combine(solution, 1, solution, alignment / curvature, direction)
        combine(residual, 1, residual, -alignment / curvature, image)
        energy = dot(residual, residual)
        if report:
            report((energy / start) ** 0.5)
    return solution


@kernel
def _combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@kernel
def _update(x: np.ndarray, a: float, b: float, y: np.ndarray) -> None:
    for i in range(x.size):
        x[i] = a * x[i] + b * y[i]


@kernel
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(x.size):
        total += np.float64(x[i]) * np.float64(y[i])
    return total
