"""Telling a scan's series by what they hold, whatever their names, tags and neighbours."""

import gzip
import shutil
from collections import Counter
from dataclasses import replace

import pydicom
import pytest
from pydicom.uid import DeflatedExplicitVRLittleEndian, generate_uid

from builders.dicoms import edit_dicom, write_dicom
from builders.scans import TIMES, assert_same, median_rate


def of_series(paths, number):
    return [path for path in paths if path.name.startswith(f"IM{number}_")]


def export_again(paths):
    for path in paths:
        edit_dicom([shutil.copy(path, f"{path}_again")], SOPInstanceUID=generate_uid())


def pack(paths):
    for path in paths:
        path.with_suffix(".dcm.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()


def number_each_echo_anew(paths):
    counts = Counter()
    for path in paths:
        header = pydicom.dcmread(path)
        counts[header.SeriesNumber, header.EchoTime] += 1
        edit_dicom([path], InstanceNumber=counts[header.SeriesNumber, header.EchoTime])


def deflate(data):
    data.file_meta.TransferSyntaxUID = DeflatedExplicitVRLittleEndian


def add_overlay(data):
    plane = bytes([1]) * (data.Rows * data.Columns // 8)
    fields = {0x10: ("US", data.Rows), 0x11: ("US", data.Columns), 0x40: ("CS", "G"), 0x50: ("SS", [1, 1])}
    fields |= {0x100: ("US", 1), 0x102: ("US", 0), 0x3000: ("OW", plane)}
    for element, (kind, value) in fields.items():
        data.add_new((0x6000, element), kind, value)


HARMLESS = {
    "one study time": lambda paths: edit_dicom(paths[7:8], StudyTime="101501"),
    "study time spelt out": lambda paths: edit_dicom(of_series(paths, 6), StudyTime="101500.000000"),
    "a study UID for the phase": lambda paths: edit_dicom(of_series(paths, 6), StudyInstanceUID="2.25.9"),
    "no UIDs or dates": lambda paths: edit_dicom(paths, SeriesInstanceUID=None, StudyInstanceUID=None, StudyDate=None),
    "all exported twice": export_again,
    "one exported twice": lambda paths: export_again(paths[9:10]),
    "each echo numbered anew": number_each_echo_anew,
    "one number for all": lambda paths: edit_dicom(paths, InstanceNumber=1),
    "gzipped": pack,
    "deflated": lambda paths: edit_dicom(paths, deflate),
    "overlay planes": lambda paths: edit_dicom(paths, add_overlay),
    "no image type": lambda paths: edit_dicom(paths, ImageType=None),
    "named like a map": lambda paths: edit_dicom(paths, SeriesDescription="T2star_map_cor"),
    "T2* as the flavour": lambda paths: edit_dicom(of_series(paths, 5), ImageType=["ORIGINAL", "PRIMARY", "T2_STAR"]),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_one_scan_stays_one_scan(study, scan, clean, change):
    HARMLESS[change](write_dicom(study.input, scan))
    assert_same(study.maps(), clean, 0.03)
    assert len(list(study.output.rglob("*_R2starmap.nii.gz"))) == 1
    assert study.skipped() == study.warnings() == []


def test_repeats_whose_times_are_gone_are_two_runs(study, scan, clean):
    paths = write_dicom(study.input, scan, parts=["mag"], SeriesDescription="gre_pre")
    paths += write_dicom(study.input, scan.decaying_faster(10), parts=["mag"], first_series=7)
    edit_dicom(paths, AcquisitionTime=None)

    assert median_rate(study.maps(prefix="sub-01_run-1")) == pytest.approx(median_rate(clean), abs=0.1)
    assert median_rate(study.read("sub-01_run-2")) == pytest.approx(median_rate(clean) + 10, abs=0.1)


def test_dixon_images_are_listed_and_fail_nothing(study, scan, clean):
    write_dicom(study.input, scan)
    for number, kind in enumerate(("IN_PHASE", "OPP_PHASE", "WATER"), 8):
        tags = {"ImageType": ["DERIVED", "PRIMARY", "DIXON", kind], "AcquisitionTime": "103000"}
        write_dicom(study.input, replace(scan, times=(0.0025,)), parts=["mag"], first_series=number, **tags)

    assert_same(study.maps(), clean, 0.03)
    assert [line.split()[2] for line in study.skipped()] == ["8", "9", "10"]


def test_what_philips_computes_among_the_echoes_is_skipped(study, scan, clean):
    write_dicom(study.input, scan, "philips")
    for part, letter in (("mag", "M"), ("phase", "P")):
        kind = ["ORIGINAL", "PRIMARY", f"SW_{letter}_FFE", f"SW_{letter}", "FFE"]
        write_dicom(study.input / part, replace(scan, times=(0,)), "philips", [part], ImageType=kind)

    assert_same(study.maps(), clean, 0.03)
    assert len(study.skipped()) == 1 and "an extra image in series 5" in study.out


def test_philips_images_with_a_slope_each(study, scan, clean):
    def fill_the_range(data):
        gain = 4000 / data.pixel_array.max() if "M" in data.ImageType else 1
        data.PixelData = (data.pixel_array * gain).round().astype("<i2").tobytes()
        data.RescaleSlope = f"{data.RescaleSlope / gain:.8g}"
        data.private_block(0x2005, "Philips MR Imaging DD 001", create=True).add_new(0x0E, "FL", 0.02 * gain)

    paths = write_dicom(study.input, scan, "philips")
    edit_dicom(paths, fill_the_range)
    assert_same(study.maps(), clean, 0.03)
    assert study.warnings() == []


def test_series_overrides_the_choice(study, scan, clean):
    write_dicom(study.input, scan.decaying_faster(10))
    write_dicom(study.input, scan, first_series=7, AcquisitionTime="103000", ScanningSequence="SE")
    study.refuses("no series 70", options=["--series", 70])
    assert_same(study.maps("--series", 7, 8), clean, 0.03)


def test_echo_times_and_field_strength_for_dicom_that_lacks_them(study, scan, clean):
    edit_dicom(write_dicom(study.input, scan), EchoTime=None, MagneticFieldStrength=None, ImagingFrequency=None)
    assert_same(study.maps("--echo-times", *TIMES, "--field-strength", 3), clean, 0.03)


def test_dicom_in_a_subjects_anat_folder_keeps_its_label(study, scan, clean):
    write_dicom(study.input / "sub-07/anat", scan)
    assert_same(study.maps(prefix="sub-07"), clean, 0.03)


def test_a_different_image_in_one_place_is_named(study, scan):
    paths = write_dicom(study.input, scan)
    other = pydicom.dcmread(paths[11]).PixelData
    edit_dicom([shutil.copy(paths[10], study.input / "stray")], PixelData=other, SOPInstanceUID=generate_uid())
    study.refuses("stray", paths[10].name)


def test_a_dead_link_beside_whole_series_is_a_warning(study, scan, clean):
    write_dicom(study.input, scan, parts=["mag"])
    (study.input / "notes.txt").symlink_to("nowhere")
    assert_same(study.maps(), clean, 0.03, names=["R2starmap"])
    assert "notes.txt" in study.err


def test_a_link_to_itself(study):
    study.input.symlink_to(study.input.name)
    study.refuses(study.input, "leads nowhere")


def test_a_time_series_beside_a_scan_is_skipped(study, scan):
    write_dicom(study.input, scan)
    for repeat in (1, 2, 3):
        volume = replace(scan, magnitude=scan.magnitude[3:] * (1 + repeat / 100), phase=scan.phase[3:], times=[0.03])
        tags = {"SeriesDescription": "bold", "AcquisitionTime": "110000", "AcquisitionNumber": repeat}
        paths = write_dicom(study.input / str(repeat), volume, parts=["mag"], first_series=20, **tags)
        paths += write_dicom(
            study.input / str(repeat),
            replace(volume, phase=volume.phase * (1 - repeat / 100)),
            parts=["phase"],
            first_series=21,
            **tags,
        )
        for number, path in enumerate(paths, 100 * repeat):
            edit_dicom([path], InstanceNumber=number)

    assert study.run("--dry-run") == 0, study.err
    assert len(study.skipped()) == 2 and all("time series" in line for line in study.skipped())
