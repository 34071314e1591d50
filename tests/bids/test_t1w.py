"""Which T1 image a user's labels were drawn on."""

import numpy as np
import pytest

from nipype_r2qsm import InputError
from nipype_r2qsm.bids import Scan, find_t1w, subject_t1w
from nipype_r2qsm.io import save

FIRST = "bids/sub-01/ses-1/anat/sub-01_ses-1_T1w.nii"
SECOND = "bids/sub-01/ses-2/anat/sub-01_ses-2_T1w.nii"
MANUAL = "manual/sub-01/ses-1/anat/sub-01_ses-1_dseg.nii"


@pytest.fixture
def scan(tmp_path):
    return Scan(tmp_path / "bids", {"sub": "01", "ses": "2"}, (), None, {})


def write(root, shifts):
    for name, shift in shifts.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        affine = np.diag([2.0, 2, 2, 1])
        affine[0, 3] = shift
        save(root / name, np.ones((4, 4, 4), "f4"), affine)


@pytest.mark.parametrize(
    ("labels", "images", "wanted", "is_sure"),
    [
        (MANUAL, {FIRST: 5, SECOND: 0}, FIRST, True),  # by its session, though the other has its grid
        ("mine/labels.nii", {FIRST: 0, SECOND: 5}, FIRST, True),  # by its grid
        ("mine/labels.nii", {FIRST: 5}, FIRST, False),
        ("mine/labels.nii", {"mine/subjT1.nii": 0, FIRST: 0}, "mine/subjT1.nii", True),
        ("mine/labels.nii", {"mine/test1.nii": 0, "mine/T1map.nii": 0, "mine/t1_mask.nii": 0}, None, False),
        (MANUAL, {SECOND: 0, "manual/sub-01/ses-1/anat/sub-02_ses-1_T1w.nii": 0}, None, False),
    ],
)
def test_by_entities_and_grid(tmp_path, scan, labels, images, wanted, is_sure):
    write(tmp_path, images | {labels: 0})
    image = find_t1w(tmp_path / labels, scan)
    assert (image and image.path) == (wanted and tmp_path / wanted)
    assert bool(image and (image.on_its_grid or image.has_its_name)) == is_sure


def test_a_tie_is_refused(tmp_path, scan):
    write(tmp_path, {FIRST: 5, SECOND: 9, "mine/labels.nii": 0})
    with pytest.raises(InputError, match="labels.nii: .*ses-1_T1w.* could both be"):
        find_t1w(tmp_path / "mine/labels.nii", scan)


def test_all_sessions_share_one_t1w_space(tmp_path, scan):
    write(tmp_path, {FIRST: 5, SECOND: 9})
    assert subject_t1w(scan, [tmp_path / "none", scan.root]) == tmp_path / FIRST
