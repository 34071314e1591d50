"""Quantiles by one selection, against NumPy's."""

import numpy as np
import pytest

from nipype_r2qsm._core import median, quantile


@pytest.mark.parametrize("shape", [(1,), (2,), (7,), (1000,), (11, 8, 5)])
@pytest.mark.parametrize("kind", ["float32", "float64", "uint16"])
@pytest.mark.parametrize("zeros", [0, 0.7])
def test_quantiles_equal_numpys_and_leave_the_values_as_they_are(shape, kind, zeros):
    rng = np.random.default_rng(0)
    values = (rng.uniform(0, 60_000, shape) * (rng.random(shape) >= zeros)).astype(kind).T
    before = values.copy()
    for fraction in (0, 0.16, 0.5, 0.98):
        assert quantile(values, fraction) == pytest.approx(np.quantile(values, fraction), rel=1e-6)
    assert median(values).dtype == np.median(values).dtype
    assert np.array_equal(values, before)


@pytest.mark.parametrize("unknown", [1, 60])
def test_a_nan_is_not_hidden(unknown):
    values = np.arange(100, dtype="f4")
    values[:unknown] = np.nan
    assert np.isnan(median(values))
