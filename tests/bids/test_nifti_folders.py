"""NIfTI files outside BIDS, as dcm2niix and people leave them."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from builders.dicoms import to_nifti, write_dicom
from builders.scans import TIMES, assert_same, edit_sidecar, median_rate


@pytest.fixture
def dicom(study):
    return study.folder / "dicom"


@pytest.mark.parametrize("names", ["%s_gre_mag_ph", "%s/gre"], ids=["a protocol named _ph", "a folder a series"])
def test_names_and_folders_do_not_part_a_scan(study, scan, clean, dicom, names):
    write_dicom(dicom, scan)
    to_nifti(dicom, study.input, "-f", names)
    assert_same(study.maps(), clean, 0.03)
    assert study.skipped() == []


def test_old_sidecars_that_all_say_phase(study, scan, clean, dicom):
    write_dicom(dicom, scan, "philips")
    for path in to_nifti(dicom, study.input, "-f", "gre"):
        edit_sidecar(path, ImageType=["ORIGINAL", "PRIMARY", "T1", "PHASE"])
    assert_same(study.maps(), clean, 0.03)


def test_a_scanners_map_among_the_echoes(study, scan, clean, dicom):
    write_dicom(dicom, scan, "philips")
    first, *_ = to_nifti(dicom, study.input, "-f", "gre")
    (study.input / "gre_e5.nii").write_bytes(first.read_bytes())
    (study.input / "gre_e5.json").write_bytes(first.with_suffix(".json").read_bytes())
    edit_sidecar(study.input / "gre_e5.nii", EchoTime=None, EchoNumber=5)

    assert_same(study.maps(), clean, 0.03)
    assert "the scanner's own map" in study.skipped()[0]


def test_a_stack_that_lost_slices_is_refused(study, scan, dicom):
    for path in write_dicom(dicom, scan, parts=["mag"]):
        if int(path.name[-5:]) % 32 in (10, 11, 12, 13):
            path.unlink()
    to_nifti(dicom, study.input)
    study.refuses("lacks a slice")


@pytest.mark.parametrize("second_series", [5, 9])
def test_two_people_in_one_folder_are_two_subjects(study, scan, clean, dicom, second_series):
    other = {"PatientID": "ID2", "PatientName": "Other^Person", "StudyDate": "20240617"}
    write_dicom(dicom / "a", scan, parts=["mag"])
    write_dicom(dicom / "b", scan.decaying_faster(10), parts=["mag"], first_series=second_series, **other)
    to_nifti(dicom, study.input)

    assert median_rate(study.maps()) == pytest.approx(median_rate(clean), abs=0.1)
    assert median_rate(study.read("sub-02")) == pytest.approx(median_rate(clean) + 10, abs=0.1)
    assert "taken for 2 person(s)" in study.err


def test_a_filtered_phase_that_comes_first_is_passed_over(study, scan, clean, dicom):
    filtered = np.angle(scan.signal * ndimage.gaussian_filter(scan.signal, (0, 1, 1, 0)).conj())
    write_dicom(dicom, replace(scan, phase=filtered), parts=["phase"], first_series=4, SeriesDescription="Pha_Images")
    write_dicom(dicom, scan)
    to_nifti(dicom, study.input)
    assert_same(study.maps(), clean, 0.03)


def test_a_corrected_phase_gets_the_corrected_magnitude(study, scan, clean, dicom):
    write_dicom(dicom, replace(scan, magnitude=np.roll(scan.magnitude, 2, 1)), parts=["mag"])
    write_dicom(dicom, scan, first_series=6)
    for path in to_nifti(dicom, study.input, "-f", "%s_gre"):
        kind = [word for word in json.loads(path.with_suffix(".json").read_text())["ImageType"] if word != "ND"]
        edit_sidecar(path, ImageType=kind, ImageTypeText=[*kind, "ND" if path.name[0] == "5" else "DIS2D"])

    assert_same(study.maps(), clean, 0.03)
    assert study.skipped()[0].startswith("Skipped series 5")


@pytest.mark.parametrize("sidecars", [False, True], ids=["bare", "with the first echo time"])
def test_4d_files_with_the_options(study, scan, clean, sidecars):
    study.input.mkdir()
    for name, volumes, letter in (("Mag", scan.magnitude, "M"), ("Phase", scan.phase, "P")):
        nib.save(nib.Nifti1Image(np.moveaxis(volumes, 0, 3), scan.affine), study.input / f"{name}.nii.gz")
        if sidecars:
            (study.input / f"{name}.json").write_text(json.dumps({"EchoTime": TIMES[0], "ImageType": [letter]}))
    assert_same(study.maps("--echo-times", *TIMES, "--field-strength", 3), clean)


def test_a_file_too_large_is_refused_before_it_is_copied(study, scan, dicom):
    write_dicom(dicom, scan)
    to_nifti(dicom, study.input, "-f", "gre")
    study.refuses("gre_e1.nii", "--mem-gb", options=["--mem-gb", 0.05])
    assert not list(study.output.rglob("*.nii*"))


def test_the_hmri_toolbox_s_import(study, scan, clean):
    study.input.mkdir()
    for number, part, volumes in ((9, "M", scan.magnitude), (10, "P", scan.phase)):
        for echo, (volume, time) in enumerate(zip(volumes, TIMES, strict=True), 1):
            header = {"EchoTime": 1000 * time, "ImagingFrequency": 127.732434, "SeriesNumber": number}
            header |= {"ImageType": f"ORIGINAL\\PRIMARY\\{part}\\ND ", "PatientID": "SECRET7"}
            base = f"s-{number:04d}-00001-{32 * echo:06d}-{echo:02d}"
            nib.save(nib.Nifti1Image(volume.astype("f4"), scan.affine), study.input / f"{base}.nii")
            (study.input / f"{base}.json").write_text(json.dumps({"acqpar": [header]}))

    assert_same(study.maps(), clean)
    assert not any("SECRET7" in path.read_text("utf-8") for path in study.output.rglob("*.json"))
