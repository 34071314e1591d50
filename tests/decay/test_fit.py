"""The decay fit."""

import numpy as np
import pytest
from scipy import optimize

from nipype_r2qsm import InputError
from nipype_r2qsm.decay import fit_decay, fit_quality, max_rate, t2star

from builders.scans import TIMES


def test_known_decay():
    rates = np.array([0.5, 20, 90, 400])
    magnitudes = 3 * np.exp(-np.outer(TIMES, rates))
    decay = fit_decay(magnitudes, TIMES)
    np.testing.assert_allclose([decay.r2star, decay.s0], [rates, [3] * 4], rtol=1e-3)
    np.testing.assert_allclose(t2star(decay.r2star, decay.s0), [1, 0.05, 1 / 90, 0.0025], rtol=1e-3)
    assert fit_quality(magnitudes, TIMES, decay).max() < 1e-4


def test_noisy_decay_equals_scipy_least_squares():
    magnitudes = abs(np.exp(-50 * np.array(TIMES))[:, None] + np.random.default_rng(0).normal(0, 0.08, (4, 30)))
    fits = [
        optimize.curve_fit(lambda t, a, r: a * np.exp(-r * t), TIMES, m, (1, 50), full_output=True)
        for m in magnitudes.T
    ]
    decay = fit_decay(magnitudes, TIMES)
    np.testing.assert_allclose(np.c_[decay.s0, decay.r2star], [fit[0] for fit in fits], rtol=2e-3)
    residuals = [np.linalg.norm(fit[2]["fvec"]) for fit in fits] / np.linalg.norm(magnitudes, axis=0)
    np.testing.assert_allclose(fit_quality(magnitudes, TIMES, decay), residuals, rtol=1e-3)


def test_decay_without_signal():
    decay = fit_decay(np.array([[0, np.nan, 1], [0, 1, 2.0]]), (0.01, 0.02))
    assert decay.r2star.tolist() == [0, 0, 0] and decay.s0.tolist() == [0, 0, 1.5]
    with pytest.raises(InputError, match="two or more"):
        fit_decay(np.ones((1, 3)), [0.01])


@pytest.mark.parametrize(
    "times", [(0.002, 0.0043), (0.02, 0.021, 0.022), (0.03, 0.004, 0.012), 0.0015 * np.arange(1, 33)]
)
@pytest.mark.parametrize("s0", [1e-30, 1.0, 1e30])
def test_any_units_and_echo_times_give_the_rate(times, s0):
    rates = np.array([0, 3, 25, 150, 0.45 * max_rate(times)])
    decay = fit_decay(s0 * np.exp(-np.outer(times, rates)), times)
    np.testing.assert_allclose(decay.r2star, rates, rtol=1e-3, atol=0.01)
    np.testing.assert_allclose(decay.s0, s0, rtol=1e-3)


def test_noise_alone_is_fitted_as_well_as_by_a_search_of_all_rates():
    magnitudes = abs(np.random.default_rng(0).normal(size=(4, 2000, 2)) @ [1, 1j])
    decays = np.exp(-np.outer(np.linspace(0, max_rate(TIMES), 2000), TIMES))
    explained = (decays @ magnitudes) ** 2 / np.sum(decays**2, 1)[:, None]
    least = np.sqrt(1 - explained.max(0) / np.sum(magnitudes**2, 0))
    excess = fit_quality(magnitudes, TIMES, fit_decay(magnitudes, TIMES)) - least
    assert np.mean(excess < 1e-3) > 0.99  # a few have a second minimum


def test_a_signal_in_the_first_echo_alone_has_the_largest_rate():
    magnitudes = np.array([[5.0, 5.0, -5.0], [0, -0.1, -1], [0, 0, -1], [0, 0, -1]])
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        decay = fit_decay(magnitudes, TIMES)
    np.testing.assert_allclose(decay.r2star[:2], max_rate(TIMES))
    assert decay.s0[2] == 0
