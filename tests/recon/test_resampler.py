"""Moving an image, against a periodic image that is known between its voxels."""

import numpy as np
import pytest

from nipype_r2qsm.parallel import threads
from nipype_r2qsm.recon._motion._move import Resampler, pose_matrix


def waves(places, shape):
    """Return four volumes, each a wave of its own, at (3, x, y, z) places in voxels."""
    cycles = np.array([[1, 2, 3], [2, -1, 1], [0, 3, -2], [-2, 0, 1]]) / shape
    return np.cos(2 * np.pi * np.tensordot(cycles, places, 1) + 0.3).astype("f4")


@pytest.mark.parametrize("shape", [(16, 20, 16), (9, 24, 37), (21, 17, 48)])
@pytest.mark.parametrize("pose", [(0.3, -1.6, 2.25, 0, 0, 0), (-30.4, 41.5, 70.2, 0, 0, 0), (0.5, 0, -0.7, 2, -3, 4)])
def test_a_moved_image_is_the_image_at_the_moved_places(shape, pose):
    matrix = pose_matrix(np.array(pose, float))
    places = np.indices(shape, float)
    volumes = waves(places, shape)
    expected = waves(np.tensordot(matrix[:3, :3], places, 1) + matrix[:3, 3, None, None, None], shape)

    with threads(1):
        moved = Resampler(matrix).apply(volumes, np.empty_like(volumes))
    # A rotated image no longer repeats, so its edges differ.
    middle = np.s_[:, 4:-4, 6:-6, 6:-6] if any(pose[3:]) else np.s_[:]
    assert abs(moved - expected)[middle].max() < 0.04

    with threads(2):
        assert np.array_equal(Resampler(matrix).apply(volumes, volumes), moved)
