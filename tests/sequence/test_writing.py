"""The written sequence, as pypulseq reads it, and the maps that come back from it."""

import re
from functools import cache

import nibabel as nib
import numpy as np
import pypulseq as pp
import pytest

from nipype_r2qsm import InputError
from nipype_r2qsm.recon import sampling_pattern
from nipype_r2qsm.sequence import Protocol, design_shot
from nipype_r2qsm.simulate import coil_maps

from builders.raws import write_ismrmrd
from builders.scans import slope, table
from builders.sequences import measure, trajectory

PAPER = {"fov": (220, 220, 143), "matrix": (320, 320, 208), "echo_times": (0.00732, 0.016, 0.02468, 0.03336)}
SMALL = ("--fov", 200, 180, 120, "--matrix", 30, 25, 20, "--rate", 0.3, "--centre", 6)


@pytest.mark.parametrize(("per_echo", "oversampling"), [(False, 1), (True, 2)])
def test_pypulseq_finds_the_pattern_times_labels_and_limits(study, per_echo, oversampling):
    path = study.folder / "scan.seq"
    options = ["--echo-times", 3.13, 7.5, 14, "--tr", 50, "--max-gradient", 15, "--max-slew", 60, "--flip-angle", 40]
    options += ["--readout-oversampling", oversampling, *(["--per-echo"] if per_echo else [])]
    assert study.tool("sequence", path, *SMALL, *options) == 0, study.err
    assert (study.folder / "scan.png").read_bytes().startswith(b"\x89PNG")

    sequence = pp.Sequence(pp.Opts(rf_dead_time=1e-4, rf_ringdown_time=6e-5, adc_dead_time=4e-5))
    sequence.read(str(path))
    assert sequence.check_timing()[0]
    assert f"({sequence.duration()[0]:.0f} s)" in study.out
    for times, values in sequence.waveforms():
        assert abs(values).max() <= 15e-3 * 42.58e6
        assert abs(np.diff(values) / np.diff(times)).max() <= 60 * 42.58e6

    places, times = trajectory(path)
    labels = sequence.evaluate_labels(evolution="adc")
    imaging = (labels["NOISE"] == 0) & (labels["NAV"] == 0)
    assert times[labels["NOISE"] > 0].min() > 0.5
    steps = places[imaging] * np.array([0.2 * oversampling, 0.18, 0.12])[:, None]
    samples = steps.shape[2]
    assert abs(steps[:, 0] - (np.arange(samples) - samples // 2)).max() < 0.01
    assert abs(steps[:, 1] + 12 - labels["LIN"][imaging, None]).max() < 0.01
    assert abs(steps[:, 2] + 10 - labels["PAR"][imaging, None]).max() < 0.01
    np.testing.assert_allclose(times[imaging, samples // 2], np.tile([3.13e-3, 7.5e-3, 14e-3], 150), atol=1.1e-5)

    counts = np.zeros((3, 25, 20), int)
    np.add.at(counts, tuple(labels[name][imaging] for name in ("ECO", "LIN", "PAR")), 1)
    pattern = sampling_pattern((25, 20), 0.3, centre=6, echoes=3 if per_echo else None)
    np.testing.assert_array_equal(counts, np.broadcast_to(pattern, counts.shape))

    pulse_times, (_, phases), *_ = sequence.rf_times()
    np.testing.assert_allclose(np.diff(pulse_times[8:]), 0.05)
    np.testing.assert_allclose(np.exp(1j * np.diff(phases, 2)), np.exp(1j * np.radians(117)), atol=1e-3)
    rf = next(block.rf for block in map(sequence.get_block, sequence.block_events) if block.rf)
    assert 360 * abs(rf.signal.sum()) * 2e-6 == pytest.approx(40, rel=0.01)


@pytest.mark.parametrize("echoes", [None, 4])
def test_the_papers_protocol_fits_with_small_steps(echoes):
    patterns = np.broadcast_to(sampling_pattern((320, 208), 0.1, echoes=echoes), (4, 320, 208))
    shot = design_shot(Protocol(**PAPER, repetition_time=0.038), patterns)
    assert len(shot.lines) * shot.repetition_time / 60 == pytest.approx(4.2, abs=0.02)
    assert shot.bandwidth == pytest.approx(260, abs=1)
    assert np.linalg.norm(np.diff(shot.lines[:, 0], axis=0), axis=1).mean() < 4
    assert np.linalg.norm(np.diff(shot.lines, axis=1), axis=2).mean() < 12


def test_a_refusal_names_times_that_can_be_played(study):
    path = study.folder / "scan.seq"
    assert study.tool("sequence", path, *SMALL, "--echo-times", 1, 2) == 2
    shortest = re.search(r"scan.seq.*shortest are (.*) ms", study.err)[1].split()

    assert study.tool("sequence", path, *SMALL, "--echo-times", *shortest, "--tr", 3) == 2
    repetition_time = float(re.search(r"shortest is (.*) ms", study.err)[1])
    assert not list(study.folder.iterdir())

    def design(times, repetition):
        protocol = Protocol(fov=(200, 180, 120), matrix=(30, 25, 20), echo_times=times, repetition_time=repetition)
        return design_shot(protocol, np.stack(2 * [sampling_pattern((25, 20), 0.3, centre=6)]))

    times = tuple(float(time) / 1000 for time in shortest)
    assert design(times, repetition_time / 1000).echo_times == pytest.approx(times, abs=1e-5)
    with pytest.raises(InputError, match="TR"):
        design(times, repetition_time / 1000 - 4e-5)
    with pytest.raises(InputError, match="echo times"):
        design((times[0] - 4e-5, times[1]), None)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--echo-times", 0.005, 0.01], "in ms"),
        (["--echo-times", 9, 5], "must rise"),
        (["--echo-times", 5, "--bandwidth", 9000], "highest"),
        (["--echo-times", 5, "--fov", 0.2, 0.2, 0.1], "in mm"),
        (["--echo-times", 5, "--flip-angle", 120], "flip angle"),
        (["--echo-times", 5, "--max-slew", 0.0001], "cannot be played"),
        (["--echo-times", 5, "--rate", 0.0005, "--centre", 0], "gives 0 lines"),
        (["--echo-times", 5, "--matrix", 8, 4000, 4000], "change the rate or the matrix"),
    ],
)
def test_wrong_protocols_are_refused(study, options, words):
    assert study.tool("sequence", study.folder / "scan.seq", *SMALL, *options) == 2
    assert words in study.err


def test_round_trip_to_maps(study, head):
    shape = head.s0.shape
    voxel = nib.affines.voxel_sizes(head.affine)
    path = study.folder / "played.seq"
    protocol = ["--fov", *voxel * shape, "--matrix", *shape, "--echo-times", 5, 12, 19, 26, "--rate", 0.5]
    assert study.tool("sequence", path, *protocol, "--centre", 16, "--per-echo") == 0

    coils = coil_maps(shape, 8)
    x = np.arange(shape[0])[:, None, None]
    added_rate = 8.0 * (x < shape[0] // 2)  # on the left alone

    @cache
    def signal(time):
        return (coils * head.echoes([time])[0] * np.exp(-time * added_rate)).astype("c8")

    lines = measure(path, lambda time, _: signal(time), voxel)
    # The header's matrix and times are placeholders.
    study.input = write_ismrmrd(study.folder / "raw.h5", lines, head.affine, shape, [0.001], encoded=(64, 64, 1))
    study.refuses("raw.h5", "--sequence")
    maps = study.maps("--sequence", path, "--recon", "joint")

    image = nib.load(next(study.output.glob("sub-01/anat/*R2starmap.nii.gz")))
    np.testing.assert_allclose(image.affine, head.affine, atol=0.01)
    white = head.labels == 1
    assert np.median(abs(maps["R2starmap"] - head.r2star - added_rate)[white]) < 1
    assert 0.8 < slope(maps, head) < 1.2
    assert not study.warnings()
    shots = table(next(study.output.glob("sub-01/anat/*_desc-motion_timeseries.tsv")))
    assert len(shots) == shape[1] * shape[2] // 2
