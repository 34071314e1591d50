"""Volumes and transforms as SimpleITK holds them.

Our affines are RAS+ and ITK's space is LPS+. A transform takes the points of the grid that is resampled onto, and gives
where they lie in the image that is resampled, as in ANTs.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK
from numpy.typing import ArrayLike
from scipy import ndimage

from .. import InputError
from .._core import bounding_box, box_around, thread_count, voxel_size

# SimpleITK's functions carry no types.
sitk: Any = SimpleITK
Image = Any
Transform = Any
TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
# In voxels. Longer updates need fewer iterations, but follow the noise in small nuclei.
_LONGEST_UPDATE = 0.6


@dataclass(frozen=True)
class Volume:
    """Values on a grid."""

    values: np.ndarray
    affine: np.ndarray

    @property
    def voxel_ml(self) -> float:
        return float(abs(np.linalg.det(self.affine)) / 1000)

    def centre(self) -> np.ndarray:
        """Return the centre of the values that are not 0, in LPS+."""
        return (TO_LPS @ self.affine @ [*ndimage.center_of_mass(self.values != 0), 1])[:3]

    def box(self, margin: float) -> tuple[slice, ...]:
        """Return the box around the values that are not 0, with a margin in mm."""
        return box_around(self.values != 0, np.ceil(margin / voxel_size(self.affine)).astype(int))

    def within(self, box: tuple[slice, ...]) -> Volume:
        affine = self.affine.astype(float)
        affine[:, 3] = self.affine @ [*(cut.start for cut in box), 1]
        return Volume(self.values[box], affine)

    def cropped(self, margin: float) -> Volume:
        return self.within(self.box(margin))

    def image(self, blur: float = 0.0) -> Image:
        """Return an ITK image with the resolution of voxels of ``blur`` mm. It keeps two samples or more for each."""
        voxel = voxel_size(self.affine)
        sd = 0.5 * np.sqrt(np.maximum(blur**2 - voxel**2, 0)) / voxel
        strides = np.maximum(blur // (2 * voxel), 1).astype(int)

        image = sitk.GetImageFromArray(blurred(self.values, sd, strides=strides).T)
        lps = TO_LPS @ self.affine
        image.SetSpacing((voxel * strides).tolist())
        image.SetDirection((lps[:3, :3] / voxel).ravel().tolist())
        image.SetOrigin(lps[:3, 3].tolist())
        return image

    def surroundings(self, voxel: float, margin: float) -> Image:
        """Return an empty image along the scanner's axes, which holds the values that are not 0 and a margin."""
        ends = [(cut.start, cut.stop - 1) for cut in bounding_box(self.values != 0)]
        corners = np.array(np.meshgrid(*ends, [1])).reshape(4, -1)
        places = (TO_LPS @ self.affine @ corners)[:3]
        low = places.min(1) - margin
        high = places.max(1) + margin

        image = sitk.Image(np.ceil((high - low) / voxel + 1).astype(int).tolist(), sitk.sitkFloat32)
        image.SetSpacing([voxel] * 3)
        image.SetOrigin(low.tolist())
        return image


def blurred(values: np.ndarray, sd: ArrayLike, mode: str = "nearest", strides: ArrayLike = 1) -> np.ndarray:
    """Return SciPy's ``gaussian_filter`` at every so many voxels, in float32 and in ITK's order of memory.

    Each axis takes one product of matrices, which is several times as quick.
    """
    result = np.asfortranarray(values, np.float32).T
    for axis, own_sd, stride in zip((2, 1, 0), np.broadcast_to(sd, 3), np.broadcast_to(strides, 3), strict=True):
        if own_sd > 0:
            unit = np.eye(result.shape[axis], dtype=np.float32)
            weights = ndimage.gaussian_filter1d(unit, own_sd, axis=0, mode=mode)[::stride]
            result = result @ weights.T if axis == 2 else np.moveaxis(weights @ np.moveaxis(result, axis, 1), 1, axis)
    return np.asfortranarray(result.T)


def array(image: Image) -> np.ndarray:
    return sitk.GetArrayFromImage(image).T


def like(image: Image, values: np.ndarray) -> Image:
    """Return ``values`` as an image on the grid of another."""
    result = sitk.GetImageFromArray(values.T.astype(np.uint8 if values.dtype == bool else np.float32))
    result.CopyInformation(image)
    return result


def resampled(image: Image, grid: Image, transform: Transform | None = None, by: int = sitk.sitkLinear) -> np.ndarray:
    resampler = threaded(sitk.ResampleImageFilter())
    resampler.SetInterpolator(by)
    resampler.SetReferenceImage(grid)
    if transform is not None:
        resampler.SetTransform(transform)
    return array(resampler.Execute(image))


def threaded(step: Any) -> Any:
    """Give the stage's threads to a filter that computes each voxel by itself, so that they change no result."""
    step.SetNumberOfThreads(thread_count())
    return step


def new_search(step: float, iterations: int) -> Any:
    """Return a registration by gradient descent that starts with steps of ``step`` mm.

    It has one thread, since sums over several would differ from run to run.
    """
    search = sitk.ImageRegistrationMethod()
    search.SetNumberOfThreads(1)
    search.SetNumberOfWorkUnits(1)
    search.SetInterpolator(sitk.sitkLinear)
    search.SetOptimizerAsRegularStepGradientDescent(step, step / 100, iterations, gradientMagnitudeTolerance=1e-12)
    search.SetOptimizerScalesFromPhysicalShift()
    return search


def new_demons(iterations: int, field_sd: float, update_sd: float) -> Any:
    """Return diffeomorphic demons, which smooth the whole field and each update by these SDs, in voxels."""
    demons = threaded(sitk.DiffeomorphicDemonsRegistrationFilter())
    demons.SetNumberOfIterations(iterations)
    demons.SetMaximumRMSError(0)
    demons.SetStandardDeviations(field_sd)
    demons.SmoothUpdateFieldOn()
    demons.SetUpdateFieldStandardDeviations(update_sd)
    demons.UseFirstOrderExpOn()
    demons.SetMaximumUpdateStepLength(_LONGEST_UPDATE)
    return demons


def lps_matrix(affine: Transform) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(affine.GetMatrix(), (3, 3))
    matrix[:3, 3] = affine.TransformPoint((0, 0, 0))
    return matrix


def ras_matrix(affine: Transform) -> np.ndarray:
    return TO_LPS @ lps_matrix(affine) @ TO_LPS


def through_warp(path: Path | None, transform: Transform | None = None) -> Transform:
    """Return the transform, if any, followed by the displacements in a file, if any."""
    steps = [transform or sitk.Transform()]
    if path:
        steps.insert(0, sitk.DisplacementFieldTransform(sitk.ReadImage(str(path), sitk.sitkVectorFloat64)))
    return sitk.CompositeTransform(steps)


def write_transform(path: Path, transform: Transform) -> Path:
    """Write ITK's format that goes with the extension: ``.h5`` for a warp, ``.txt`` for an affine transform."""
    sitk.WriteTransform(transform, str(path))
    return path


def read_transform(path: Path | str) -> Transform:
    try:
        return sitk.ReadTransform(str(path))
    except RuntimeError as error:
        raise InputError("cannot be read as a transform of ITK or ANTs (.h5, .txt or .mat)", file=path) from error
