"""AMP-PE in its fast form: the public function, and stage 1."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import InputError
from ..._core import each
from ...options import DEVICES
from .._encoding import Encoding
from .._espirit import CoilMaps
from .._kspace import KSpace
from .._misfit import check_misfit
from .._operators import Wavelets
from .._priors import PRIORS, Prior
from .._result import Reconstruction
from .._voxels import modulus
from ._decay_stage import decay_stage
from ._device import gpu_bytes, iterate_plainly, to_gpu
from ._measurement import Measurement
from ._settings import WAVELET, Settings
from ._start import first_decay, least_squares_images, sparse_images


def amp_pe(
    kspace: KSpace,
    maps: CoilMaps,
    prior: str = "laplace",
    iterations: int | None = None,
    damping: float | None = None,
    *,
    as_published: bool = False,
    device: str = "cpu",
) -> Reconstruction:
    """Reconstruct by AMP-PE: recover the echoes under a wavelet prior (stage 1), then tie them to one decay (stage 2).

    Args:
        kspace: the scan.
        maps: its coil maps.
        prior: ``laplace``, or ``bgm`` for a Bernoulli-Gaussian mixture.
        iterations: the most that each stage takes; by default 20, and 100 as published.
        damping: where the adaptive damping starts, from 0 to 1; by default it follows the sampling rate.
        as_published: take the start, damping, limits and single λ of the authors' code, to reproduce the paper. It
            takes about eight times as long.
        device: ``cpu``, or ``cuda`` to iterate on a GPU through PyTorch, with the Laplace prior. That has been tested
            on PyTorch's CPU tensors, and has not been run on a GPU.

    Returns:
        The echoes, S0 and R2*, the parameters used and the convergence.
    """
    if prior not in PRIORS:
        raise InputError(f"unknown prior {prior!r}: choose from {', '.join(PRIORS)}")
    if device not in DEVICES:
        raise InputError(f"unknown device {device!r}: choose from {', '.join(DEVICES)}")
    convert = None
    if device == "cuda":
        if prior != "laplace":
            raise InputError("the GPU runs only the Laplace prior")
        convert = to_gpu(gpu_bytes(math.prod(kspace.shape), len(kspace.masks), kspace.coils, kspace.masks.mean()))

    encoding = Encoding(kspace, maps, whole_grid=as_published)
    settings = Settings.published(encoding) if as_published else Settings.default(encoding)
    if iterations is not None:
        settings = replace(settings, iterations=iterations)
    if damping:
        settings = replace(settings, damping=float(damping))

    # With one coil a single plain step is exact, and the mixture would keep the noise that density weights add.
    starts_plainly = as_published or encoding.coils == 1 or prior == "bgm"
    start = least_squares_images(encoding) if starts_plainly else sparse_images(encoding)
    parameters: dict[str, Any] = {"Prior": prior, "Wavelet": WAVELET, "Iterations": settings.iterations}
    parameters["AsPublished"] = as_published
    if convert:
        result = iterate_plainly(kspace, encoding, start, settings, convert, fits_start=as_published)
        return replace(result, parameters=parameters | result.parameters | {"Device": device})

    loop = Measurement(encoding, start, settings)
    has_decay = len(encoding.echo_times) > 1
    decay_start = None
    if as_published and has_decay:
        decay_start = first_decay(modulus(loop.image), encoding, settings)

    wavelets = Wavelets(encoding.shape, WAVELET)
    learned_name = "Lambda" if prior == "laplace" else "Mixture"
    parameters[learned_name] = _sparse_stage(loop, wavelets, PRIORS[prior])

    decay = None
    if has_decay:
        s0_prior = PRIORS[prior]()
        decay = decay_stage(loop, wavelets, s0_prior, decay_start)
        parameters[f"S0{learned_name}"] = s0_prior.learned()
    parameters |= {"Theta": loop.noise**0.5, "Damping": loop.damping, "StepsBack": loop.steps_back}
    parameters["IterationsTaken"] = len(loop.history)
    parameters |= check_misfit(encoding, loop.work)

    planes = loop.work
    history = tuple(loop.history)
    del loop, decay_start  # their arrays make room for the echoes
    return Reconstruction(encoding.to_echoes(planes), decay, parameters, history)


def _sparse_stage(loop: Measurement, wavelets: Wavelets, prior_type: type[Prior]) -> list[Any]:
    """Return what each echo's prior learned. The echoes that share a prior form a group."""
    echoes = len(loop.work)
    group_size = echoes if loop.settings.shares_prior else 1
    groups = loop.work.reshape(-1, group_size, *loop.work.shape[1:])
    priors = [prior_type() for _ in groups]

    def denoise(noisy_variance: float, number: int) -> float:
        group = groups[number]
        volumes = group.reshape(-1, *loop.encoding.shape)
        each(wavelets.forward, volumes)
        priors[number].learn(group, noisy_variance)
        variances = each(lambda parts: priors[number].shrink(parts, noisy_variance), group)
        each(wavelets.inverse, volumes)
        loop.encoding.support.clear_outside(volumes)
        return float(np.mean(variances))

    for coils in loop.passes("AMP-PE, stage 1"):
        noisy_variance = loop.measure(coils)
        variances = each(partial(denoise, noisy_variance), range(len(groups)))
        loop.accept(float(np.mean(variances)))
    return [prior.learned() for prior in priors for _ in range(group_size)]
