"""Siemens' lines give one image, as twix and after siemens_to_ismrmrd, whatever the header says."""

import json
from dataclasses import replace

import numpy as np
import pytest

from nipype_r2qsm import InputError, recon
from nipype_r2qsm.io import read_kspace

from builders.raws import CENTRE, SHAPE, Line, lines_of, noise, oversampled, write_twix
from builders.scans import TIMES

Y, Z = np.indices(SHAPE[1:])


@pytest.fixture(scope="module")
def wide(signal):
    return oversampled(signal, (15, 0, 0))


@pytest.fixture
def twix(tmp_path, head):
    return lambda lines, times=TIMES, **more: write_twix(tmp_path / "a.dat", [lines], head.affine, SHAPE, times, **more)


@pytest.fixture
def converted(write):
    return lambda lines, **more: write(lines, encoded=(60, 40, 32), siemens=True, **more)


def test_a_real_scan_and_its_conversion_give_one_image(real):
    scans = [read_kspace(real / "siemens-twix" / name) for name in ("gre.dat", "gre_converted.h5")]
    direct, after = (abs(recon.lsq(scan, recon.espirit(scan)).echoes).ravel() for scan in scans)
    assert np.corrcoef(direct, after)[0, 1] > 0.995
    np.testing.assert_allclose(scans[0].geometry.affine, scans[1].geometry.affine, atol=0.1)


def test_twix_keeps_the_order_of_its_shots(wide, twix):
    shots = np.random.default_rng(0).permutation(Y.size).reshape(Y.shape)
    lines = sorted(lines_of(wide), key=lambda line: shots[line.y, line.z])
    assert (read_kspace(twix(lines)).shots == shots).all()


def test_the_converters_axes_and_its_flag_29(wide, converted, check):
    lines = lines_of(wide, Y < 18) + lines_of(wide, Y >= 18, flags=("SURFACECOILCORRECTIONSCAN_DATA",))
    check(converted(lines))


def test_partial_fourier_whose_header_has_the_wrong_centre(wide, write, converted):
    lines = lines_of(wide[..., 10:, :], ((Y % 2 == 0) | CENTRE)[10:], centres=(10, 16))
    right = read_kspace(write(lines, encoded=(60, 40, 32), centres=(10, 16)))
    scan = read_kspace(converted(lines))
    assert np.array_equal(scan.masks, right.masks)
    np.testing.assert_allclose(scan.samples, right.samples, atol=1e-4)


@pytest.mark.parametrize("centres", [(8, 8), (0, 0)], ids=["stated", "unstated"])
def test_a_separate_reference_numbered_from_0(wide, converted, check, centres):
    reference = lines_of(0.3 * wide[:1, :, 14:46, 12:28, 8:24], flags=("PARALLEL_CALIBRATION",), centres=centres)
    check(converted(reference + lines_of(wide, Y % 2 == 0)), 0.05)


def test_the_last_measurement_with_the_noise_of_the_first(wide, converted, check):
    adjustment = [Line(noise((8, 256), 0.002, seed), flags=("NOISE_MEASUREMENT",)) for seed in range(30)]
    converted(adjustment + lines_of(wide[:1], CENTRE), group="dataset_1")
    path = converted(lines_of(wide), group="dataset_2")
    check(path)
    assert read_kspace(path).noise_sd == 1


def test_a_centre_line_of_0_is_unset(wide, twix, check):
    check(twix(lines_of(wide, centres=(0, 0))))


def test_a_wrong_centre_is_found_from_the_signal(kspace, write):
    lines = lines_of(kspace[..., 10:, :])
    right = read_kspace(write(lines, centres=(10, 16)))
    assert np.array_equal(read_kspace(write(lines, centres=(20, 16))).masks, right.masks)


@pytest.mark.parametrize(
    "header",
    [{"oversampling": 1}, {"oversampling": 2}, {"oversampling": 1, "protocol": {"sKSpace.lBaseResolution": 64}}],
    ids=["stated", "wrongly stated", "with a placeholder matrix"],
)
def test_a_readout_without_oversampling(kspace, twix, signal, header):
    scan = read_kspace(twix(lines_of(kspace), **header))
    assert scan.geometry.shape[0] == 30
    width = np.linalg.norm(scan.geometry.affine[:3, 0]) * 30
    assert width == pytest.approx(176)
    assert np.array_equal(abs(scan.samples[0]).max((1, 2)) > 0.03, abs(signal[0]).any((1, 2)))


def test_placeholder_echo_times(wide, twix):
    path = twix(lines_of(wide), (0.010, 0.011, 0.012, 0.013), protocol={"lContrasts": 1})
    with pytest.raises(InputError, match="--echo-times"):
        read_kspace(path)
    path.with_suffix(".json").write_text(json.dumps({"EchoTime": TIMES}))
    assert read_kspace(path).echo_times == TIMES


def test_epi_is_refused(wide, twix, converted):
    def zigzag(flag):
        return [replace(line, flags=(flag,)) if line.y % 2 else line for line in lines_of(wide[:1])]

    for path in (twix(zigzag("REFLECT")), converted(zigzag("REVERSE"))):
        with pytest.raises(InputError, match=f"{path.name}: is an EPI scan"):
            read_kspace(path)


def test_lines_without_labels_are_refused(wide, twix):
    lines = [Line(line.data, y=count, centres=(0, 0)) for count, line in enumerate(lines_of(wide, Z == 16))]
    with pytest.raises(InputError, match="no labels"):
        read_kspace(twix(lines))


@pytest.mark.parametrize(("kept", "cause"), [(Y % 2 == 0, "one coil cannot unfold"), (Y < 17, "short of the centre")])
def test_one_coil_with_lines_missing_is_refused(kspace, write, kept, cause):
    with pytest.raises(InputError, match=cause):
        read_kspace(write(lines_of(kspace[:, :1], kept)))
