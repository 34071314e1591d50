"""The joint reconstruction: the echoes share their structure, and the wavelet threshold adapts to it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from .. import InputError
from .._core import aligned_zeros, box_blur, each, in_pieces, kernel
from ._components import Components
from ._encoding import Encoding, Pass, Residuals
from ._espirit import CoilMaps
from ._fista import Step, fista
from ._kspace import KSpace
from ._misfit import check_misfit
from ._operators import Wavelets
from ._result import Reconstruction

JOINT_ITERATIONS = 30
# This fraction of the iterations is replaced by long steps. They take the leading coils, since a high threshold hides
# what the rest would add. The image keeps what the weak coils give it, so only every third plain step takes all.
_LONG_FRACTION = 0.65
_ALL_COILS_EVERY = 3
# FISTA is stable while a step times the operator's largest eigenvalue is under 4/3. Longer steps add too much noise.
_STABLE_STEP = 1.15
_LONGEST_STEP = 2.8
#: The pass of a long step.
EARLY_PASS = Pass.LEADING_COILS | Pass.DENSITY_WEIGHTED
# Haar keeps veins and edges, and db2 smooth tissue, so they take turns.
_WAVELETS = ("haar", "db2")
# Noise is relative to the first echo's signal. Coil maps and motion are never better than this.
_MODEL_ERROR = 0.02
_MOST_NOISE = 0.3
# A longer step raises the noise by this power of its length.
_STEP_POWER = 0.65
# Aliasing counts as noise, which falls between these levels until the averaging starts.
_FIRST_ALIASING = 0.6
_LAST_ALIASING = 0.0175
# The threshold's strength at a reference rate and noise. It grows with the rate, as the noise in each gradient step
# does, and eases with the noise, where it would otherwise take all veins.
_STRENGTH = 0.8
_RATE = 0.1
_NOISE = 0.06
_RATE_POWER = 0.35
_NOISE_POWER = -0.25
# A coefficient's own energy counts this many times its neighbourhood's mean.
_OWN_WEIGHT = np.float32(8)
# The threshold is strength · σ / (floor + s + steepness · s²) for an expected size of s noise SDs.
_FLOOR = np.float32(0.02)
_STEEPNESS = np.float32(0.08)


def joint(
    kspace: KSpace, maps: CoilMaps, smoothness: float = 1.0, iterations: int = JOINT_ITERATIONS, seed: int = 0
) -> Reconstruction:
    """Reconstruct by FISTA, with a shrinkage that all echoes inform.

    Args:
        kspace: the scan.
        maps: its coil maps.
        smoothness: scales the threshold: above 1 for less noise, under 1 for more detail.
        iterations: counted in steps of length 1. Where the sampling allows longer steps, fewer are taken.
        seed: for the random shift of the wavelet grid in each iteration.

    Returns:
        The echoes, the parameters used and the convergence.
    """
    if not smoothness > 0:
        raise InputError(f"smoothness must be above 0, and is {smoothness}")
    encoding = Encoding(kspace, maps)
    schedule = schedule_of(iterations, long_step(encoding))
    shrinkage = Shrinkage(encoding, smoothness, schedule, seed)
    planes, history = fista(encoding, encoding.zeros(), shrinkage.apply, schedule, "joint")

    parameters = {
        "Smoothness": smoothness,
        "NoiseSD": encoding.noise_sd,
        "EffectiveNoiseSD": shrinkage.noise,
        "Strength": shrinkage.strength,
        "Iterations": len(schedule),
        "LongestStep": schedule[0].length,
        "Seed": seed,
        **check_misfit(encoding, planes),
    }
    del shrinkage  # its arrays make room for the echoes
    return Reconstruction(encoding.to_echoes(planes), None, parameters, tuple(history))


def long_step(encoding: Encoding) -> Step:
    """Return the longest stable step. Only the dense centre of k-space holds it to 1, so that gets less weight."""
    length = _STABLE_STEP / encoding.largest_eigenvalue(EARLY_PASS)
    return Step(EARLY_PASS, min(max(length, 1.0), _LONGEST_STEP))


def schedule_of(iterations: int, early: Step) -> list[Step]:
    """Return steps that get as far as ``iterations`` of length 1. FISTA's pace is the root of its steps' length."""
    replaced = int(_LONG_FRACTION * iterations)
    long_steps = [early] * round(replaced / early.length**0.5)
    to_go = reversed(range(iterations - replaced))
    return long_steps + [Step(Pass.LEADING_COILS if left % _ALL_COILS_EVERY else Pass.ALL_COILS) for left in to_go]


def first_image(encoding: Encoding, long_steps: int) -> np.ndarray:
    """Return a rough image that is free of most aliasing, for another method to start from."""
    schedule = [long_step(encoding)] * long_steps
    shrinkage = Shrinkage(encoding, 1.0, schedule, seed=0, averaged=1)
    return fista(encoding, encoding.zeros(), shrinkage.apply, schedule, "first image")[0]


class Shrinkage:
    """FISTA's proximal step. It keeps the last ``noise`` and ``strength``.

    The final step gives the mean of the last images: a third of all, or as many as ``averaged``.
    """

    _learning_iterations: tuple[int, ...] = (0, 2, 7, 14, 28, 56)

    def __init__(
        self,
        encoding: Encoding,
        smoothness: float,
        schedule: Sequence[Step],
        seed: int,
        wavelets: tuple[str, ...] = _WAVELETS,
        averaged: int | None = None,
    ) -> None:
        self._encoding = encoding
        self._smoothness = smoothness
        self._schedule = schedule
        self._averaged = averaged or math.ceil(len(schedule) / 3)
        self._first_averaged = len(schedule) - self._averaged
        self._rng = np.random.default_rng(seed)
        self._components = Components(encoding)
        longest = Wavelets(encoding.shape, wavelets[-1])
        self._transforms = [Wavelets(encoding.shape, name, beside=longest) for name in wavelets]
        self._mean = aligned_zeros(len(encoding.echo_times), 2, encoding.support.size)
        self._room = aligned_zeros(4, *encoding.shape)  # fresh memory in each iteration would take longer
        self.noise = 0.0
        self.strength = 0.0

    def apply(self, planes: np.ndarray, iteration: int, norms: Residuals) -> None:
        if iteration in self._learning_iterations:
            self._components.learn(planes, self._room)
        self._follow(norms)

        shift = tuple(self._rng.integers(0, 16, 3).tolist())
        wavelets = self._transforms[iteration % len(self._transforms)]
        self._shrink(self._components.split(planes), wavelets, shift, self._raised_noise(iteration))
        self._components.merge(planes)

        if iteration >= self._first_averaged:
            mean = (1, 1 / self._averaged)
            is_final = iteration == len(self._schedule) - 1
            self._encoding.support.blend(self._mean, planes, mean, new_volumes=mean if is_final else (0, 1))

    def _raised_noise(self, iteration: int) -> float:
        noise = self.noise * self._schedule[iteration].length ** _STEP_POWER
        if iteration >= self._first_averaged:
            return noise
        aliasing = _FIRST_ALIASING * (_LAST_ALIASING / _FIRST_ALIASING) ** (iteration / self._first_averaged)
        return math.hypot(noise, aliasing)

    def _shrink(self, volumes: np.ndarray, wavelets: Wavelets, shift: tuple[int, ...], noise: float) -> None:
        _shrink(volumes, wavelets, shift, noise, self.strength, self._room)

    def _follow(self, norms: Residuals) -> None:
        """Set the noise and the threshold's strength. What the model cannot fit counts as noise too."""
        encoding = self._encoding
        residual = float(np.sqrt(norms.data.sum() / encoding.sample_counts.sum()))
        self.noise = math.hypot(max(encoding.noise_sd, min(residual, _MOST_NOISE)), _MODEL_ERROR)

        for_rate = (encoding.rates.mean() / _RATE) ** _RATE_POWER
        for_noise = (self.noise / _NOISE) ** _NOISE_POWER
        self.strength = float(self._smoothness * _STRENGTH * for_rate * for_noise)


def _shrink(
    volumes: np.ndarray, wavelets: Wavelets, shift: tuple[int, ...], noise: float, strength: float, room: np.ndarray
) -> None:
    """Soft-threshold each component's details by the inverse of their expected size.

    That size is the energy of all components at and around the coefficient, times the component's overall fraction.
    ``room`` is two volumes or more to work in.
    """
    each(partial(wavelets.forward, shift=shift), volumes)
    corner = (slice(None), *wavelets.coarse)
    coarse = volumes[corner].copy()
    volumes[corner] = 0

    flat = volumes.reshape(len(volumes), -1)
    energy = room[0]
    sizes = np.sum(in_pieces(partial(_pool, flat, energy.ravel()), energy.size, 8), 0)
    fractions = (sizes / (np.linalg.norm(sizes) + 1e-30)).astype(np.float32)
    around = box_blur(energy, 3, out=room[1])

    threshold = partial(
        _threshold, flat, energy.ravel(), around.ravel(), fractions, np.float32(strength), np.float32(noise)
    )
    in_pieces(threshold, energy.size, 8)
    volumes[corner] = coarse
    each(partial(wavelets.inverse, shift=shift), volumes)


# Coefficients taken at a time, so that all their components stay in cache.
_BLOCK = 4096


@kernel
def _pool(flat: np.ndarray, energy: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Sum the components' squares into ``energy``, and return each component's ℓ1 norm."""
    sizes = np.zeros(len(flat))
    for at in range(start, stop, _BLOCK):
        out = energy[at : min(at + _BLOCK, stop)]
        out[:] = 0
        for component in range(len(flat)):
            values = flat[component, at : at + out.size]
            size = np.float32(0)
            for i in range(out.size):
                out[i] += values[i] * values[i]
                size += abs(values[i])
            sizes[component] += size
    return sizes


@kernel
def _threshold(
    flat: np.ndarray,
    energy: np.ndarray,
    around: np.ndarray,
    fractions: np.ndarray,
    strength: float,
    noise: float,
    start: int,
    stop: int,
) -> None:
    """Shrink (component, coefficient) in place, a block at a time: first the pooled sizes, then each component."""
    sizes = np.empty(_BLOCK, np.float32)
    for at in range(start, stop, _BLOCK):
        here = energy[at : min(at + _BLOCK, stop)]
        near = around[at:]
        for i in range(here.size):
            sizes[i] = np.sqrt(near[i] + _OWN_WEIGHT * here[i]) / noise

        for component in range(len(flat)):
            values = flat[component, at : at + here.size]
            fraction = fractions[component]
            for i in range(here.size):
                size = fraction * sizes[i]
                limit = strength * noise / (_FLOOR + size + _STEEPNESS * size * size)
                values[i] -= min(max(values[i], -limit), limit)
