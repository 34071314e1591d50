"""Grids and phase wrapping."""

import numpy as np
import pytest
from scipy import ndimage

from nipype_r2qsm._core import box_blur, distance_to, wrap


def test_box_blur_equals_scipy():
    volume = np.random.default_rng(0).random((7, 2, 20), "f4")
    np.testing.assert_allclose(
        box_blur(volume, (3, 5, 7)), ndimage.uniform_filter(volume, (3, 5, 7), mode="constant"), atol=1e-6
    )


@pytest.mark.parametrize("shape", [(20, 13, 17), (9, 1, 30), (1, 30, 9), (30, 20, 1), (40, 12, 3)])
@pytest.mark.parametrize("order", "CF")
def test_distances_equal_scipys_within_the_reach(shape, order):
    mask = np.asarray(np.random.default_rng(0).random(shape) < 0.01, order=order)
    voxel = np.array([1.0, 2.5, 0.7])
    exact = ndimage.distance_transform_edt(~mask, sampling=voxel)
    assert exact.max() > 4
    np.testing.assert_allclose(distance_to(mask, voxel, reach=4), np.minimum(exact, 4), rtol=2e-7)
    np.testing.assert_allclose(distance_to(mask, voxel, reach=100), exact, rtol=2e-7)


def test_wrap_keeps_the_angle():
    angles = np.linspace(-40, 40, 1001, dtype="f4")
    np.testing.assert_allclose(wrap(angles), np.angle(np.exp(1j * angles.astype(float))), atol=1e-5)
    assert wrap(angles).dtype == np.float32
