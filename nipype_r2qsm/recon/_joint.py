"""The joint reconstruction: the echoes share their structure, and the wavelet threshold adapts to it."""

from __future__ import annotations

import numpy as np

from .. import InputError
from .._compiled import kernel
from .._grid import box_blur
from .._vectors import combine
from ..parallel import each, in_pieces
from ._components import Components
from ._encoding import Encoding
from ._espirit import CoilMaps
from ._fista import fista
from ._kspace import KSpace
from ._lsq import least_squares
from ._result import Reconstruction
from ._wavelets import Wavelets

JOINT_ITERATIONS = 30
P0=dict(c=.8,po=8.,wien=0.08,floor=.02,sig0=0., top=0,anneal=2.,start=2,wav=("haar","db2"),pw=1.,every=10,rp=.35,it=30,sp=-.25, g0=0., top=0)
P=dict(P0)


def joint(kspace, maps, smoothness=1.0, seed=0, iterations=None, sl=slice(None)):
    iterations=P["it"]
    encoding = Encoding(kspace, maps, sl)
    start = least_squares(encoding, P["start"])
    components, mean, rng = Components(encoding), encoding.zeros(), np.random.default_rng(seed)
    transforms = [Wavelets(encoding.shape, name) for name in P["wav"]]
    averaged = max(1, iterations // 3)

    def shrink(planes: np.ndarray, iteration: int) -> None:
        if iteration % P["every"] == 0:
            components.learn(planes)
        shift = tuple(int(offset) for offset in rng.integers(0, 16, 3) % encoding.shape)
        noise = (sg:=np.hypot(encoding.noise_sd,P["sig0"])) * max(P["anneal"],P["top"]/sg) ** max(0.0, 1 - iteration / max(1, iterations - averaged))
        _shrink(components.split(planes, shift), transforms[iteration % len(transforms)], noise, P["c"] * smoothness*(encoding.rates.mean()/.1)**P["rp"]*(encoding.noise_sd/.056)**P["sp"])
        components.merge(planes, shift)
        if iteration >= iterations - averaged:
            combine(mean, 1, mean, 1 / averaged, planes)

    history = fista(encoding, start, shrink, iterations, "joint")[1]
    return Reconstruction(encoding.to_echoes(mean), None, {"Smoothness":smoothness}, tuple(history))


def _shrink(volumes: np.ndarray, wavelets: Wavelets, noise: float, strength: float) -> None:
    """Soft-threshold each component's details by the inverse of their expected size, pooled over all components."""
    each(wavelets.forward, volumes)
    corner = (slice(None), *wavelets.coarse)
    coarse = volumes[corner].copy()
    volumes[corner] = 0
    flat, energy = volumes.reshape(len(volumes), -1), np.empty(volumes.shape[1:], np.float32)
    sizes = np.array(in_pieces(lambda i, j: _pool(flat, energy.reshape(-1), i, j), energy.size, 8)).sum(0)
    shares = (sizes**2 / ((sizes**2).sum() + 1e-30)).astype(np.float32)**P["pw"]+np.float32(P["g0"])
    around = box_blur(energy, 3).reshape(-1)
    numbers = np.array([strength, noise, P["po"], P["floor"], P["wien"]], np.float32)
    in_pieces(lambda i, j: _threshold(flat, energy.reshape(-1), around, shares, numbers, i, j), energy.size, 8)
    volumes[corner] = coarse
    each(wavelets.inverse, volumes)


_BLOCK = 4096


@kernel
def _pool(flat: np.ndarray, energy: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Sum the components' squares into ``energy``, and return each component's ℓ1 norm."""
    sizes = np.zeros(len(flat))
    for at in range(start, stop, _BLOCK):
        out = energy[at : min(at + _BLOCK, stop)]
        out[:] = 0
        for component in range(len(flat)):
            values, size = flat[component, at : at + out.size], np.float32(0)
            for i in range(out.size):
                out[i] += values[i] * values[i]
                size += abs(values[i])
            sizes[component] += size
    return sizes


@kernel
def _threshold(
    flat: np.ndarray, energy: np.ndarray, around: np.ndarray, shares: np.ndarray, numbers: np.ndarray, start: int, stop: int
) -> None:
    strength, noise, own, floor, steep = numbers
    sizes = np.empty(_BLOCK, np.float32)
    for at in range(start, stop, _BLOCK):
        here, near = energy[at : min(at + _BLOCK, stop)], around[at:]
        for i in range(here.size):
            sizes[i] = np.sqrt(near[i] + own * here[i]) / noise
        for component in range(len(flat)):
            values, share = flat[component, at : at + here.size], np.sqrt(shares[component])
            for i in range(here.size):
                size = share * sizes[i]
                limit = strength * noise / (floor + size + steep * size * size)
                values[i] -= min(max(values[i], -limit), limit)
