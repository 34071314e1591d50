"""Courses in time, from what each shot says alone: a smooth one for the frequency, and steps for the pose.

A shot's evidence is a Gaussian in natural form: its ``precision``, and its ``pull``, the precision times its mean.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

# The usual drift over a scan. Then a breath's usual size, rate of change and curvature, over a second.
_DRIFT_HZ = 5.0
_BREATH_HZ = 1.0
_HZ_PER_SECOND = 1.0
_HZ_PER_SECOND_SQUARED = 2.0
# What is slower than this is drift, and what is quicker is breathing.
_DRIFT_SECONDS = 4.0
_MOST_POSES = 10
# A new step must lower χ² by this much. In mm and degrees together, it must move the head by this much, and by this
# fraction of the largest displacement so far.
_LEAST_GAIN = 100.0
_LEAST_STEP = 0.1
_LEAST_FRACTION = 0.06
# The prior's SD on a pose, in mm and degrees.
_POSE_SD = 5.0


def smooth_frequencies(precision: np.ndarray, pull: np.ndarray, shot_seconds: float) -> np.ndarray:
    """Return the most probable frequency of each shot, in Hz: breaths about a steady drift.

    Where no shot gives evidence, the breaths die away and the drift goes on.
    """
    count = len(pull)
    unit = sparse.eye(count, format="csr")
    rate = (unit[1:] - unit[:-1]) / shot_seconds
    curvature = (rate[1:] - rate[:-1]) / shot_seconds
    terms = sparse.vstack([unit / _BREATH_HZ, rate / _HZ_PER_SECOND, curvature / _HZ_PER_SECOND_SQUARED])
    posterior = sparse.diags(precision) + shot_seconds * terms.T @ terms

    line = np.column_stack([np.ones(count), np.linspace(-0.5, 0.5, count)])
    weighted_line = precision[:, None] * line
    breaths = spsolve(posterior.tocsc(), np.column_stack([pull, weighted_line]))
    beyond_breaths = line - breaths[:, 1:]
    drift = np.linalg.solve(weighted_line.T @ beyond_breaths + np.eye(2) / _DRIFT_HZ**2, pull @ beyond_breaths)
    return breaths[:, 0] + beyond_breaths @ drift


def breathing(frequencies: np.ndarray, shot_seconds: float) -> np.ndarray:
    """Return the frequencies less their drift."""
    return frequencies - ndimage.gaussian_filter1d(frequencies, _DRIFT_SECONDS / shot_seconds, mode="nearest")


class Steps:
    """Fits poses that are constant between a few moments. ``precision`` is (shot, 6, 6), and ``pull`` (shot, 6)."""

    def __init__(self, precision: np.ndarray, pull: np.ndarray, displacement: float) -> None:
        self._least_step = max(_LEAST_STEP, _LEAST_FRACTION * displacement)
        self._count = len(pull)
        self._precisions = np.cumsum(np.insert(precision, 0, 0, axis=0), 0)
        self._pulls = np.cumsum(np.insert(pull, 0, 0, axis=0), 0)
        informative = np.flatnonzero(precision.any((1, 2)))
        # A step between two informative shots is put halfway.
        self._moments = (informative[:-1] + informative[1:] + 1) // 2

    def poses(self, bounds: list[int]) -> np.ndarray:
        """Return (shot, 6), for stretches between ``bounds``, which start at 0 and end at the number of shots."""
        poses, _ = self._fit(np.array(bounds[:-1]), np.array(bounds[1:]))
        return np.repeat(poses, np.diff(bounds), 0)

    def bounds(self) -> list[int]:
        """Split the stretch that gains most, again and again. Then each step finds its best moment anew."""
        bounds = [0, self._count]
        while len(bounds) <= _MOST_POSES:
            gain, moment = max(self._best_split(start, stop) for start, stop in pairwise(bounds))
            if gain < _LEAST_GAIN:
                break
            bounds = sorted([*bounds, moment])

        for moment in bounds[1:-1]:
            place = bounds.index(moment)
            gain, better = self._best_split(bounds[place - 1], bounds[place + 1])
            bounds[place : place + 1] = [better] if gain >= _LEAST_GAIN else []
        return bounds

    def _best_split(self, start: int, stop: int) -> tuple[float, int]:
        moments = self._moments[(self._moments > start) & (self._moments < stop)]
        if not moments.size:
            return 0.0, start
        before, gains_before = self._fit(np.full_like(moments, start), moments)
        after, gains_after = self._fit(moments, np.full_like(moments, stop))
        _, (whole,) = self._fit(np.array([start]), np.array([stop]))

        gains = gains_before + gains_after - whole
        best = gains.argmax()
        is_step = np.linalg.norm(before[best] - after[best]) > self._least_step
        return (float(gains[best]) if is_step else 0.0), int(moments[best])

    def _fit(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each stretch's pose, and how much that lowers χ²."""
        precision = self._precisions[stops] - self._precisions[starts] + np.eye(6) / _POSE_SD**2
        pull = self._pulls[stops] - self._pulls[starts]
        poses = np.linalg.solve(precision, pull[..., None])[..., 0]
        return poses, np.sum(poses * pull, 1)
