"""Segmentations and the tables of their names."""

import nibabel as nib
import numpy as np
import pytest

from nipype_r2qsm import InputError
from nipype_r2qsm.io import read_label_names

from builders.scans import table


@pytest.mark.parametrize("layout", ["smriprep", "freesurfer"])
def test_labels_from_a_derivatives_dataset(study, scan, head, layout):
    scan.write(study.input)
    root = study.folder / layout
    turned = nib.Nifti1Image(head.labels, head.affine).as_reoriented(np.array([[0, -1], [2, 1], [1, -1]]))
    for folder in ("anat", "mri", "stats"):
        (root / "sub-01" / folder).mkdir(parents=True)
    if layout == "smriprep":
        nib.save(turned, root / "sub-01/anat/sub-01_desc-aseg_dseg.nii.gz")
        for other in ("space-MNI152_desc-aseg_dseg", "dseg"):
            nib.save(turned.slicer[:9], root / f"sub-01/anat/sub-01_{other}.nii.gz")
        (root / "desc-aseg_dseg.tsv").write_text("index\tname\n6\tPallidum\n")
    else:
        nib.save(nib.MGHImage(np.asarray(turned.dataobj), turned.affine), root / "sub-01/mri/aseg.mgz")
        (root / "sub-01/stats/aseg.stats").write_text(
            "# ColHeaders Index SegId NVoxels Volume_mm3 StructName\n 1 6 9 9.0 Pallidum\n"
        )
    maps = study.maps("--labels", root)
    row = table(study.output / "sub-01/anat/sub-01_regions.tsv")[5]
    assert row["name"] == "Pallidum" and float(row["chi_median"]) == pytest.approx(
        np.median(maps["Chimap"][head.labels == 6]), rel=1e-4
    )
    assert "has no name for" in study.err


TABLES = {
    "snap.txt": '# IDX R G B A VIS MSH LABEL\n 1 255 0 0 1 1 1 "Left Putamen"\n 2 0 9 0 1 1 1 "Right Putamen"\n',
    "typed.txt": "1 Left Putamen\n2 Right Putamen\n",
    "pandas.csv": ",id,name\n0,1,Left Putamen\n1,2,Right Putamen\n",
    "roi.csv": "Label,Hemisphere,ROI name\n1,L,Left Putamen\n2,R,Right Putamen\n",
    "reset.csv": "index,id,name\n0,1,Left Putamen\n1,2,Right Putamen\n",
    "with_codes.csv": "index,code,name\n1,12,Left Putamen\n2,51,Right Putamen\n",
    "colour_first.tsv": "color\tindex\tname\n#ff0000\t1\tLeft Putamen\n#00ff00\t2\tRight Putamen\n",
    "spreadsheet.csv": "\ufeffMy atlas;\r\n;\r\nIndex;Name\r\n1.0;Left Putamen\r\n2.0;Right Putamen\r\n;\r\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_tools_save_them(tmp_path, name):
    (tmp_path / name).write_bytes(TABLES[name].encode())
    assert read_label_names(tmp_path / name, [0, 1, 2]) == {1: "Left Putamen", 2: "Right Putamen"}


def test_two_columns_that_fit_the_segmentation_alike(tmp_path):
    (tmp_path / "names.csv").write_text("id,label,name\n1,2,Right Putamen\n2,1,Left Putamen\n")
    with pytest.raises(InputError, match="columns id and label"):
        read_label_names(tmp_path / "names.csv", [1, 2])


def test_a_quote_that_is_never_closed(tmp_path):
    (tmp_path / "names.tsv").write_text('index\tname\n1\t"Left Putamen\n2\tRight Putamen\n')
    with pytest.raises(InputError, match=r"names\.tsv: line 2"):
        read_label_names(tmp_path / "names.tsv")


def test_nine_digit_labels_on_another_grid_stay_apart(study, scan, head):
    scan.write(study.input, parts={"mag": scan.magnitude})
    labels = np.select([head.labels == 1, head.labels == 6], [182305689, 182305693]).astype("i4")
    nib.save(nib.Nifti1Image(labels, head.affine).slicer[1:], study.folder / "labels.nii")

    rates = study.maps("--labels", study.folder / "labels.nii")["R2starmap"]
    rows = table(study.output / "sub-01/anat/sub-01_regions.tsv")
    assert [row["index"] for row in rows] == ["182305689", "182305693"]
    assert float(rows[1]["r2star_median"]) == pytest.approx(np.median(rates[head.labels == 6]), rel=1e-3)
