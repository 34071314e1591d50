"""Faults from which the truth cannot be recovered are named in the log, the sidecar and the report."""

import numpy as np
import pytest
from scipy import fft

from nipype_r2qsm._quality import signal_warnings

from builders.scans import TIMES, Scan, slope


def assert_warns_once(study, text):
    (warning,) = study.warnings()
    assert text in warning
    assert text in study.err
    assert text in (study.output / "sub-01.html").read_text("utf-8")


def test_a_clipped_magnitude(study, scan, head):
    ceiling = np.float32(0.75)
    scan.magnitude = np.minimum(scan.magnitude, ceiling)
    scan.write(study.input)
    mask = study.maps("--skip-qsm")["desc-brain_mask"] > 0
    assert_warns_once(study, f"clipped: {(scan.magnitude == ceiling).any(0)[mask].sum()} voxels")


def test_echoes_each_scaled_to_their_maximum(study, scan):
    scan.magnitude /= scan.magnitude.max((1, 2, 3), keepdims=True)
    scan.write(study.input)
    study.maps("--skip-qsm")
    assert_warns_once(study, "share one maximum")


@pytest.mark.parametrize(
    ("gains", "text"),
    [(np.exp(19 * np.array(TIMES)), "hardly decays"), ((1, 0.85, 1, 1), "deviate from one exponential")],
)
def test_echoes_on_other_scales(scan, head, gains, text):
    (warning,) = signal_warnings(scan.magnitude * np.reshape(gains, (4, 1, 1, 1)), TIMES, head.mask, is_brain=True)
    assert text in warning


def test_fat(study, head):
    times = 0.00123 * np.arange(1, 7)
    scan = Scan.of(head, tuple(times))
    share = 0.3 * (head.labels > 3)
    signal = scan.signal * (1 - share + share * np.exp(-2j * np.pi * 420 * times)[:, None, None, None])
    scan.write(study.input, parts={"mag": abs(signal), "phase": np.angle(signal)})
    study.maps("--mask", "threshold")
    assert_warns_once(study, "fat and water")


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
def test_a_clean_scan_has_no_warning(head, noise):
    assert signal_warnings(Scan.of(head, noise=noise).magnitude, TIMES, head.mask, is_brain=True) == []


def test_interpolated_phase_keeps_its_turn(study, scan, head):
    shift = np.exp(-2j * np.pi * 0.1 * fft.fftfreq(scan.phase.shape[2]))[:, None]
    scan.phase = fft.ifft(fft.fft(scan.phase, axis=2) * shift, axis=2).real
    assert abs(scan.phase).max() > 3.5
    scan.write(study.input)

    assert slope(study.maps(), head) == pytest.approx(1, abs=0.2)
    assert_warns_once(study, "interpolated across its wraps")
