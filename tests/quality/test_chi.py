"""Each fault of the field or of χ is named by its own check, and by no other."""

from dataclasses import replace

import numpy as np
import pytest

from nipype_r2qsm import qsm
from nipype_r2qsm._quality import Setting, chi_measures, field_measures
from nipype_r2qsm.simulate import phantom

from builders.scans import TIMES, Scan


@pytest.fixture(scope="module")
def head():
    return phantom((56, 64, 48), texture=True)


def faults_of_field(head, offset, times):
    signal = Scan.of(head, times).signal * np.exp(1j * offset)
    fit = qsm.fit_field(abs(signal), np.angle(signal), times, head.mask, head.affine)
    reliable = qsm.reliable_mask(fit.sd, head.affine, fit.field)
    return Setting().unusual(field_measures(fit.field, 0, head.mask, reliable, head.affine, times))


def faults_of_chi(head):
    return Setting().unusual(chi_measures(head.chi * head.mask, head.mask, head.affine, head.r2star))


def with_lesion(head, chi, x):
    places = np.indices(head.mask.shape) - np.reshape([x, 40, 24], (3, 1, 1, 1))
    lesion = (places**2).sum(0) < 20
    return replace(head, chi=np.where(lesion, chi, head.chi), r2star=head.r2star + 90 * lesion)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_faults_of_the_phase_offset_harm_one_echo_and_not_several(head, axis):
    along, across, other = np.roll(np.indices(head.mask.shape), -axis, 0)
    fringe_line = np.arctan2(across - 20.5, other - 22.5)
    slice_offsets = np.random.default_rng(axis).normal(0, 0.4, 64)[along]

    assert faults_of_field(head, 0, (0.02,)) == []
    assert faults_of_field(head, fringe_line, (0.02,)) == ["fringe_area_cm2"]
    assert faults_of_field(head, slice_offsets, (0.02,)) == ["slice_offsets_hz"]
    assert faults_of_field(head, fringe_line + slice_offsets, TIMES) == []


def test_the_offsets_between_slices_are_measured_in_hz(head):
    draws = np.random.default_rng(0).normal(0, 2, (20, 48))
    measures = [field_measures(offsets * head.mask, 0, head.mask, head.mask, head.affine, TIMES) for offsets in draws]
    assert np.mean([measure["slice_offsets_hz"] for measure in measures]) == pytest.approx(2, rel=0.1)


def test_no_lesion_decides_the_sign(head):
    assert faults_of_chi(head) == []
    assert faults_of_chi(replace(head, chi=-head.chi)) == ["chi_in_fast_decay"]

    calcified = with_lesion(head, -0.4, x=18)
    assert faults_of_chi(calcified) == []
    assert faults_of_chi(with_lesion(calcified, -0.4, x=38)) == []
    assert faults_of_chi(replace(calcified, chi=-calcified.chi)) != []

    noise = np.random.default_rng(0).normal(0, 0.01, (2, *head.mask.shape))
    uniform = replace(head, chi=noise[0], r2star=20 + 100 * noise[1])
    assert faults_of_chi(with_lesion(uniform, -0.4, x=18)) == []


def test_the_sign_is_told_without_r2star(head):
    veins = 0.15 * (np.random.default_rng(0).random(head.mask.shape) < 0.01)
    veined = replace(head, chi=head.chi + veins)
    assert faults_of_chi(replace(with_lesion(veined, -0.6, x=18), r2star=None)) == []
    assert faults_of_chi(replace(veined, chi=-veined.chi, r2star=None)) == ["chi_skew"]


def test_range_shading_and_parts(head):
    x, _, z = np.indices(head.mask.shape)
    assert faults_of_chi(replace(head, chi=10 * head.chi)) == ["chi_sd"]
    assert faults_of_chi(replace(head, chi=head.chi + 2e-4 * (z - 24) ** 2)) == ["chi_shading_ppm"]
    assert faults_of_chi(with_lesion(head, 0.5, x=18)) == []
    assert faults_of_chi(replace(head, labels=head.labels * (x != 20))) == ["detached_fraction"]
