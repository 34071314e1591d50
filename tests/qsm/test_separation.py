"""χ's two parts, against sources that are known."""

import numpy as np
import pytest

from nipype_r2qsm import InputError, interfaces, qsm
from nipype_r2qsm.io import save

from builders.scans import assert_valid_bids

RNG = np.random.default_rng(0)
IRON = RNG.uniform(0, 0.2, (4, 5, 6))
MYELIN = -RNG.uniform(0, 0.05, IRON.shape)
MASK = IRON > 0.01


@pytest.mark.parametrize("tesla", [1.5, 3, 7])
def test_both_sources_come_back_with_the_true_r2(tesla):
    r2 = RNG.uniform(10, 20, IRON.shape)
    r2star = r2 + 137 * tesla / 3 * (IRON - MYELIN)
    parts = qsm.separate(IRON + MYELIN, r2star, MASK, 42.577e6 * tesla, r2)
    np.testing.assert_allclose(parts.paramagnetic, IRON * MASK, atol=1e-5)
    np.testing.assert_allclose(parts.diamagnetic, MYELIN * MASK, atol=1e-5)


def test_a_decay_too_slow_for_its_chi_leaves_one_source():
    chi = np.array([0.1, -0.1, 0.0])
    parts = qsm.separate(chi, np.array([2, 2, 27.4]), np.ones(3, bool), 127.73e6)
    np.testing.assert_allclose(parts.paramagnetic, [0.1, 0, 0.05], atol=1e-4)
    np.testing.assert_allclose(parts.diamagnetic, [0, -0.1, -0.05], atol=1e-4)


def test_the_command_takes_r2_and_not_t2(study, scan, head, tmp_path):
    scan.write(study.input)
    r2 = np.maximum(head.r2star - 137 * abs(head.chi) - 5.48, 1)  # 0.02 ppm more of either kind
    save(tmp_path / "r2.nii", r2, head.affine)
    maps = study.maps("--separate", "--r2", tmp_path / "r2.nii")

    parts = [maps["desc-paramagnetic_Chimap"], maps["desc-diamagnetic_Chimap"]]
    np.testing.assert_allclose(sum(parts), maps["Chimap"], atol=1e-6)
    assert np.median(parts[0][head.labels == 1]) == pytest.approx(0.02, abs=0.008)
    assert study.sidecar("desc-paramagnetic_Chimap")["Parameters"]["Relaxivity"] == pytest.approx(137)
    assert_valid_bids(study.output)

    save(tmp_path / "t2.nii", 1000 / r2, head.affine)
    assert study.run("--separate", "--r2", tmp_path / "t2.nii") != 0
    assert "t2.nii" in study.err and "not T2" in study.err


@pytest.fixture
def separate_at_7t(tmp_path):
    """Tissue with an R2* of 40 1/s and a T2 of 45 ms, whose R2 map is ``value`` in a file of that ``name``."""

    def volume(name, value):
        return save(tmp_path / f"{name}.nii", np.full((4, 4, 4), value, "f4"), np.eye(4))

    def run(name, value):
        maps = {"chi": volume("chi", 0), "mask": volume("mask", 1), "r2star": volume("r2star", 40)}
        separate = interfaces.SeparateChi(**maps, r2=volume(name, value), frequency=298e6)
        return separate.run(cwd=str(tmp_path)).outputs.record["Warnings"]

    return run


def test_an_r2_that_reaches_r2star(separate_at_7t):
    assert separate_at_7t("sub-01_R2map", 1000 / 45) == []
    assert "reaches R2*" in separate_at_7t("unnamed", 45)[0]


def test_another_quantity_by_its_name_or_units(separate_at_7t, tmp_path):
    with pytest.raises(InputError, match="T2map by its name"):
        separate_at_7t("sub-01_T2map", 30)
    (tmp_path / "fit.json").write_text('{"Units": "ms"}')
    with pytest.raises(InputError, match="Units are ms"):
        separate_at_7t("fit", 30)
