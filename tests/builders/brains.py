"""A scan of a brain with known regions: the template, posed and warped, in a gradient echo's contrast."""

import sys
from dataclasses import dataclass
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nipype_r2qsm import registration
from nipype_r2qsm.io import find_atlas, icbm_template
from nipype_r2qsm.qsm import dipole_field

from .scans import TIMES, Scan

#: AAL's caudate, putamen, pallidum and thalamus, left and right, with their iron in ppm.
NUCLEI = {7001: 0.06, 7002: 0.06, 7011: 0.06, 7012: 0.1, 7021: 0.15, 7022: 0.15, 7101: 0.02, 7102: 0.02}
_SHAPE = np.array([52, 62, 52])
_VOXEL = 3.2


@dataclass
class Brain:
    scan: Scan
    t1: np.ndarray
    labels: np.ndarray
    r2star: np.ndarray
    #: Where each voxel lies in the template, in mm, as (x, y, z, 3).
    in_template: np.ndarray


def moved(degrees, shift, axis=(1, 0, 0)):
    turn = Rotation.from_rotvec(degrees * np.array(axis) / np.linalg.norm(axis), degrees=True)
    return nib.affines.from_matvec(turn.as_matrix(), shift)


@cache
def aal_in_template():
    atlas = find_atlas("aal")
    image = nib.load(atlas.labels)
    labels = registration.Volume(np.asarray(image.dataobj), image.affine)
    everywhere = registration.Volume(np.ones(image.shape, bool), image.affine)
    moved = registration.resample_labels(labels, everywhere, registration.through_warp(atlas.warp))
    return nib.Nifti1Image(moved, image.affine)


def brain(tilt=25, shift=(20, -15, 16)):
    places = (np.moveaxis(np.indices(_SHAPE), 0, -1) - _SHAPE / 2) * _VOXEL
    in_template = places * (1.12, 1.05, 1.08) + (0, -18, 5) + 3 * np.sin(places[..., [1, 2, 0]] / 17)

    def sample(image, blur):
        values = ndimage.gaussian_filter(image.get_fdata(dtype="f4"), blur)
        voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), in_template)
        return ndimage.map_coordinates(values, np.moveaxis(voxels, -1, 0), order=int(blur > 0))

    t1 = sample(nib.load(icbm_template()), blur=1)
    t1 /= np.quantile(t1, 0.98)
    labels = sample(aal_in_template(), blur=0).astype(np.int32)
    inside = ndimage.binary_fill_holes(t1 > 0.2)

    iron = sum(ppm * (labels == label) for label, ppm in NUCLEI.items())
    chi = (iron + np.interp(t1, [0.4, 0.7, 1], [0, 0.015, -0.03])) * inside
    r2star = np.interp(t1, [0.4, 0.7, 1], [4, 17, 22]) + 130 * iron
    s0 = np.interp(t1, [0.4, 0.7, 1], [1, 0.9, 0.75]) * inside

    affine = moved(tilt, shift) @ nib.affines.from_matvec(_VOXEL * np.eye(3), -_SHAPE / 2 * _VOXEL)
    shim = 0.3 * (places[..., 0] / 80) * (1 + places[..., 2] / 80) + 0.2 * places[..., 1] / 80
    rate = 2j * np.pi * 127.7 * (dipole_field(chi, affine) + shim) - r2star
    noise = np.random.default_rng(0).normal(0, 0.007, (len(TIMES), *_SHAPE, 2)) @ [1, 1j]
    echoes = s0 * np.exp(np.multiply.outer(TIMES, rate)) + noise
    return Brain(Scan(abs(echoes), np.angle(echoes), affine), t1, labels, r2star, in_template)


def dice(one, other, label):
    return 2 * np.sum((one == label) & (other == label)) / (np.sum(one == label) + np.sum(other == label))


def skip_without_atlas(name):
    if name == "cit168" and sys.version_info < (3, 11):
        pytest.skip("the package that holds CIT168 needs Python 3.11")
