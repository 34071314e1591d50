"""Everyday protocols, and the check of the model against the samples."""

from dataclasses import replace

import numpy as np
import pytest

from nipype_r2qsm import recon
from nipype_r2qsm._quality import Setting, residual_measures
from nipype_r2qsm.decay import fit_decay
from nipype_r2qsm.io import load_coil_maps, read_kspace, save_coil_maps, save_kspace, write_ismrmrd
from nipype_r2qsm.simulate import phantom, random_motion, shot_order, to_kspace

from builders.raws import coil_images, noise, transform
from builders.scans import TIMES, error, table

SHAPE = (24, 64, 48)
Y, Z = np.indices(SHAPE[1:]) - np.reshape([32, 24], (2, 1, 1))
GRAPPA = (Y % 2 == 0) | (abs(Y + 0.5) < 12)


@pytest.fixture(scope="module")
def head():
    return phantom(SHAPE)


@pytest.fixture(scope="module")
def dense(head):
    return transform(coil_images(head.echoes(), 8)) + noise((4, 8, *SHAPE), 0.02)


def rate_error(magnitudes, truth, mask):
    return abs(fit_decay(magnitudes, TIMES).r2star - truth)[mask].mean()


@pytest.mark.parametrize(
    "kept",
    [np.hypot(Y / 32, Z / 24) <= 1, (Y >= -16) & (Z >= -12), (abs(Y) < 26) & (abs(Z) < 18)],
    ids=["elliptical", "partial Fourier", "reduced resolution"],
)
def test_the_default_is_no_worse_than_zero_filling(head, dense, kept):
    kspace = recon.KSpace.from_dense(dense * kept, TIMES, head.affine)
    assert recon.is_fully_sampled(kspace.masks)
    ours = abs(recon.lsq(kspace, recon.espirit(kspace)).echoes)
    zero_filled = np.linalg.norm(transform((dense * kept).conj()), axis=1)
    assert rate_error(ours, head.r2star, head.mask) < rate_error(zero_filled, head.r2star, head.mask)


def test_what_an_asymmetric_echo_lacks_is_unknown(head, dense, tmp_path):
    cut = dense * GRAPPA
    cut[:, :, :6] = 0
    kspace = recon.KSpace.from_dense(cut, TIMES, head.affine)
    maps = recon.espirit(kspace)
    as_unknown, as_zero = (
        error(abs(recon.joint(scan, maps).echoes[0]), abs(head.echoes()[0]), head.mask)
        for scan in (kspace, replace(kspace, readouts=None))
    )
    assert as_unknown < 0.7 * as_zero

    for path in (save_kspace(tmp_path / "k.npz", kspace), write_ismrmrd(tmp_path / "k.h5", kspace)):
        assert np.array_equal(read_kspace(path).readouts, kspace.readouts)


def test_fold_over_along_z_gives_the_image_of_the_same_along_y(head):
    images = coil_images(head.echoes(), 8)
    folded = images[:, :, :, 10:54].copy()
    folded[:, :, :, :10] += images[:, :, :, 54:]
    folded[:, :, :, -10:] += images[:, :, :, :10]
    data = transform(folded) + noise(folded.shape, 0.02)

    magnitudes = []
    for own in (data, data.swapaxes(3, 4)):
        kspace = recon.KSpace.from_dense(own, TIMES, head.affine)
        maps = recon.espirit(kspace)
        assert maps.folded
        magnitudes.append(abs(recon.lsq(kspace, maps).echoes[0]))
    assert error(magnitudes[1].swapaxes(1, 2), magnitudes[0], head.mask[:, 10:54]) < 0.01


def test_fold_over_gets_a_second_set_of_maps(head, tmp_path):
    images = coil_images(head.echoes(), 8)
    folded = images[:, :, :, 10:54].copy()
    folded[:, :, :, :10] += images[:, :, :, 54:]
    folded[:, :, :, -10:] += images[:, :, :, :10]
    data = (transform(folded) + noise(folded.shape, 0.02)) * GRAPPA[10:54]
    kspace = recon.KSpace.from_dense(data, TIMES, head.affine)
    maps = load_coil_maps(save_coil_maps(tmp_path / "maps.npz", recon.espirit(kspace)))

    middle = head.mask[:, 10:54] & (abs(Y[10:54]) < 11)
    two, one = (recon.joint(kspace, sets) for sets in (maps, replace(maps, folded=None)))
    errors = [error(abs(result.echoes[0]), abs(head.echoes()[0, :, 10:54]), middle) for result in (two, one)]
    assert errors[0] < 0.8 * errors[1]

    # Where two parts overlap, they would beat against each other in the first set alone.
    overlap = abs(folded[0]).any(0) & head.mask[:, 10:54] & (abs(Y[10:54]) > 16)
    assert error(abs(two.echoes), np.linalg.norm(folded, axis=1), np.broadcast_to(overlap, two.echoes.shape)) < 0.1
    assert "fold over" in Setting().warnings(residual_measures(one.parameters))[0]


@pytest.mark.parametrize("method", [recon.lsq, recon.joint])
@pytest.mark.parametrize("sd", [0.001, 0.02, 0.1])
def test_a_clean_scan_needs_one_set_and_fits(head, method, sd):
    kspace = to_kspace(head.echoes(), TIMES, head.affine, GRAPPA, noise=sd)
    maps = recon.espirit(kspace)
    assert maps.folded is None
    assert residual_measures(method(kspace, maps).parameters)["unexplained_kspace"] < 0.02


def test_ghosts_pass_for_fold_over_only_where_the_object_reaches_the_edge(head):
    shots = shot_order(GRAPPA, "rows")
    breathing = random_motion(int(GRAPPA.sum()), breathing=1)
    brain = head.echoes() * head.mask
    for echoes, reaches_edge in ((brain, False), (np.roll(brain, 24, 3), True)):
        kspace = to_kspace(echoes, TIMES, head.affine, GRAPPA, noise=0.01, shots=shots, motion=breathing)
        assert (recon.espirit(kspace).folded is not None) == reaches_edge


def test_wrong_coil_maps_are_noticed(head):
    kspace = to_kspace(head.echoes(), TIMES, head.affine, GRAPPA, noise=0.02)
    maps = recon.espirit(kspace)
    shifted = replace(maps, vectors=np.roll(maps.vectors, 2, 1))
    assert recon.lsq(kspace, shifted).parameters["Misfit"] > 2


def test_motion_is_named_in_the_report_and_the_group_table(study, head):
    before, after = (to_kspace(np.roll(head.echoes(), by, 2), TIMES, head.affine, noise=0.01) for by in (0, 3))
    late = Y.ravel() > 1
    samples = tuple(np.where(late, *pair) for pair in zip(after.samples, before.samples, strict=True))
    study.input = write_ismrmrd(study.folder / "moved.h5", replace(before, samples=samples))

    study.maps("--skip-qsm")
    assert "may have moved" in " ".join(study.warnings())
    assert "k-space residual / noise SD" in (study.output / "sub-01.html").read_text("utf-8")
    assert study.run("group") == 0
    assert float(table(study.output / "group.tsv")[0]["recon_misfit"]) > 1.3
