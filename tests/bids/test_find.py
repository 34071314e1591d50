"""Finding scans in BIDS datasets, however they are named and saved."""

import codecs
import gzip
import json

import nibabel as nib
import numpy as np
import pytest

from nipype_r2qsm.bids import find_scans
from nipype_r2qsm.io import read_label_names

from builders.scans import assert_same, assert_valid_bids, edit_sidecar, sidecar

ENCODINGS = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
}
NAMES = [
    "sub-01_ses-a_run-1",
    "sub-01_ses-a_run-2",
    "sub-01_ses-b_acq-fast_rec-nd",
    "sub-01_ses-b_acq-fast_rec-norm",
    "sub-02",
]


@pytest.fixture
def several(study, scan):
    for name, suffix in zip(NAMES, ("MEGRE.nii", "MEGRE.nii.gz", "T2starw.nii", "T2starw.nii", "GRE.nii"), strict=True):
        scan.write(study.input, f"{name}_echo-{{echo}}_part-{{part}}_{suffix}")
    scan.write(study.input, "sub-02_T1w.nii", {"": scan.magnitude[:1]})
    return study


def test_each_scan_is_found_once_and_keeps_its_names(several, clean):
    assert [scan.name for scan in find_scans(several.input)] == NAMES
    assert several.run() == 0
    assert (
        len(list(several.output.rglob("*_Chimap.nii.gz")))
        == len(list(several.output.rglob("*total_fieldmap.nii.gz")))
        == 5
    )
    for name in NAMES:
        assert_same(several.read(name), clean)
    assert_valid_bids(several.output)
    from bids import BIDSLayout

    assert (
        len(BIDSLayout(several.output, validate=False, is_derivative=True).get(suffix="Chimap", extension=".nii.gz"))
        == 5
    )


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_selection_and_dry_run(several, encoding):
    path = several.folder / "filter.json"
    path.write_bytes(
        ENCODINGS[encoding]('{\r\n"t1w": {"run": 1},\r\n"megre": {"run": [2, null], "reconstruction": null}}')
    )
    assert several.run("--dry-run", "--participant_label", "sub-01", "--bids-filter-file", path) == 0
    assert [line.split(":")[0] for line in several.out.splitlines()] == ["sub-01_ses-a_run-2"]
    assert several.run("--dry-run", "--session-label", "b") == 0 and len(several.out.splitlines()) == 2
    assert not several.output.exists()
    several.refuses("sub-07", options=["--participant-label", "07"])


def test_inherited_sidecars_and_parts_from_image_type(study, scan, clean):
    paths = scan.write(study.input)
    for echo, time in enumerate(scan.times, 1):
        (study.input / f"echo-{echo}_MEGRE.json").write_text(json.dumps({"EchoTime": time, "MagneticFieldStrength": 7}))
    (study.input / "sub-01/sub-01_MEGRE.json").write_text('{"MagneticFieldStrength": 3}')
    for path in paths:
        sidecar(path).unlink()
        if "mag" in path.name:
            path.rename(path.with_name(path.name.replace("_part-mag", "")))
    assert_same(study.maps(), clean)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_sidecars_from_windows_editors(study, scan, clean, encoding):
    for path in scan.write(study.input):
        content = {key: str(value) for key, value in json.loads(sidecar(path).read_text()).items()} | {
            "InstitutionName": "Hôpital"
        }
        sidecar(path).write_bytes(
            ENCODINGS[encoding](json.dumps(content, indent=1, ensure_ascii=False).replace("\n", "\r\n"))
        )
    assert_same(study.maps(), clean)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "table",
    [
        'index\tname\r\n1\t"Noyau, caudé"\r\n\t\r\n',
        "sep=;\r\nname;index\r\nNoyau, caudé;1\r\n",
        '"index","name"\r1,"Noyau, caudé"',
    ],
)
def test_tables_from_spreadsheets(tmp_path, encoding, table):
    (tmp_path / "dseg.tsv").write_bytes(ENCODINGS[encoding](table))
    assert read_label_names(tmp_path / "dseg.tsv") == {1: "Noyau, caudé"}


def test_accents_links_and_read_only_input(study, scan, clean):
    study.input = study.folder / "étude n° 1"
    study.output = study.folder / "mes résultats"
    for index, path in enumerate(scan.write(study.input)):
        path.symlink_to(path.rename(study.folder / f"annex{index}"))
    everything = [study.input, *study.input.rglob("*")]
    for path in everything:
        path.chmod(0o555)
    before = [path.stat().st_mtime_ns for path in everything]
    assert_same(study.maps(), clean)
    assert [path.stat().st_mtime_ns for path in [study.input, *study.input.rglob("*")]] == before


def test_unfetched_datalad_link(study, scan):
    path = scan.write(study.input)[2]
    path.unlink()
    path.symlink_to("../../.git/annex/objects/missing")
    study.refuses(path.name, "datalad get")


@pytest.mark.parametrize("extension", [".nii", ".nii.gz", ".json"])
@pytest.mark.parametrize("damage", ["truncated", "empty", "wrong type"])
def test_broken_files(study, scan, extension, damage):
    path = scan.write(study.input, "sub-01_echo-{echo}_part-{part}_MEGRE" + extension.replace(".json", ".nii"))[5]
    path = sidecar(path) if extension == ".json" else path
    content = path.read_bytes()
    path.write_bytes(
        {"truncated": content[: len(content) // 2], "empty": b"", "wrong type": b"%PDF-1.4\n\0\1" * 90}[damage]
    )
    study.refuses(path.name)


def test_corrupt_gzip_is_not_read_as_data(study, scan):
    path = scan.write(study.input)[1]
    content = bytearray(gzip.compress(gzip.decompress(path.read_bytes()), 0))
    content[90000] ^= 0x40
    path.write_bytes(content)
    study.refuses(path.name, "CRC")


@pytest.mark.parametrize("shape, said", [((30000, 30000, 30000), "over the limit"), ((700, 700, 700), "truncated")])
def test_header_that_claims_too_much(study, scan, shape, said):
    path = scan.write(study.input)[0]
    header = nib.load(path).header
    header.set_data_shape(shape)
    path.write_bytes(gzip.compress(header.binaryblock + bytes(4000)))
    study.refuses(path.name, said)


def test_values_that_are_no_numbers(study, scan):
    path = scan.write(study.input)[0]
    edit_sidecar(path, EchoTime="soon")
    study.refuses(path.name, "EchoTime", "not a number")
    scan.magnitude = np.zeros_like(scan.magnitude)
    scan.write(study.input)
    study.refuses("no signal")


def test_output_never_overwrites_a_dataset(study, scan):
    scan.write(study.input)
    scan.write(study.output, "sub-09_T1w.nii", {"": scan.magnitude[:1]})
    assert study.run() == 2 and "did not write" in study.err
    study.output = study.input
    assert study.run() == 2 and "never changed" in study.err


@pytest.mark.parametrize("ending", ["inv-2_part-{part}_MP2RAGE", "flip-1_part-{part}_VFA"])
def test_a_t1_sequence_s_echoes_serve_where_there_is_no_other_scan(study, scan, clean, ending):
    scan.write(study.input, "sub-01_echo-{echo}_inv-1_part-{part}_MP2RAGE.nii")
    scan.write(study.input, f"sub-01_echo-{{echo}}_{ending}.nii")
    assert_same(study.maps(), clean)
    assert len(list(study.output.glob("sub-01/anat/*_Chimap.nii.gz"))) == 1

    scan.write(study.input)
    assert [found.name for found in find_scans(study.input)] == ["sub-01"]
    assert len(find_scans(study.input, filters={"suffix": ending.rpartition("_")[2]})) == 1


def test_echoes_in_func_are_named(study, scan):
    (path, *_) = scan.write(study.input, "sub-01_task-rest_echo-{echo}_part-{part}_bold.nii")
    path.parent.rename(path.parent.with_name("func"))
    study.refuses(path.name, "time series", "MEGRE")
