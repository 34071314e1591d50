"""B0's direction, the size of the head, and the forms in a NIfTI header."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from builders.scans import assert_same, assert_same_echoes, error, read_images, slope


def turned(affine, degrees):
    return nib.affines.from_matvec(Rotation.from_euler("x", degrees, degrees=True).as_matrix()) @ affine


def stored(study, ending):
    return nib.load(study.output / f"sub-01/anat/sub-01_{ending}.nii.gz")


def assert_same_chi(study, clean):
    assert error(stored(study, "Chimap").get_fdata(), clean["Chimap"], clean["desc-qsm_mask"]) < 0.03
    assert study.warnings() == []


@pytest.mark.parametrize("in_sidecar", [True, False])
def test_b0_across_the_affines_z(study, scan, clean, in_sidecar):
    scan.affine = turned(scan.affine, 90)
    scan.metadata["B0_dir"] = [0, 0, 1] if in_sidecar else [1, 0, 0]
    scan.write(study.input)
    assert study.run(*([] if in_sidecar else ["--b0-direction", 0, 0, -2])) == 0
    assert_same_chi(study, clean)


def test_b0_comes_from_the_scanners_own_form(study, scan, clean):
    def register(image, *_):
        image.set_qform(scan.affine, 1)
        image.set_sform(turned(scan.affine, 26), 2)

    scan.write(study.input, edit=register)
    assert study.run() == 0
    assert_same_chi(study, clean)
    np.testing.assert_allclose(stored(study, "Chimap").get_qform(), scan.affine, atol=1e-4)
    np.testing.assert_allclose(stored(study, "Chimap").get_sform(), turned(scan.affine, 26), atol=1e-4)


@pytest.mark.parametrize("codes", [(0, 4), (0, 0)])
def test_maps_keep_their_sources_form_codes(study, scan, codes):
    def set_codes(image, *_):
        image.set_qform(scan.affine, codes[0])
        image.set_sform(scan.affine, codes[1])

    scan.write(study.input, parts={"mag": scan.magnitude}, edit=set_codes)
    assert study.run() == 0
    header = stored(study, "R2starmap").header
    assert (header["qform_code"], header["sform_code"]) == codes


def test_a_mouse_gives_the_human_map(study, scan, head, clean):
    faster = 9.4 / 3
    mouse = replace(scan, affine=np.diag([0.06, 0.06, 0.06, 1]) @ scan.affine)
    mouse.times = tuple(time / faster for time in scan.times)
    mouse.metadata = {"MagneticFieldStrength": 9.4}
    mouse.write(study.input)

    maps = study.maps()
    assert_same(maps, clean, names=[])
    assert slope(maps, head) == pytest.approx(slope(clean, head), abs=0.02)
    assert error(maps["Chimap"], clean["Chimap"], maps["desc-qsm_mask"] * clean["desc-qsm_mask"]) < 0.15
    assert study.warnings() == []
    assert not any("ramp" in decision for decision in study.sidecar()["Decisions"])


def test_a_mask_without_geometry_is_taken_voxel_for_voxel(study, scan, head):
    scan.write(study.input, parts={"mag": scan.magnitude})
    lopsided = head.mask.copy()
    lopsided[:12] = False
    image = nib.Nifti1Image(lopsided.astype("u1"), None)
    image.header.set_zooms(nib.affines.voxel_sizes(scan.affine))
    nib.save(image, study.folder / "mask.nii")

    maps = study.maps("--skip-qsm", "--mask", study.folder / "mask.nii")
    assert np.array_equal(maps["desc-brain_mask"], lopsided)
    assert "voxel for voxel" in study.sidecar("desc-brain_mask")["Warnings"][0]


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_ges_three_parts_in_one_file(tmp_path, scan, clean_echoes, order):
    signal = scan.signal.conj()
    parts = np.stack([abs(signal), signal.real, signal.imag], -1)[..., order]
    scan.metadata["Manufacturer"] = "GE"
    scan.write(tmp_path, "sub-01_echo-{echo}_MEGRE.nii", {"all": parts})
    assert_same_echoes(read_images(tmp_path), clean_echoes)
