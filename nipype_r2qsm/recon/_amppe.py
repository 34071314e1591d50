"""AMP-PE (Huang et al. 2022): max-sum GAMP with scalar variances, which estimates its own parameters.

In the paper's symbols, ``variance`` is τ, ``_Measurement.noise`` is θ² and a Laplace prior's rate is λ.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import InputError
from .._core import aligned_zeros, bare_kernel, combine, dot, each, side_by_side, steps
from ..decay import Decay
from ._conjugate_gradients import least_squares
from ._encoding import Encoding, Pass
from ._espirit import CoilMaps
from ._joint import EARLY_PASS, first_image
from ._kspace import KSpace
from ._misfit import check_misfit
from ._operators import Wavelets
from ._priors import PRIORS
from ._result import Reconstruction
from ._support import Support
from ._voxels import DecayModel, modulus, published

AMP_ITERATIONS = 20
_PLAIN_START_ITERATIONS = 20
# The start's long steps under a shrinkage, which remove aliasing, and its least-squares steps, which restore detail.
_SPARSE_START_STEPS = 7
_DETAIL_START_STEPS = 3
# Up to this fraction of each stage's passes takes only the leading coils. The rest brings it to all coils' result.
_LEADING_COIL_FRACTION = 0.85
# After this fraction of the passes, the early ones end once the image's moves have fallen to this of their largest.
_LEAST_EARLY_FRACTION = 0.45
_CONVERGED = 0.4
# GAMP's variances assume a random operator. The authors inflate them by the number of echoes, 4, to make up for
# a Fourier one. It is a constant here, so that the number of echoes does not change how smooth each one is.
_SAFETY = 4.0
# Gradient descent on an operator of norm 1 is stable for steps under 2; damping starts under that.
_STABLE_STEP = 1.6
_MAX_DAMPING = 0.5
# The image's moves are measured in every so many rows.
_WATCHED_ROWS = 7


def amp_pe(
    kspace: KSpace,
    maps: CoilMaps,
    prior: str = "laplace",
    iterations: int = AMP_ITERATIONS,
    damping: float | None = None,
) -> Reconstruction:
    """Reconstruct by AMP-PE: recover the echoes under a wavelet prior (stage 1), then tie them to one decay (stage 2).

    Args:
        kspace: the scan.
        maps: its coil maps.
        prior: ``laplace``, or ``bgm`` for a Bernoulli-Gaussian mixture.
        iterations: the most that each stage takes. It takes fewer once it has converged.
        damping: where the adaptive damping starts, from 0 to 1; by default it follows the sampling rate.

    Returns:
        The echoes, S0 and R2*, the parameters used and the convergence.
    """
    if prior not in PRIORS:
        raise InputError(f"unknown prior {prior!r}: choose from {', '.join(PRIORS)}")

    encoding = Encoding(kspace, maps)
    loop = _Measurement(encoding, _start(encoding, prior), damping)
    wavelets = Wavelets(encoding.shape, "db6")
    parameters: dict[str, Any] = {"Prior": prior, "Wavelet": "db6", "Iterations": iterations}
    learned_name = "Lambda" if prior == "laplace" else "Mixture"
    parameters[learned_name] = _sparse_stage(loop, wavelets, prior, iterations)

    decay = None
    if len(loop.image) > 1:
        decay, parameters[f"S0{learned_name}"] = _decay_stage(loop, wavelets, prior, iterations)
    parameters |= {"Theta": loop.noise**0.5, "Damping": loop.damping, "StepsBack": loop.steps_back}
    parameters["IterationsTaken"] = len(loop.history)
    parameters |= check_misfit(encoding, loop.work)

    planes = loop.work
    history = tuple(loop.history)
    del loop  # its other arrays make room for the echoes
    return Reconstruction(encoding.to_echoes(planes), decay, parameters, history)


def _start(encoding: Encoding, prior: str) -> np.ndarray:
    """With one coil a single plain step is exact, and the mixture would keep the noise that density weights add."""
    if encoding.coils == 1 or prior == "bgm":
        return least_squares(encoding, _PLAIN_START_ITERATIONS)
    sparse = first_image(encoding, _SPARSE_START_STEPS)
    encoding.fill_readouts(sparse)
    return least_squares(encoding, _DETAIL_START_STEPS, coils=EARLY_PASS, start=sparse)


class _Measurement:
    """The measurement step that both stages share, and the damped image that it acts on.

    ``image`` is packed. The planes ``work`` hold the same, except from ``measure`` to ``accept``.
    """

    def __init__(self, encoding: Encoding, start: np.ndarray, damping: float | None) -> None:
        self.encoding = encoding
        self.image = encoding.support.take(start)
        self.work = start
        self.variance = 0.0
        self.noise = 0.0
        self.steps_back = 0
        self.history: list[float] = []

        # The squared Frobenius norm of A carries variances to the samples (spread) and back (step).
        norm = _SAFETY * encoding.rates.mean() * encoding.support.size
        self._step = float(encoding.support.mask.size / norm)
        self._spread = float(norm / encoding.sample_counts.mean())
        self.damping = float(damping or min(_MAX_DAMPING, _STABLE_STEP / self._step))

        self._residuals = encoding.new_residuals()
        self._precision = 0.0
        self._last_move = np.zeros(0, np.float32)
        is_watched = np.arange(encoding.shape[1]) % _WATCHED_ROWS == 0
        self._watched = Support(encoding.support.mask & is_watched[:, None])
        self._before = np.zeros(0, np.float32)  # the image's watched rows, from ``measure`` to ``accept``

    def passes(self, name: str, iterations: int) -> Iterator[Pass]:
        """Yield a stage's passes: early ones until it has converged, and then a few with all coils."""
        early_iterations = int(_LEADING_COIL_FRACTION * iterations)
        self._restart()
        largest_move = 0.0
        for iteration in steps(name, early_iterations):
            yield Pass.LEADING_COILS
            move = dot(self._last_move, self._last_move) ** 0.5
            largest_move = max(largest_move, move)
            if iteration + 1 >= _LEAST_EARLY_FRACTION * iterations and 0 < move < _CONVERGED * largest_move:
                break

        if self.encoding.has_leading_group:
            self._restart()
        for _ in steps(f"{name}, all coils", iterations - early_iterations):
            yield Pass.ALL_COILS

    def measure(self, coils: Pass) -> float:
        """Leave the noisy estimate of the image in ``work``, and return its variance."""
        predicted = self._spread * self.variance
        self._before = self._watched.take(self.work)
        self.encoding.fill_readouts(self.work)
        onsager = predicted * self._precision
        norms = self.encoding.message_step(self.work, self._step, self._residuals, onsager, coils)
        self.history.append(self.encoding.relative(norms))

        self.noise = float(norms.carried.sum() / self.encoding.sample_counts.sum()) + predicted + 1e-12
        self._precision = 1 / (self.noise + predicted)
        return float(self._step / self._precision)

    def accept(self, variance: float) -> None:
        """Move the image towards the denoised estimate in ``work``; or, if it diverges, step back and damp more."""
        move = self._watched.take(self.work)
        move -= self._before
        if self._diverges(move, variance):
            self._step_back()
            return

        self._approach(self.damping)
        self.variance += self.damping * (variance - self.variance)
        self._last_move = move

    def _approach(self, fraction: float) -> None:
        weights = (1 - fraction, fraction)
        self.encoding.support.blend(self.image, self.work, weights, weights)

    def _diverges(self, move: np.ndarray, variance: float) -> bool:
        """The residual also rises as the prior takes hold. Divergence differs in that each move overshoots the last."""
        last_move = self._last_move
        squared_size = dot(move, move)
        if not np.isfinite(squared_size + variance):
            return True
        residual_rises = last_move.size > 0 and self.history[-1] > self.history[-2]
        return residual_rises and dot(move, last_move) < 0 and squared_size > dot(last_move, last_move)

    def _step_back(self) -> None:
        """An estimate that overshoots lies back where the image came from, so half a step to it undoes the last."""
        if np.isfinite(dot(self.work, self.work)):
            self._approach(self.damping / 2)
        else:
            self.encoding.support.put(self.image, out=self.work)
        self._residuals = self.encoding.new_residuals()
        self._precision = 0.0
        self.damping /= 2
        self.steps_back += 1
        self._restart()

    def _restart(self) -> None:
        """Forget the last move, since what follows has another fixed point or step."""
        self._last_move = np.zeros(0, np.float32)


def _sparse_stage(loop: _Measurement, wavelets: Wavelets, prior: str, iterations: int) -> list[Any]:
    priors = [PRIORS[prior]() for _ in loop.image]

    def denoise(variance: float, echo: int) -> float:
        parts = loop.work[echo]
        each(wavelets.forward, parts)
        denoised_variance = priors[echo].denoise(parts, variance)
        each(wavelets.inverse, parts)
        loop.encoding.support.clear_outside(parts)
        return denoised_variance

    for coils in loop.passes("AMP-PE, stage 1", iterations):
        noisy_variance = loop.measure(coils)
        variances = each(partial(denoise, noisy_variance), range(len(priors)))
        loop.accept(float(np.mean(variances)))
    return [each_prior.learned() for each_prior in priors]


def _in_16_bits(planes: np.ndarray) -> tuple[np.ndarray, float]:
    """Return whole numbers, which take half the memory, and the value of 1."""
    unit = float(max(planes.max(), -planes.min())) / np.iinfo(np.int16).max or 1.0
    whole = np.empty(planes.shape, np.int16)
    for echo, part in np.ndindex(planes.shape[:2]):
        whole[echo, part] = np.rint(planes[echo, part] / np.float32(unit))
    return whole, unit


def _decay_stage(loop: _Measurement, wavelets: Wavelets, prior: str, iterations: int) -> tuple[Decay, Any]:
    """Stage 1's images stay as a Gaussian prior, the anchor. A second GAMP block finds S0 from the magnitudes."""
    support = loop.encoding.support
    anchor, anchor_unit = _in_16_bits(loop.image)
    anchor_variance = _SAFETY * loop.variance + 1e-12

    magnitudes = modulus(loop.image)
    model = DecayModel(loop.encoding.echo_times, magnitudes)
    scores = np.zeros_like(magnitudes)
    s0_prior = PRIORS[prior]()
    s0_variance = 0.0
    noisy_s0 = aligned_zeros(support.size)
    s0_volume = aligned_zeros(*loop.encoding.shape)

    echoes = len(magnitudes)
    voxels = s0_volume.size
    planes = loop.work.reshape(echoes, 2, voxels)

    def denoise_s0(noisy_variance: float) -> float:
        support.clear_outside(s0_volume)
        support.put(noisy_s0, out=s0_volume)
        denoised_variance = s0_prior.denoise(wavelets.forward(s0_volume)[None], noisy_variance)
        support.take(wavelets.inverse(s0_volume), out=noisy_s0)
        return denoised_variance

    for coils in loop.passes("AMP-PE, stage 2", iterations):
        # The measurement step's Gaussian, times the anchor's.
        noisy_variance = loop.measure(coils)
        variance = 1 / (1 / noisy_variance + 1 / anchor_variance)
        shares = np.array([variance / noisy_variance, anchor_unit * variance / anchor_variance], np.float32)
        support.over_runs(_anchored, planes, anchor, shares, magnitudes)

        # From those magnitudes to a noisy S0, and from S0's prediction back to the images.
        norm = dot(model.weights, model.weights) + echoes * (voxels - support.size)  # outside, R2* is 0
        predicted_variance = norm / (echoes * voxels) * s0_variance
        noisy_s0_variance = voxels / norm * (variance + predicted_variance)
        variances = np.array([predicted_variance, variance, noisy_s0_variance], np.float32)
        support.over_runs(_decay_messages, planes, magnitudes, model.weights, scores, model.s0, noisy_s0, variances)

        # S0's prior, while the images take their step.
        damping = loop.damping
        denoised_variance, _ = side_by_side(
            partial(denoise_s0, noisy_s0_variance),
            partial(loop.accept, variance * predicted_variance / (variance + predicted_variance)),
        )
        combine(model.s0, 1 - damping, model.s0, damping, noisy_s0)
        np.maximum(model.s0, 0, out=model.s0)
        s0_variance += damping * (denoised_variance - s0_variance)

        # R2* given S0.
        model.refit(magnitudes, iterations=1)

    s0 = support.put(model.s0)
    r2star = support.put(model.r2star)
    del anchor, magnitudes, scores, model  # they make room for the maps
    return published(loop.encoding, s0, r2star), s0_prior.learned()


@bare_kernel
def _anchored(
    runs: np.ndarray, planes: np.ndarray, anchor: np.ndarray, shares: np.ndarray, magnitudes: np.ndarray
) -> None:
    """Replace flat planes by their weighted sum with the packed anchor, and give its packed magnitudes."""
    own, anchors = shares
    for echo in range(len(planes)):
        for start, at, length, _ in runs:
            real = planes[echo, 0, start:]
            imaginary = planes[echo, 1, start:]
            anchor_real = anchor[echo, 0, at:]
            anchor_imaginary = anchor[echo, 1, at:]
            size = magnitudes[echo, at:]
            for i in range(length):
                real[i] = own * real[i] + anchors * np.float32(anchor_real[i])
                imaginary[i] = own * imaginary[i] + anchors * np.float32(anchor_imaginary[i])
                size[i] = np.sqrt(real[i] * real[i] + imaginary[i] * imaginary[i])


@bare_kernel
def _decay_messages(
    runs: np.ndarray,
    planes: np.ndarray,
    magnitudes: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    s0: np.ndarray,
    estimate: np.ndarray,
    variances: np.ndarray,
) -> None:
    """The output step of the second GAMP block, whose measurements are the magnitudes.

    It updates the scores, leaves a noisy S0 in ``estimate``, and rescales the planes to the combined magnitudes.
    ``planes`` is flat, (echo, 2, voxel of the box), and the other volumes are packed.
    """
    predicted, measured, noisy = variances
    precision = np.float32(1) / (predicted + measured)
    for start, at, length, _ in runs:
        current = s0[at:]
        out = estimate[at:]
        for i in range(length):
            out[i] = current[i]

        for echo in range(len(planes)):
            size = magnitudes[echo, at:]
            weight = weights[echo, at:]
            score = scores[echo, at:]
            real = planes[echo, 0, start:]
            imaginary = planes[echo, 1, start:]
            for i in range(length):
                prediction = weight[i] * current[i] - predicted * score[i]
                score[i] = precision * (size[i] - prediction)
                out[i] += noisy * weight[i] * score[i]

                gain = max(prediction + predicted * score[i], np.float32(0)) / (size[i] + np.float32(1e-20))
                real[i] *= gain
                imaginary[i] *= gain
