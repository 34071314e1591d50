"""The multigrid solver behind LBV."""

import numpy as np
import pytest
from scipy import ndimage

from nipype_r2qsm._core import interior
from nipype_r2qsm.qsm import _poisson


@pytest.mark.parametrize(
    ("shape", "voxel"),
    [
        ((40, 45, 32), (1, 1, 1)),
        ((17, 48, 50), (3, 1, 1.2)),
        ((3, 30, 31), (1, 1, 1)),
        ((50, 80, 60), (2.75, 2.2, 2.2)),
    ],
)
def test_a_known_volume_is_recovered_from_its_laplacian_in_few_steps(shape, voxel, monkeypatch):
    rng = np.random.default_rng(0)
    inner = interior(np.ones(shape, bool)) & (ndimage.gaussian_filter(rng.normal(size=shape), 3) > -0.04)
    truth = (ndimage.gaussian_filter(rng.normal(size=shape), 2) * inner).astype("f4")
    second_differences = [ndimage.convolve1d(truth, [-1, 2, -1], axis) / voxel[axis] ** 2 for axis in range(3)]

    monkeypatch.setattr(_poisson, "_MOST_ITERATIONS", 20)
    solved = _poisson.Poisson(inner, np.array(voxel, float)).solve(sum(second_differences) * inner)
    assert np.linalg.norm(solved - truth) < 0.005 * np.linalg.norm(truth)
