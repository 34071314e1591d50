"""Poisson's equation inside a mask, by conjugate gradients with a multigrid preconditioner."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._core import bare_kernel, combine, conjugate_gradients, in_pieces, pieces_for

_TOLERANCE = 2e-4
_MOST_ITERATIONS = 200
# Jacobi's step, as a fraction of the one that would solve each voxel alone. It damps fine errors best.
_SMOOTHING = 0.85
# An axis is halved if its voxels are at most this many times as long as the shortest, and it has this many.
_NEARLY_CUBIC = 1.5
_LEAST_SIDE = 8


class Poisson:
    """The negative Laplacian of volumes that are 0 outside ``inner``, which does not touch the grid's faces."""

    def __init__(self, inner: np.ndarray, voxel: np.ndarray) -> None:
        self._inner = inner
        self._gains = (1 / voxel**2).astype(np.float32)
        self._jacobi_step = _SMOOTHING / (2 * float(self._gains.sum()))
        self._pieces = pieces_for(inner.size)
        self._applied = np.zeros(inner.shape, np.float32)
        self._estimate = np.zeros(inner.shape, np.float32)

        is_halved = (voxel <= _NEARLY_CUBIC * voxel.min()) & (np.array(inner.shape) >= _LEAST_SIDE)
        self._halvings = tuple(is_halved.astype(int).tolist())
        self._coarse = None
        if is_halved.any():
            # A halved axis gets a new empty face at each end.
            fractions = np.zeros(-(-np.array(inner.shape) // 2**is_halved) + 2 * is_halved, np.float32)
            self._restrict(inner.astype(np.float32), fractions)
            self._coarse = Poisson(fractions > 0.99, voxel * 2**is_halved)
            self._coarse_sources = fractions

    def laplacian(self, volume: np.ndarray) -> np.ndarray:
        """The next call overwrites the result."""
        apply = partial(_laplacian, volume, self._inner, self._gains, self._applied)
        in_pieces(apply, len(volume) - 2, self._pieces)
        return self._applied

    def solve(self, sources: np.ndarray) -> np.ndarray:
        """Return the volume whose negative Laplacian is ``sources``."""
        return conjugate_gradients(self.laplacian, sources.copy(), _MOST_ITERATIONS, _TOLERANCE, estimate=self._cycle)

    def _cycle(self, sources: np.ndarray) -> np.ndarray:
        """Estimate the solution: a Jacobi step, the residual's solution on the coarse grid, and another Jacobi step."""
        estimate = combine(self._estimate, self._jacobi_step, sources, 0, sources)
        if self._coarse:
            self._restrict(self._residual(sources, estimate), self._coarse_sources)
            self._coarse_sources *= self._coarse._inner
            correction = self._coarse._cycle(self._coarse_sources)
            in_pieces(partial(_add_enlarged, correction, self._halvings, estimate), len(estimate), self._pieces)
        return combine(estimate, 1, estimate, self._jacobi_step, self._residual(sources, estimate))

    def _residual(self, sources: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        applied = self.laplacian(estimate)
        return combine(applied, -1, applied, 1, sources)

    def _restrict(self, fine: np.ndarray, coarse: np.ndarray) -> None:
        in_pieces(
            partial(_block_means, fine, self._halvings, coarse), len(coarse) - 2 * self._halvings[0], self._pieces
        )


@bare_kernel
def _laplacian(v: np.ndarray, inner: np.ndarray, gains: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """Set the planes after ``start`` up to ``stop`` to the negative Laplacian of ``v``, a row at a time."""
    gx, gy, gz = gains
    for x in range(start + 1, stop + 1):
        for y in range(1, v.shape[1] - 1):
            row = v[x, y]
            keep = inner[x, y]
            target = out[x, y]
            west = v[x - 1, y]
            east = v[x + 1, y]
            south = v[x, y - 1]
            north = v[x, y + 1]
            for z in range(v.shape[2] - 2):
                twice = row[z + 1] + row[z + 1]
                value = gx * (twice - west[z + 1] - east[z + 1]) + gy * (twice - south[z + 1] - north[z + 1])
                target[z + 1] = np.float32(keep[z + 1]) * (value + gz * (twice - row[z] - row[z + 2]))


@bare_kernel
def _block_means(fine: np.ndarray, halvings: tuple[int, int, int], coarse: np.ndarray, start: int, stop: int) -> None:
    """Fill the coarse planes from ``start`` to ``stop``, counted without a new face."""
    hx, hy, hz = halvings
    gain = np.float32(0.5 ** (hx + hy + hz))
    coarse[hx + start : hx + stop] = 0
    for x in range(start << hx, min(stop << hx, len(fine))):
        for y in range(fine.shape[1]):
            row = fine[x, y]
            sums = coarse[hx + (x >> hx), hy + (y >> hy), hz:]
            for z in range(row.size):
                sums[np.uint64(z >> hz)] += gain * row[z]


@bare_kernel
def _add_enlarged(coarse: np.ndarray, halvings: tuple[int, int, int], fine: np.ndarray, start: int, stop: int) -> None:
    """Add each coarse voxel to those of its block."""
    hx, hy, hz = halvings
    for x in range(start, stop):
        for y in range(fine.shape[1]):
            row = fine[x, y]
            blocks = coarse[hx + (x >> hx), hy + (y >> hy), hz:]
            for z in range(row.size):
                row[z] += blocks[np.uint64(z >> hz)]
