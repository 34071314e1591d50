"""The joint reconstruction: the echoes share their structure, and the wavelet threshold adapts to it."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .. import InputError
from .._core import box_blur, combine, each, in_pieces, kernel
from ._components import Components
from ._conjugate_gradients import least_squares
from ._encoding import Encoding, Pass, Residuals
from ._espirit import CoilMaps
from ._fista import fista
from ._kspace import KSpace
from ._misfit import check_misfit
from ._operators import Wavelets
from ._result import Reconstruction

JOINT_ITERATIONS = 30
_START_ITERATIONS = 2
# A start from the leading coils alone takes one more, or R2* comes out low where the field is steep.
_LEADING_COIL_START_ITERATIONS = 3
# This fraction of the iterations takes only the leading coils: a high threshold hides what the others would add.
LEADING_COIL_FRACTION = 0.6
# Haar keeps veins and edges, and db2 smooth tissue, so they take turns.
_WAVELETS = ("haar", "db2")
_RELEARN_EVERY = 10
# Noise is relative to the first echo's signal. Coil maps and motion are never better than the first value, and the
# iteration starts from the second, since a high threshold removes aliasing sooner.
_MODEL_ERROR = 0.02
_START_NOISE = 0.3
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
        iterations: of which the last third are averaged.
        seed: for the random shift of the wavelet grid in each iteration.

    Returns:
        The echoes, the parameters used and the convergence.
    """
    if not smoothness > 0:
        raise InputError(f"smoothness must be above 0, and is {smoothness}")
    encoding = Encoding(kspace, maps)
    shrinkage = Shrinkage(encoding, smoothness, iterations, seed)
    start = least_squares(encoding, _LEADING_COIL_START_ITERATIONS, coils=Pass.LEADING_COILS)
    early_iterations = int(LEADING_COIL_FRACTION * iterations)
    history = fista(encoding, start, shrinkage.apply, iterations, "joint", early_iterations)[1]
    del start

    parameters = {
        "Smoothness": smoothness,
        "NoiseSD": encoding.noise_sd,
        "EffectiveNoiseSD": shrinkage.noise,
        "Strength": shrinkage.strength,
        "Iterations": iterations,
        "Seed": seed,
        **check_misfit(encoding, shrinkage.mean),
    }
    planes = shrinkage.mean
    del shrinkage  # its other arrays make room for the echoes
    return Reconstruction(encoding.to_echoes(planes), None, parameters, tuple(history))


def joint_planes(encoding: Encoding, iterations: int) -> np.ndarray:
    """Return the image at the default settings, for another method to start from."""
    shrinkage = Shrinkage(encoding, smoothness=1.0, iterations=iterations, seed=0)
    fista(encoding, least_squares(encoding, _START_ITERATIONS), shrinkage.apply, iterations, "filling k-space")
    return shrinkage.mean


class Shrinkage:
    """FISTA's proximal step. It keeps the ``mean`` of the last images, and the last ``noise`` and ``strength``."""

    def __init__(
        self, encoding: Encoding, smoothness: float, iterations: int, seed: int, wavelets: tuple[str, ...] = _WAVELETS
    ) -> None:
        self._encoding = encoding
        self._smoothness = smoothness
        self._averaged = max(1, iterations // 3)
        self._first_averaged = iterations - self._averaged
        self._rng = np.random.default_rng(seed)
        self._components = Components(encoding)
        self._transforms = [Wavelets(encoding.shape, name) for name in wavelets]
        self.mean = encoding.zeros()
        self.noise = 0.0
        self.strength = 0.0

    def apply(self, planes: np.ndarray, iteration: int, norms: Residuals) -> None:
        if iteration % _RELEARN_EVERY == 0:
            self._components.learn(planes)
        self._follow(norms)
        still_to_fall = max(0.0, 1 - iteration / max(1, self._first_averaged))
        raised_noise = self.noise * max(2, _START_NOISE / self.noise) ** still_to_fall

        shift = tuple((self._rng.integers(0, 16, 3) % self._encoding.shape).tolist())
        wavelets = self._transforms[iteration % len(self._transforms)]
        _shrink(self._components.split(planes, shift), wavelets, raised_noise, self.strength)
        self._components.merge(planes, shift)

        if iteration >= self._first_averaged:
            combine(self.mean, 1, self.mean, 1 / self._averaged, planes)

    def _follow(self, norms: Residuals) -> None:
        """Set the noise and the threshold's strength. What the model cannot fit counts as noise too."""
        encoding = self._encoding
        residual = float(np.sqrt(norms.data.sum() / encoding.sample_counts.sum()))
        self.noise = math.hypot(max(encoding.noise_sd, min(residual, _START_NOISE)), _MODEL_ERROR)

        for_rate = (encoding.rates.mean() / _RATE) ** _RATE_POWER
        for_noise = (self.noise / _NOISE) ** _NOISE_POWER
        self.strength = float(self._smoothness * _STRENGTH * for_rate * for_noise)


def _shrink(volumes: np.ndarray, wavelets: Wavelets, noise: float, strength: float) -> None:
    """Soft-threshold each component's details by the inverse of their expected size.

    That size is the energy of all components at and around the coefficient, times the component's overall fraction.
    """
    each(wavelets.forward, volumes)
    corner = (slice(None), *wavelets.coarse)
    coarse = volumes[corner].copy()
    volumes[corner] = 0

    flat = volumes.reshape(len(volumes), -1)
    energy = np.empty(volumes.shape[1:], np.float32)
    sizes = np.sum(in_pieces(partial(_pool, flat, energy.ravel()), energy.size, 8), 0)
    fractions = (sizes / (np.linalg.norm(sizes) + 1e-30)).astype(np.float32)
    around = box_blur(energy, 3)

    threshold = partial(
        _threshold, flat, energy.ravel(), around.ravel(), fractions, np.float32(strength), np.float32(noise)
    )
    in_pieces(threshold, energy.size, 8)
    volumes[corner] = coarse
    each(wavelets.inverse, volumes)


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
