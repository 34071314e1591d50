"""The group's maps in template space."""

import nibabel as nib
import numpy as np

from nipype_r2qsm._derivatives import write_averages
from nipype_r2qsm.io import save

SPACE = "space-MNI152NLin2009cAsym"


def test_each_subject_counts_once_and_only_in_its_mask(tmp_path):
    scans = []
    for subject, run, rate in (("01", "1", 10), ("01", "2", 14), ("02", "1", 20), ("03", "1", 40)):
        mask = np.ones((2, 3, 4), bool)
        mask[0] = subject != "03"
        stem = f"sub-{subject}/anat/sub-{subject}_run-{run}_{SPACE}"
        (tmp_path / stem).parent.mkdir(parents=True, exist_ok=True)
        save(tmp_path / f"{stem}_R2starmap.nii.gz", np.float32(rate) * mask, np.eye(4))
        save(tmp_path / f"{stem}_desc-brain_mask.nii.gz", mask, np.eye(4))
        scans.append({"Entities": {"sub": subject, "run": run}, "Files": [f"{stem}_R2starmap.nii.gz"]})
    write_averages(tmp_path, scans)

    def column(statistic):
        return nib.load(tmp_path / f"group_{SPACE}_stat-{statistic}_R2starmap.nii.gz").get_fdata()[:, 0, 0]

    np.testing.assert_allclose(column("mean"), [16, 24])
    np.testing.assert_allclose(column("sd"), [np.std([12, 20], ddof=1), np.std([12, 20, 40], ddof=1)], rtol=1e-6)
    np.testing.assert_array_equal(column("count"), [2, 3])

    write_averages(tmp_path, [])
    assert not list(tmp_path.glob("group_*"))
