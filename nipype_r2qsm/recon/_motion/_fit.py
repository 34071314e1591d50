"""Fitting the image and each shot's field and pose together.

FISTA with a wavelet prior reconstructs the image. Before each gradient step, the residual is regressed on the samples'
derivatives by the parameters, and what that explains is taken out of the data. The operator itself keeps the field
and the poses that the fit started from, so a large change needs several fits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from scipy import sparse

from ..._core import TURN, each, voxel_size
from .._encoding import Encoding
from .._espirit import CoilMaps
from .._fista import Step, fista
from .._kspace import KSpace
from .._sense import Pass, Residuals
from .._shrinkage import FallingAliasing, Shrinkage, ShrinkageSettings
from ._course import PARAMETERS, Evidence, Movement, find_movements, most_probable, parameters_of
from ._field import steadied
from ._head import MovingHead, Stretch, few_poses, still_encoding
from ._motion import Motion
from ._views import shots_of

# The step of a numerical derivative, in mm or degrees.
_NUDGE = 0.05
_FIRST_REGRESSION = 3
_RENEW_EVERY = 8
# Poses within this fraction of a voxel share a pass of the operator, and the derivatives make up the difference.
_ALIKE_VOXELS = 0.1
_MOST_POSES = 6
_SHRINKAGE = ShrinkageSettings(
    strength=0.8,
    wavelets=("haar",),  # two wavelets in turn would shift the weak echoes a little, which passes for a drift
    raised_noise=FallingAliasing(first=0.6, last=0.0175),
    learning_iterations=(0, 2, 7, 14, 28, 56),
)


def image_at_rest(
    still: Encoding, descend: Callable[[np.ndarray, Pass, float], Residuals], schedule: list[Step]
) -> np.ndarray:
    averaged = math.ceil(len(schedule) / 3)
    shrinkage = Shrinkage(still, _SHRINKAGE, schedule, averaged)
    return fista(still, still.zeros(), shrinkage.apply, schedule, "motion", descend, averaged)[0]


class Fit:
    """Refines the first ``free`` of each shot's parameters, from ``start``. ``weights`` are by shot."""

    def __init__(
        self, view: KSpace, maps: CoilMaps, start: Motion, free: int, weights: np.ndarray, may_be_slow: bool
    ) -> None:
        self.motion = start
        self._free = free
        self._weights = weights
        self._may_be_slow = may_be_slow
        self._iteration = 0
        self._movements: list[Movement] | None = None
        self._precision = np.zeros((len(weights), PARAMETERS, PARAMETERS))

        still = still_encoding(steadied(view, start), maps, has_moved=bool(start.poses.any()))
        shots = shots_of(view)
        alike_mm = _ALIKE_VOXELS * voxel_size(still.affine)[1:].mean() if free == PARAMETERS else 0.0
        poses = few_poses(start.poses, shots, alike_mm, _MOST_POSES)
        self._in_operator = parameters_of(replace(start, poses=poses))
        self._head = MovingHead(still, shots, poses, weights)
        self._lines = [_EchoLines(own, echo) for own in self._head.stretches for echo in range(len(shots))]
        shot_of_line = np.concatenate([lines.shots for lines in self._lines])
        self._lines_of_shot = sparse.eye_array(len(weights), format="csc")[:, shot_of_line]

    def run(self, iterations: int) -> np.ndarray:
        """Return each shot's mean squared residual at the end; 0 if it has no line here."""
        self._compare(image_at_rest(self._head.still, self._descend, [Step()] * iterations))
        return self._errors()

    def _descend(self, planes: np.ndarray, coils: Pass, length: float) -> Residuals:
        since_first = self._iteration - _FIRST_REGRESSION
        self._iteration += 1
        if since_first >= 0 and self._free:
            renews = since_first % _RENEW_EVERY == 0
            if renews:
                self._differentiate(planes)
            if since_first == 0:
                self._take_out()
            self._compare(planes)
            self._regress(renews)
            self._take_out()
        return self._head.descend(planes, coils, length)

    def _compare(self, planes: np.ndarray) -> None:
        """Set each line's residual."""
        head = self._head
        by_stretch = each(lambda own: own.lines.residual_by_line(head.moved(planes, own.there)), head.stretches)
        for lines, residual in zip(self._lines, chain.from_iterable(by_stretch), strict=True):
            lines.residual = residual

    def _errors(self) -> np.ndarray:
        counts = self._by_shot([np.ones(len(lines.shots)) for lines in self._lines])
        return self._by_shot([np.mean(lines.residual**2, 1) for lines in self._lines]) / np.maximum(counts, 1)

    def _by_shot(self, values: list[np.ndarray]) -> np.ndarray:
        by_line = np.concatenate(values)
        sums = self._lines_of_shot @ by_line.reshape(len(by_line), -1)
        return sums.reshape(-1, *by_line.shape[1:])

    def _differentiate(self, planes: np.ndarray) -> None:
        by_stretch = each(partial(self._derivatives, planes), self._head.stretches)
        for lines, derivatives in zip(self._lines, chain.from_iterable(by_stretch), strict=True):
            lines.derivatives = derivatives

    def _derivatives(self, planes: np.ndarray, stretch: Stretch) -> list[np.ndarray]:
        """Return each echo's (line, free parameter, value)."""
        still = self._head.still
        forward = stretch.lines.model_by_line
        image = self._head.moved(planes, stretch.there)
        by_frequency = np.stack([-image[:, 1], image[:, 0]], 1)  # times i
        by_frequency *= (TURN * still.echo_times).astype(np.float32).reshape(-1, 1, 1, 1, 1)
        x, y, z = np.ix_(*map(np.arange, still.shape))
        places = (np.float32(a * x + b * y + c * z + d) for a, b, c, d in still.affine[:3])
        columns = [forward(by_frequency), *(forward(by_frequency * place) for place in places)]

        for step in _NUDGE * np.eye(6)[: self._free - len(columns)]:
            change = self._head.moved(planes, self._head.resampler(stretch.pose + step)) - image
            columns.append(forward(change / np.float32(_NUDGE)))
        return [np.stack(echo, 1) for echo in zip(*columns, strict=True)]

    def _regress(self, renews: bool) -> None:
        free = self._free
        if renews:
            errors = self._errors()
            self._trust = self._weights * (errors > 0) / np.maximum(errors, 1e-12)
            products = self._by_shot(each(_EchoLines.precision, self._lines))
            self._precision[:, :free, :free] = products * self._trust[:, None, None]

        products = self._by_shot(each(_EchoLines.pull, self._lines))
        pull = np.einsum("spq,sq->sp", self._precision, parameters_of(self.motion))
        pull[:, :free] += products * self._trust[:, None]
        evidence = Evidence(self._precision, pull)
        if renews and free == PARAMETERS:
            self._movements = find_movements(evidence, self.motion, self._may_be_slow)
        self.motion = most_probable(evidence, self.motion, self._movements)

    def _take_out(self) -> None:
        change = (parameters_of(self.motion) - self._in_operator)[:, : self._free]
        each(lambda lines: lines.take_out(change), self._lines)


class _EchoLines:
    """One echo's lines in one stretch. ``residual`` is (line, value), and ``derivatives`` (line, parameter, value)."""

    def __init__(self, stretch: Stretch, echo: int) -> None:
        self.shots = stretch.shots[echo]
        self._set_data = partial(stretch.lines.set_data_by_line, echo)
        self._measured = stretch.lines.data_by_line(echo)
        self.residual = np.zeros((len(self.shots), 1), np.float32)
        self.derivatives = np.zeros(0)

    def precision(self) -> np.ndarray:
        return self.derivatives @ self.derivatives.swapaxes(1, 2)

    def pull(self) -> np.ndarray:
        return (self.derivatives @ self.residual[..., None])[..., 0]

    def take_out(self, change: np.ndarray) -> None:
        explained = change[self.shots, None].astype(np.float32) @ self.derivatives
        self._set_data(self._measured - explained[:, 0])
