"""Sampling patterns."""

import numpy as np
import pytest
from scipy import spatial

from nipype_r2qsm import InputError, recon


@pytest.mark.parametrize("shape", [(192, 160), (97, 131)])
def test_poisson_disk(shape):
    mask = recon.sampling_pattern(shape, 0.12, seed=3)
    points = np.argwhere(mask) - np.array(shape) // 2
    centre = ((points >= -12) & (points < 12)).all(1)
    assert centre.sum() == 576 and mask.sum() == round(0.12 * mask.size)
    assert spatial.distance.pdist(points[~centre]).min() == 2 and np.hypot(*(2 * points / shape).T).max() <= 1
    assert np.array_equal(mask, recon.sampling_pattern(shape, 0.12, seed=3))
    assert spatial.distance.pdist(np.argwhere(recon.sampling_pattern(shape, 0.05, "random", centre=0))).min() == 1


def test_patterns_for_each_echo_high_rates_and_impossible_ones():
    masks = recon.sampling_pattern((60, 50), 0.5, echoes=3)
    assert (masks.mean((1, 2)) == 0.5).all() and (masks[0] != masks[1]).mean() > 0.1
    with pytest.raises(InputError, match="shrink the centre"):
        recon.sampling_pattern((60, 50), 0.1)


@pytest.mark.parametrize(("shape", "rate"), [((176, 128), 0.1), ((75, 61), 0.25), ((40, 32), 0.7)])
def test_a_variable_density_has_its_count_and_falls_outwards(shape, rate):
    patterns = recon.sampling_pattern(shape, rate, "variable", echoes=2)
    y, z = ((np.arange(length) - length // 2) / (length / 2) for length in shape)
    radius = np.hypot(y[:, None], z)
    assert patterns.sum((1, 2)).tolist() == [round(rate * radius.size)] * 2
    assert (patterns[0] != patterns[1]).any()
    assert patterns[:, shape[0] // 2 - 12 : shape[0] // 2 + 12, shape[1] // 2 - 12 : shape[1] // 2 + 12].all()

    inner, middle, outer = (patterns[0][(radius > low) & (radius <= low + 0.2)].mean() for low in (0.3, 0.55, 0.8))
    assert inner >= middle > outer > 0
    np.testing.assert_array_equal(recon.sampling_pattern(shape, rate, "variable"), patterns[0])
