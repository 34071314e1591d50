"""Moving a subject's own T1 image onto a scan, by mutual information."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import ndimage

from .._core import bright_part
from ._contrast import Head, Imitation, size_of, without_gain
from ._itk import TO_LPS, Image, Transform, Volume, like, new_search, resampled, sitk
from ._template import Registration

_VOXELS_ACROSS = 58
# In working voxels: each level's voxel size, the rim around the brain that counts, and the depth of the fit's voxels.
_LEVELS = (3, 1.5, 1)
_RIM = 2
_DEPTH = 4
_MOST_SAMPLES = 100_000
_PITCHES = (0, -20, 20)
_STRIDE = 2
LEAST_FIT = 0.4


def register_rigidly(head: Head, t1: Volume, labels: Volume | None) -> Registration:
    """Search from the place that the headers give, and from the centre of one brain on the other's."""
    voxel = size_of(head.brain) / _VOXELS_ACROSS
    centre = head.brain.centre()
    poses = [sitk.Euler3DTransform(centre.tolist())]
    t1_centres = [labels.centre()] if labels else []
    t1_centres.append(_crown(t1, size_of(head.brain)).centre())
    for t1_centre, pitch in product(t1_centres, np.radians(_PITCHES)):
        poses.append(sitk.Euler3DTransform(centre.tolist(), pitch, 0, 0, (t1_centre - centre).tolist()))

    magnitude = Volume(head.flat_magnitude(), head.affine)
    for level in _LEVELS:
        search = _Search(magnitude, head.brain, t1, level * voxel, _RIM * voxel)
        poses = [min(poses, key=search.improve)]

    (pose,) = poses
    fit = _fit(head, t1, pose, voxel)
    if not fit >= LEAST_FIT:
        return Registration(fit, f"the scan's anatomy fits the T1 image's by {fit:.2f}, under {LEAST_FIT}")

    affine = sitk.AffineTransform(pose.GetMatrix(), pose.TransformPoint((0, 0, 0)))
    return Registration(fit, to_scan=affine, from_scan=affine.GetInverse())


def _crown(t1: Volume, height: float) -> Volume:
    """Return the top ``height`` mm of the head, which leaves out the neck."""
    sparse = t1.affine @ np.diag([_STRIDE, _STRIDE, _STRIDE, 1])
    head = bright_part(ndimage.uniform_filter(t1.values[::_STRIDE, ::_STRIDE, ::_STRIDE], 3))
    heights = np.tensordot(sparse[2, :3], np.indices(head.shape), 1)
    return Volume(head & (heights > heights[head].max(initial=-np.inf) - height), sparse)


class _Search:
    """The two images at one voxel size."""

    def __init__(self, magnitude: Volume, brain: Volume, t1: Volume, voxel: float, rim: float) -> None:
        grid = brain.surroundings(voxel, margin=2 * rim)
        inside = resampled(brain.image(), grid) > 0.5
        in_view = resampled(Volume(np.ones_like(brain.values), brain.affine).image(), grid) > 0.5
        counted = (ndimage.distance_transform_edt(~inside) * voxel <= rim) & in_view

        self._voxel = voxel
        self._scan = like(grid, _without_peaks(resampled(magnitude.image(voxel), grid) * counted))
        self._counted = like(grid, counted)
        self._sampled_fraction = min(1.0, _MOST_SAMPLES / counted.sum())
        self._t1 = Volume(_without_peaks(t1.values), t1.affine).image(voxel)

    def improve(self, pose: Transform) -> float:
        """Change ``pose`` to the best near it, and return its cost."""
        search = new_search(self._voxel / 2, iterations=60)
        search.SetMetricAsMattesMutualInformation(32)
        search.SetMetricFixedMask(self._counted)
        search.SetMetricSamplingStrategy(search.REGULAR)
        search.SetMetricSamplingPercentage(self._sampled_fraction, 1)
        search.MetricUseFixedImageGradientFilterOff()
        search.MetricUseMovingImageGradientFilterOff()
        search.SetInitialTransform(pose)
        try:
            search.Execute(self._scan, self._t1)
        except RuntimeError:  # ITK gives up when the two do not overlap
            return np.inf
        return float(search.GetMetricValue())


def _without_peaks(values: np.ndarray) -> np.ndarray:
    """Fat and vessels would take most of the histogram's bins."""
    return np.minimum(values, np.quantile(values[values != 0], 0.99))


def _fit(head: Head, t1: Volume, pose: Transform, voxel: float) -> float:
    """Return how well the scan predicts the T1 image inside the brain, each without its coils' gain."""
    grid: Image = head.brain.surroundings(voxel, margin=voxel)
    brain = resampled(head.brain.image(), grid) > 0.5
    moved = resampled(t1.image(voxel), grid, pose)
    deep = ndimage.binary_erosion(brain, iterations=_DEPTH)
    if not deep.any():
        deep = brain

    target = without_gain(moved, brain, TO_LPS * [voxel, voxel, voxel, 1])
    features = [resampled(feature, grid)[deep] for feature in head.features(voxel)]
    return Imitation(features, target[deep]).fit
