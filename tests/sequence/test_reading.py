"""Raw data with no labels, read by a sequence that is not ours."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from nipype_r2qsm import InputError
from nipype_r2qsm.io import Overrides, open_raw
from nipype_r2qsm.recon import espirit, lsq

from builders.raws import Line, write_ismrmrd, write_twix
from builders.scans import median_rate
from builders.sequences import measure, trajectory, write_gre

VIEW = np.array([176.0, 208.0, 176.0])
AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])


def blob(shape):
    """Return an object with no symmetry, and its complex rate."""
    body = np.zeros(shape)
    body[3:-6, 5:-3, shape[2] // 4 :] = 1
    body[4:7, 6:9] = 2
    x = np.arange(shape[0])[:, None, None]
    return ndimage.gaussian_filter(body, 1), -20 - x + 30j * x


def scan(folder, shape=(20, 24, 1), axes="xyz", twix=False, **settings):
    """Write a scan with its sequence beside it. Return it, and its true echoes along readout, phase and slice."""
    sequence = write_gre(folder / "scan.seq", shape=shape, axes=axes, **settings)
    body, rate = blob(shape)
    to_xyz = [axes.index(axis) for axis in "xyz"]
    slices = len(settings.get("slices", [0]))

    def signal(time, number):
        return (1 + number // 3 % slices) * (body * np.exp(rate * time)).transpose(to_xyz)[None]

    lines = measure(sequence, signal, (VIEW / shape)[to_xyz], "xyz".index(axes[0]), sd=1e-5)
    if twix:
        lines = [Line(line.data, y=number) for number, line in enumerate(lines)]
        return write_twix(folder / "scan.dat", [lines], AFFINE, (64, 64, 1), [0.01], flat=True), body, rate
    return write_ismrmrd(folder / "scan.h5", lines, AFFINE, (64, 64, 1), [0.01], flat=True), body, rate


def echoes_of(path):
    kspace = open_raw(path).kspace()
    return kspace, lsq(kspace, espirit(kspace)).echoes


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"twix": True, "bipolar": True},
        {"bipolar": True, "offset": 0.0},
        {"bipolar": True, "offset": 0.3, "definition": False},
        {"axes": "yxz"},
        {"axes": "xzy"},
        {"shape": (20, 15, 8), "axes": "zxy", "bipolar": True},
        {"lines": [(y, 0) for y in np.random.default_rng(0).permutation(24) - 11]},
        {"lines": [(y - 11.5, 0) for y in range(24)]},
    ],
)
def test_images_times_and_geometry_come_from_the_sequence(tmp_path, settings):
    path, body, rate = scan(tmp_path, **settings)
    kspace, echoes = echoes_of(path)

    places, times = trajectory(tmp_path / "scan.seq")
    axes = ["xyz".index(axis) for axis in settings.get("axes", "xyz")]
    order = np.argsort(places[:3, axes[0]])
    want = [np.interp(0, places[echo, axes[0]][order[echo]], times[echo][order[echo]]) for echo in range(3)]
    assert kspace.echo_times == pytest.approx(want, abs=1e-6)

    voxel = VIEW / body.shape if body.shape[2] > 1 else [*(VIEW / body.shape)[:2], 4]
    signs = [-1, -1, 1] if settings.get("twix") else 1  # Siemens' interpreter reverses what is encoded
    np.testing.assert_allclose(
        kspace.geometry.affine[:3, :3], np.eye(3)[:, axes] * voxel * signs, rtol=0.05, atol=0.001
    )
    np.testing.assert_allclose(nib.affines.voxel_sizes(kspace.geometry.affine)[:2], voxel[:2], rtol=1e-4)

    inside = body > 0.5
    np.testing.assert_allclose(abs(echoes[0])[inside], abs(body * np.exp(rate * want[0]))[inside], rtol=0.02)
    gained = np.exp(rate * (want[1] - want[0])) * np.ones(body.shape)
    np.testing.assert_allclose(echoes[1][inside] / echoes[0][inside], gained[inside], atol=0.02)


def test_interleaved_slices_are_placed_by_their_pulses(tmp_path):
    path, body, _ = scan(tmp_path, slices=(0.002, 0.010, 0.006))
    kspace, echoes = echoes_of(path)
    levels = abs(echoes[0])[body[..., 0] > 0.5].mean(0)
    np.testing.assert_allclose(levels / levels[0], [1, 3, 2], rtol=0.01)
    np.testing.assert_allclose(kspace.geometry.affine[2, 2:], [4, 2], atol=0.01)


def test_an_asymmetric_bipolar_echo_keeps_its_matrix(tmp_path):
    path, *_ = scan(tmp_path, shape=(20, 15, 8), first=4, bipolar=True)
    kspace = open_raw(path).kspace()
    assert kspace.geometry.shape == (20, 15, 8)
    np.testing.assert_array_equal(kspace.readouts, np.tile(np.arange(20) >= 4, (3, 1)))


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"shape": (20, 22, 1)}, "66 readouts of 20 samples, and the data 72 of 20"),
        ({"shape": (24, 24, 1)}, "of 24 samples"),
        ({"lines": [(y, 0) for y in np.roll(np.arange(24) - 12, 9)]}, "does not peak"),
        ({"turn": 0.13}, "not Cartesian"),
        ({"lines": [(y + 0.3 * (y % 3), 0) for y in range(-12, 12)]}, "not Cartesian"),
        ({"refocus": True}, "no gradient echo"),
    ],
)
def test_another_sequence_is_refused_by_name(tmp_path, other, words):
    path, *_ = scan(tmp_path)
    with pytest.raises(InputError, match=f"other.seq: .*{words}"):
        open_raw(path, Overrides(sequence=write_gre(tmp_path / "other.seq", **other)))


@pytest.mark.parametrize("share", [0, 0.02, 0.5])
def test_a_truncated_sequence_is_refused_by_name(tmp_path, share):
    path, *_ = scan(tmp_path)
    content = (tmp_path / "scan.seq").read_bytes()
    (tmp_path / "scan.seq").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="scan.seq"):
        open_raw(path)


def test_a_converted_dataset_keeps_its_sequence(study):
    path, body, rate = scan(study.folder)
    moved = shutil.move(study.folder / "scan.seq", study.folder / "elsewhere.seq")
    assert study.tool("convert", path, study.input, "--sequence", moved) == 0
    moved.unlink()
    rates = study.maps("--mask", "threshold")["R2starmap"]
    np.testing.assert_allclose(rates[body > 0.5], -(rate.real * np.ones(body.shape))[body > 0.5], atol=0.5)


def test_a_real_scan(study, real, tmp_path):
    study.input = real / "pulseq-3echo/gre.dat"
    maps = study.maps("--mask", "threshold")
    assert maps["desc-brain_mask"].sum() == pytest.approx(25_900, rel=0.02)
    assert 2.2 < median_rate(maps) < 2.8
    assert nib.load(next(study.output.glob("sub-01/anat/*S0map.nii.gz"))).header.get_zooms() == pytest.approx((1, 1, 3))

    slower = tmp_path / "slower.seq"
    slower.write_text(study.input.with_suffix(".seq").read_text().replace(" 170   0 ", " 270   0 "))
    with pytest.raises(InputError, match=r"slower.seq.*span"):
        open_raw(study.input, Overrides(sequence=slower))
