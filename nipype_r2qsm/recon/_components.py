"""The change of basis in which echoes are sparse together: smooth phase removed, then principal components."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._core import box_blur, each, in_pieces, inlined, kernel
from ._encoding import Encoding

# Two box filters of this width, in voxels, blur like a Gaussian of SD 2.
_PHASE_WIDTH = 5
# Voxels taken at a time, so that all their echoes stay in cache.
_BLOCK = 1024
# The phase's cosine and sine are kept in 16 bits, in which this number stands for 1.
_UNIT = np.float32(32000)


class Components:
    """An orthonormal map from planes to (2 · echoes, x, y, z) real volumes, and back. Both work in place."""

    def __init__(self, encoding: Encoding) -> None:
        self._support = encoding.support
        self._gaps = np.diff(encoding.echo_times)
        self._phase = np.zeros((len(encoding.echo_times), 2, *encoding.shape), np.int16)
        self._basis = np.eye(len(self._phase), dtype=np.float32)

    def learn(self, planes: np.ndarray) -> None:
        """Estimate each echo's smooth phase, and the components across echoes once it is removed.

        A late echo's phase is too steep near air to survive a blur. So it is first predicted from the echoes before
        it, and only the prediction's residual is blurred.
        """
        phase = self._phase
        phase[0, 0] = _UNIT
        phase[0, 1] = 0
        self._correct(phase[0], planes[0])  # the first echo has no prediction, so it gets two corrections
        self._correct(phase[0], planes[0])
        for echo in range(1, len(planes)):
            self._predict(echo)
            self._correct(phase[echo], planes[echo])

        def in_phase(echo: int) -> np.ndarray:
            return (planes[echo, ..., ::3, ::3] * phase[echo, ..., ::3, ::3]).sum(0).ravel()

        samples = np.array(each(in_phase, range(len(planes))), np.float64)
        _, vectors = np.linalg.eigh(samples @ samples.T)
        self._basis = np.ascontiguousarray(vectors.T[::-1], np.float32)

    def _predict(self, echo: int) -> None:
        """Go on from the last echo by the step between the last two, as often as the spacing calls for."""
        phase = self._phase
        phase[echo] = phase[echo - 1]
        if echo < 2:
            return
        for _ in range(min(3, round(self._gaps[echo - 1] / self._gaps[echo - 2]))):
            _turn(phase[echo], phase[echo - 1], 1)
            _turn(phase[echo], phase[echo - 2], -1)

    def _correct(self, phase: np.ndarray, image: np.ndarray) -> None:
        """Add to ``phase`` the smooth part of its difference from the image's."""
        residual = np.empty_like(image)
        flat = [array.reshape(2, -1) for array in (residual, image, phase)]
        in_pieces(partial(_remove_phase, *flat), residual[0].size, 4)

        def blur(part: np.ndarray) -> None:
            box_blur(box_blur(part, _PHASE_WIDTH), _PHASE_WIDTH, out=part)

        each(blur, residual)
        _turn(phase, residual, 1)

    def split(self, planes: np.ndarray) -> np.ndarray:
        in_pieces(partial(_split, *self._flat(planes), self._basis), self._support.size)
        return planes.reshape(-1, *planes.shape[2:])

    def merge(self, planes: np.ndarray) -> None:
        """Undo ``split`` inside the support, and leave 0 outside it."""
        in_pieces(partial(_merge, *self._flat(planes), self._basis.T.copy(), self._support.ravel()), self._support.size)

    def _flat(self, planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the planes and their phase as (echo, part, voxel)."""
        return planes.reshape(len(planes), 2, -1), self._phase.reshape(len(planes), 2, -1)


def _turn(phase: np.ndarray, by: np.ndarray, sign: int) -> None:
    """Add the angle of ``by`` to ``phase``, or for sign -1 subtract it; both are (2, ...) parts."""
    in_pieces(partial(_turn_piece, phase.reshape(2, -1), by.reshape(2, -1), np.float32(sign)), phase[0].size, 4)


@kernel
def _turn_piece(phase: np.ndarray, by: np.ndarray, sign: float, start: int, stop: int) -> None:
    cos = phase[0, start:stop]
    sin = phase[1, start:stop]
    c = by[0, start:stop]
    d = by[1, start:stop]
    for i in range(cos.size):
        along = np.float32(c[i]) + np.float32(1e-15)  # so that a zero has an angle of 0
        across = sign * np.float32(d[i])
        real = np.float32(cos[i]) * along - np.float32(sin[i]) * across
        imaginary = np.float32(cos[i]) * across + np.float32(sin[i]) * along
        gain = _UNIT / np.sqrt(real * real + imaginary * imaginary + np.float32(1e-36))
        cos[i] = np.rint(gain * real)
        sin[i] = np.rint(gain * imaginary)


@inlined
def _fraction(whole: int) -> np.float32:
    return np.float32(whole) * (np.float32(1) / _UNIT)


@kernel
def _remove_phase(out: np.ndarray, image: np.ndarray, phase: np.ndarray, start: int, stop: int) -> None:
    """Turn the voxels a + ib back by their phase. All are (2, voxel)."""
    a = image[0, start:stop]
    b = image[1, start:stop]
    cos = phase[0, start:stop]
    sin = phase[1, start:stop]
    _turn_back(out[0, start:stop], out[1, start:stop], a, b, cos, sin)


@inlined
def _turn_back(
    real: np.ndarray, imaginary: np.ndarray, a: np.ndarray, b: np.ndarray, cos: np.ndarray, sin: np.ndarray
) -> None:
    for i in range(a.size):
        real[i] = a[i] * _fraction(cos[i]) + b[i] * _fraction(sin[i])
        imaginary[i] = b[i] * _fraction(cos[i]) - a[i] * _fraction(sin[i])


@kernel
def _split(planes: np.ndarray, phase: np.ndarray, basis: np.ndarray, start: int, stop: int) -> None:
    """Turn every echo back by its phase, and mix the echoes. Every volume is flat."""
    echoes = len(planes)
    turned = np.empty((2, echoes, _BLOCK), np.float32)
    for at in range(start, stop, _BLOCK):
        end = min(at + _BLOCK, stop)
        for echo in range(echoes):
            a = planes[echo, 0, at:end]
            b = planes[echo, 1, at:end]
            _turn_back(turned[0, echo], turned[1, echo], a, b, phase[echo, 0, at:end], phase[echo, 1, at:end])

        for component in range(echoes):
            for part in range(2):
                _mix(planes[component, part, at:end], turned[part], basis[component])


@kernel
def _merge(
    planes: np.ndarray, phase: np.ndarray, inverse: np.ndarray, support: np.ndarray, start: int, stop: int
) -> None:
    """Undo ``_split``: unmix the echoes, and restore each one's phase."""
    echoes = len(planes)
    components = np.empty((2, echoes, _BLOCK), np.float32)
    real = np.empty(_BLOCK, np.float32)
    imaginary = np.empty(_BLOCK, np.float32)
    for at in range(start, stop, _BLOCK):
        end = min(at + _BLOCK, stop)
        inside = support[at:end]
        for component in range(echoes):
            for part in range(2):
                _copy(components[part, component], planes[component, part, at:end])

        for echo in range(echoes):
            _mix(real[: inside.size], components[0], inverse[echo])
            _mix(imaginary[: inside.size], components[1], inverse[echo])

            a = planes[echo, 0, at:end]
            b = planes[echo, 1, at:end]
            cos = phase[echo, 0, at:end]
            sin = phase[echo, 1, at:end]
            for i in range(inside.size):
                gain = np.float32(inside[i])
                a[i] = gain * (real[i] * _fraction(cos[i]) - imaginary[i] * _fraction(sin[i]))
                b[i] = gain * (imaginary[i] * _fraction(cos[i]) + real[i] * _fraction(sin[i]))


@inlined
def _copy(out: np.ndarray, values: np.ndarray) -> None:
    for i in range(values.size):
        out[i] = values[i]


@inlined
def _mix(out: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> None:
    """Set ``out`` to the weighted sum of the rows. Four at a time spare most of the stores."""
    in_fours = weights.size // 4 * 4
    for i in range(out.size):
        out[i] = 0

    for k in range(0, in_fours, 4):
        a = rows[k]
        b = rows[k + 1]
        c = rows[k + 2]
        d = rows[k + 3]
        p, q, r, s = weights[k : k + 4]
        for i in range(out.size):
            out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]

    for k in range(in_fours, weights.size):
        row = rows[k]
        for i in range(out.size):
            out[i] += weights[k] * row[i]
