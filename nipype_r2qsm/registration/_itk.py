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
from scipy import ndimage

from .. import InputError
from .._core import bounding_box, thread_count, voxel_size

# SimpleITK's functions carry no types.
sitk: Any = SimpleITK
Image = Any
Transform = Any
TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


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

    def image(self, blur: float = 0.0) -> Image:
        """Return an ITK image, blurred until its resolution is that of voxels of ``blur`` mm."""
        voxel = voxel_size(self.affine)
        sd = 0.5 * np.sqrt(np.maximum(blur**2 - voxel**2, 0)) / voxel
        values = ndimage.gaussian_filter(self.values.astype(np.float32), sd, mode="nearest")

        image = sitk.GetImageFromArray(values.T)
        lps = TO_LPS @ self.affine
        image.SetSpacing(voxel.tolist())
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


def array(image: Image) -> np.ndarray:
    return sitk.GetArrayFromImage(image).T


def like(image: Image, values: np.ndarray) -> Image:
    """Return ``values`` as an image on the grid of another."""
    result = sitk.GetImageFromArray(values.T.astype(np.uint8 if values.dtype == bool else np.float32))
    result.CopyInformation(image)
    return result


def resampled(image: Image, grid: Image, transform: Transform | None = None) -> np.ndarray:
    resampler = threaded(sitk.ResampleImageFilter())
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
