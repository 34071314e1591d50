"""Uncombined coil images, in each form, against the combined scan."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from nipype_r2qsm.simulate import coil_maps

from builders.dicoms import edit_dicom, write_dicom
from builders.scans import assert_same, assert_same_echoes, read_images


@pytest.fixture
def coils(head, scan):
    """Four coils' scans. One coil's phase winds around a null inside the brain."""
    maps = coil_maps(head.s0.shape, 4)
    x, y, _ = np.indices(head.s0.shape)
    maps[0] *= np.tanh(np.hypot(x - 15.3, y - 22.4) / 6) * np.exp(1j * np.arctan2(y - 22.4, x - 15.3))
    maps /= np.linalg.norm(maps, axis=0)
    return [replace(scan, magnitude=abs(scan.signal * own), phase=np.angle(scan.signal * own)) for own in maps]


def assert_combined(study, clean):
    maps = study.maps()
    assert_same(maps, clean, 0.03, names=["R2starmap"])
    assert_same(maps, clean, 0.15, names=["Chimap"])
    assert "mcpc-3d-s" in [step["Method"] for step in study.sidecar()["Steps"]]
    assert study.warnings() == []


def test_a_series_for_each_coil(study, coils, clean):
    for number, coil in enumerate(coils, 1):

        def name_coil(data, name=f"H{number}"):
            data.private_block(0x0051, "SIEMENS MR HEADER", create=True).add_new(0x0F, "LO", name)

        edit_dicom(write_dicom(study.input, coil, first_series=10 * number), name_coil)
    assert_combined(study, clean)


def test_all_coils_in_one_series(study, coils, clean):
    for number, coil in enumerate(coils):

        def name_coil(data, number=number):
            data.private_block(0x0051, "SIEMENS MR HEADER", create=True).add_new(0x0F, "LO", f"H{number + 1}")
            data.InstanceNumber = len(coils) * data.InstanceNumber + number

        edit_dicom(write_dicom(study.input / str(number), coil), name_coil)
    assert_combined(study, clean)


def test_a_file_for_each_coil(study, coils, clean):
    for number, coil in enumerate(coils, 1):
        coil.write(study.input, f"sub-01_coil-H{number}_echo-{{echo}}_part-{{part}}_MEGRE.nii")
    assert_combined(study, clean)


def test_a_volume_for_each_coil(study, scan, coils, clean):
    magnitude = np.stack([coil.magnitude for coil in coils], -1)
    phase = np.stack([coil.phase for coil in coils], -1)
    scan.write(study.input, parts={"mag": magnitude, "phase": phase})
    assert_combined(study, clean)


def test_repeats_are_not_taken_for_coils(study, scan):
    scan.write(study.input, parts={"mag": np.stack([scan.magnitude] * 2, -1), "phase": np.stack([scan.phase] * 2, -1)})
    study.refuses("repeats and not coils")


@pytest.mark.parametrize(("axis", "is_in_doubt"), [(1, False), (2, False), (3, True)])
def test_the_halves_of_a_head_are_not_taken_for_coils(study, scan, axis, is_in_doubt):
    study.input.mkdir()
    halves = np.stack(np.split(scan.magnitude, 2, axis), -1)
    for echo, time in enumerate(scan.times):
        nib.save(nib.Nifti1Image(halves[echo].astype("f4"), scan.affine), study.input / f"gre_e{echo + 1}.nii")
        (study.input / f"gre_e{echo + 1}.json").write_text(json.dumps({"EchoTime": time}))

    assert study.run() == (0 if is_in_doubt else 2)
    assert "parts of one volume" in study.err
    assert is_in_doubt or str(study.input / "gre_e1.nii") in study.err


@pytest.mark.parametrize("order", [1, -1])
def test_a_phase_as_a_second_volume_is_not_taken_for_a_coil(tmp_path, scan, clean_echoes, order):
    scan.write(tmp_path, "sub-01_echo-{echo}_MEGRE.nii", {"mag": np.stack([scan.magnitude, scan.phase][::order], -1)})
    assert_same_echoes(read_images(tmp_path), clean_echoes)
