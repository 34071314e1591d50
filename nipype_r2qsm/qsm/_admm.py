"""Dipole inversion with edge-weighted total variation, by ADMM.

It minimises ``½ ‖W (D χ + h + e − f)‖² + λ ‖E ∇χ‖₁ + ½ β ‖M ∇²h‖² + ½ Σ |e(k)|² T / (1 − T)`` in ppm and mm:

- W is the field's precision, and E is low across edges.
- h is a residual background field, harmonic inside the mask M.
- e is the dipole model's error. It is 0 at the frequencies where the field's trust T is 1.

The splits are ∇χ, D χ + h + e and ∇²h, so that χ and h come from one 2×2 system at each frequency. Each split is
stored as its sum with its multiplier, from which both follow, which halves the memory.

With L = −∇², targets p, q and r for the three splits, and their penalties μ1, 1 and μ3, that system needs only the
spectra of p and u = L q − r. It gives χ and w = T (L D χ − u) / (T + μ3 L²), and then D χ + h + e = q + μ3 L w and
L h = r − w. L is a stencil, so a step takes four FFTs and not six.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._core import bare_kernel, combine, in_pieces, inlined, interior, kernel, side_by_side, steps
from ._box import Box

# The splits' penalties set only how fast it converges. The gradient's is this many times the TV weight.
_GRADIENT_PENALTY = 100.0
_HARMONIC_PENALTY = 100.0
#: β, in mm⁴.
HARMONIC_WEIGHT = 1e4
_THRESHOLD = np.float32(1 / _GRADIENT_PENALTY)
_RELAXATION = np.float32(1.6)
# χ has converged when a step changes it by this fraction of its SD, in every so many of the mask's voxels.
_CONVERGED = 0.005
_WATCHED_STRIDE = 3


class Solver:
    """The iteration on a box.

    Args:
        box: the grid.
        field: f, in ppm.
        weights: W, with a median of 1 in the mask.
        edge_weights: E, (3, x, y, z), for the step to the next voxel along each axis.
        tv_weight: λ, in ppm·mm.
        gentle_slope: in ppm/mm. Under it the penalty is quadratic (Huber's), so that it favours no flat blocks.
        trust: from 0 to 1 at each frequency of the box's spectrum.
        radians_per_ppm: if given, the residual is that of exp(i · phase), as in nonlinear MEDI.
    """

    def __init__(
        self,
        box: Box,
        field: np.ndarray,
        weights: np.ndarray,
        edge_weights: np.ndarray,
        tv_weight: float,
        gentle_slope: float,
        trust: np.ndarray,
        radians_per_ppm: float = 0.0,
    ) -> None:
        self.iterations = 0
        self._edge_weights = edge_weights
        self._box = box
        self._gentle = np.float32(gentle_slope)
        self._field = field
        self._trust = trust
        self._weights = weights**2
        self._inner = interior(box.mask)
        self._gains = (1 / box.voxel).astype(np.float32)
        self._scale = np.float32(radians_per_ppm)
        self._keep = np.float32(_HARMONIC_PENALTY / (_HARMONIC_PENALTY + HARMONIC_WEIGHT))
        self._gradient_penalty = np.float32(_GRADIENT_PENALTY * tv_weight)

        self._gradient_state, self._pulls = np.zeros((2, 3, *box.shape), np.float32)
        self._model = np.zeros_like(field)
        self._sources = np.zeros_like(field)
        self._field_state = field.copy()
        self._source_state = np.zeros(box.shape, np.float32)
        self._targets = np.zeros((3, *box.shape), np.float32)
        self._targets[1] = field
        self._spectra = np.empty((2, *trust.shape), np.complex64)
        self._chi = np.zeros(box.shape, np.float32)

    def run(self, iterations: int) -> np.ndarray:
        """Iterate until χ has converged, for at most ``iterations``, and return χ."""
        voxels = np.flatnonzero(self._box.mask)[::_WATCHED_STRIDE]
        after = self._chi.take(voxels)
        for _ in steps("dipole inversion", iterations):
            self._step()
            self.iterations += 1

            before = after
            after = self._chi.take(voxels)
            if (after - before).std() <= _CONVERGED * after.std():
                break
        return self._chi

    def residual(self) -> np.ndarray:
        """Return what the last step's χ, h and e leave of the field."""
        return self._field - self._model

    def _step(self) -> None:
        box = self._box
        planes = box.shape[0]
        p, q, r = self._targets
        model = self._model
        sources = self._sources
        self._add_laplacian(q, 1, r, -1, out=sources)

        spectra = side_by_side(
            partial(box.forward, p, out=self._spectra[0]), partial(box.forward, sources, out=self._spectra[1])
        )
        real_pairs = [spectrum.reshape(planes, -1).view(np.float32) for spectrum in spectra]
        responses = (box.dipole, box.laplacian, self._trust)
        in_pieces(partial(_per_frequency, *real_pairs, *responses, self._gradient_penalty), planes, 8)
        chi, correction = side_by_side(
            partial(box.inverse, spectra[0], out=self._chi),
            partial(box.inverse, spectra[1], out=p),  # which is renewed below
        )

        self._add_laplacian(correction, _HARMONIC_PENALTY, q, 1, out=model)
        combine(sources, 1, r, -1, correction)

        def update_splits(start: int, stop: int) -> None:
            def flat(*volumes: np.ndarray) -> list[np.ndarray]:
                return [volume[start:stop].ravel() for volume in volumes]

            state = self._gradient_state
            _gradient_step(chi, state, self._edge_weights, self._pulls, self._gains, self._gentle, start, stop)
            _field_step(*flat(model, self._field_state, self._field, self._weights, q), self._scale)
            _source_step(*flat(sources, self._source_state, self._inner, r), self._keep)

        in_pieces(update_splits, planes, 8)
        in_pieces(partial(_divergence, self._pulls, self._gains, p), planes, 8)

    def _add_laplacian(self, volume: np.ndarray, gain: float, other: np.ndarray, sign: int, out: np.ndarray) -> None:
        """Set ``out = gain · L volume + sign · other``."""
        gains = np.float32(gain) * self._gains**2
        in_pieces(partial(_periodic_laplacian, volume, gains, other, np.float32(sign), out), len(out), 8)


@kernel
def _periodic_laplacian(
    volume: np.ndarray, gains: np.ndarray, other: np.ndarray, sign: float, out: np.ndarray, start: int, stop: int
) -> None:
    """``line`` is a row with its two ends carried round."""
    nx, ny, nz = volume.shape
    gx, gy, gz = gains
    two = np.float32(2)
    line = np.empty(nz + 2, np.float32)
    for x in range(start, stop):
        for y in range(ny):
            row = volume[x, y]
            for z in range(nz):
                line[z + 1] = row[z]
            line[0] = row[-1]
            line[-1] = row[0]

            west = volume[x - 1, y]
            east = volume[(x + 1) % nx, y]
            south = volume[x, y - 1]
            north = volume[x, (y + 1) % ny]
            added = other[x, y]
            result = out[x, y]
            for z in range(nz):
                across = gx * (two * row[z] - west[z] - east[z]) + gy * (two * row[z] - south[z] - north[z])
                result[z] = across + gz * (two * row[z] - line[z] - line[z + 2]) + sign * added[z]


@kernel
def _per_frequency(
    first: np.ndarray,
    second: np.ndarray,
    dipole: np.ndarray,
    laplacian: np.ndarray,
    trust: np.ndarray,
    mu1: float,
    start: int,
    stop: int,
) -> None:
    """Turn the spectra of p and u into those of χ and w, in place.

    Each spectrum is (x, 2 · frequency), with real and imaginary parts in turn.
    """
    mu3 = np.float32(_HARMONIC_PENALTY)
    tiny = np.float32(1e-20)
    for x in range(start, stop):
        dipoles = dipole[x].ravel()
        laplacians = laplacian[x].ravel()
        trusts = trust[x].ravel()
        p = first[x]
        q = second[x]

        for i in range(dipoles.size):
            d = dipoles[i]
            lap = laplacians[i]
            free = trusts[i] / (trusts[i] + mu3 * lap * lap)
            coupling = d * free * mu3 * lap
            inverse = np.float32(lap > 0) / (mu1 * lap + coupling * d * lap + tiny)

            for part in range(2):
                u = q[2 * i + part]
                chi = (mu1 * p[2 * i + part] + coupling * u) * inverse
                p[2 * i + part] = chi
                q[2 * i + part] = (lap * d * chi - u) * free


@inlined
def _shrink_row(
    ahead: np.ndarray,
    here: np.ndarray,
    state: np.ndarray,
    edge_weights: np.ndarray,
    pull: np.ndarray,
    gain: float,
    gentle: float,
) -> None:
    """Shrink the steps from ``here`` to ``ahead``. ``pull`` gets the split less its multiplier."""
    for z in range(state.size):
        bound = _THRESHOLD * np.float32(edge_weights[z])
        fraction = bound / (bound + gentle + np.float32(1e-20))
        split = state[z] - min(max(fraction * state[z], -bound), bound)
        value = state[z] + _RELAXATION * (gain * (ahead[z] - here[z]) - split)
        state[z] = value
        pull[z] = value - np.float32(2) * min(max(fraction * value, -bound), bound)


@kernel
def _gradient_step(
    chi: np.ndarray,
    state: np.ndarray,
    edge_weights: np.ndarray,
    pulls: np.ndarray,
    gains: np.ndarray,
    gentle: float,
    start: int,
    stop: int,
) -> None:
    """Update the split of ∇χ, (3, x, y, z), a row at a time. The differences are forward and periodic."""
    nx, ny, nz = chi.shape
    shifted = np.empty(nz, np.float32)
    for x in range(start, stop):
        for y in range(ny):
            row = chi[x, y]
            for z in range(nz - 1):
                shifted[z] = row[z + 1]
            shifted[nz - 1] = row[0]

            _shrink_row(
                chi[(x + 1) % nx, y], row, state[0, x, y], edge_weights[0, x, y], pulls[0, x, y], gains[0], gentle
            )
            _shrink_row(
                chi[x, (y + 1) % ny], row, state[1, x, y], edge_weights[1, x, y], pulls[1, x, y], gains[1], gentle
            )
            _shrink_row(shifted, row, state[2, x, y], edge_weights[2, x, y], pulls[2, x, y], gains[2], gentle)


@bare_kernel
def _divergence(pulls: np.ndarray, gains: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """The adjoint of the forward difference."""
    gx, gy, gz = gains
    for x in range(start, stop):
        for y in range(out.shape[1]):
            a = pulls[0, x, y]
            b = pulls[1, x, y]
            c = pulls[2, x, y]
            row = out[x, y]
            west = pulls[0, x - 1, y]
            south = pulls[1, x, y - 1]
            for z in range(row.size):
                row[z] = gx * (west[z] - a[z]) + gy * (south[z] - b[z]) - gz * c[z]
            for z in range(row.size - 1):
                row[z + 1] += gz * c[z]
            row[0] += gz * c[-1]


@inlined
def _nearest_phase(state: float, field: float, weight: float, scale: float) -> float:
    """Minimise ``weight · (1 − cos(scale · (z − field))) / scale² + ½ (z − state)²`` by majorisation."""
    z = state
    for _ in range(3):
        z -= (weight * np.sin(scale * (z - field)) / scale + z - state) / (weight + np.float32(1))
    return z


@kernel
def _field_step(
    model: np.ndarray, state: np.ndarray, field: np.ndarray, weight: np.ndarray, target: np.ndarray, scale: float
) -> None:
    """Update the split of D χ + h + e on flat volumes. The split itself is the mean of ``state`` and ``target``."""
    one = np.float32(1)
    two = np.float32(2)
    if not scale:
        for i in range(state.size):
            value = state[i] + _RELAXATION * (model[i] - (target[i] + state[i]) / two)
            state[i] = value
            target[i] = two * (weight[i] * field[i] + value) / (weight[i] + one) - value
        return

    for i in range(state.size):
        if weight[i]:
            split = (target[i] + state[i]) / two
            state[i] += _RELAXATION * (model[i] - split)
            target[i] = two * _nearest_phase(state[i], field[i], weight[i], scale) - state[i]
        else:
            state[i] += _RELAXATION * (model[i] - state[i])
            target[i] = state[i]


@kernel
def _source_step(source: np.ndarray, state: np.ndarray, inner: np.ndarray, target: np.ndarray, keep: float) -> None:
    """Update the split of ∇²h on flat volumes: it is shrunk inside the mask, and free outside."""
    for i in range(state.size):
        gain = keep if inner[i] else np.float32(1)
        state[i] += _RELAXATION * (source[i] - gain * state[i])
        target[i] = (np.float32(2) * gain - np.float32(1)) * state[i]
