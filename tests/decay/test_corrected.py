"""R2* in steep fields and near the noise floor, and its standard deviation."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import resample

from nipype_r2qsm._quality import Setting, signal_measures
from nipype_r2qsm.decay import Decay, acquired_fractions, correct_steep_fields, fit_corrected, fit_decay, max_rate
from nipype_r2qsm.decay._dephasing import shift_rate
from nipype_r2qsm.simulate import phantom

from builders.scans import TIMES, Scan, assert_valid_bids

SIX = (0.004, 0.009, 0.014, 0.019, 0.024, 0.029)


@pytest.fixture(scope="module")
def lifelike():
    return phantom((44, 52, 44), texture=True, dephasing=True)


def test_steep_fields_do_not_inflate_r2star(study, lifelike):
    steepness = np.linalg.norm(np.gradient(lifelike.total_field), axis=0)
    core = ndimage.binary_erosion(lifelike.mask)
    steep = core & (steepness > np.quantile(steepness[core], 0.97))
    Scan.of(lifelike, SIX).write(study.input)

    def bias(*options):
        return study.maps("--skip-qsm", *options)["R2starmap"][steep].mean() / lifelike.r2star[steep].mean() - 1

    assert abs(bias()) < 0.1
    assert study.sidecar("R2starmap")["Parameters"]["Corrections"] == ["steep fields", "the noise floor"]
    assert bias("--skip-r2star-correction") > 0.25
    assert study.sidecar("R2starmap")["Parameters"]["Corrections"] == []


def test_the_noise_floor_does_not_lower_r2star():
    times = 0.005 * np.arange(1, 9)
    noise = np.random.default_rng(0).normal(0, 0.04, (2, 8, 20, 20, 20))
    magnitudes = np.hypot(np.exp(-90 * times)[:, None, None, None] + noise[0], noise[1]).astype("f4")
    assert fit_decay(magnitudes, times).r2star.mean() < 86
    assert fit_corrected(magnitudes, times).decay.r2star.mean() == pytest.approx(90, abs=2)


def test_echoes_that_lose_nothing_are_all_used(head):
    echoes = head.echoes(noise=0.002)
    corrected = fit_corrected(abs(echoes), TIMES, np.angle(echoes)).decay
    assert abs(corrected.r2star - fit_decay(abs(echoes), TIMES).r2star)[head.mask].mean() < 0.02


@pytest.mark.parametrize("noise", [0.03, 0.1])
@pytest.mark.parametrize("times", [TIMES, TIMES[::3]], ids=["four echoes", "two"])
def test_two_sds_hold_about_95_percent(lifelike, noise, times):
    echoes = lifelike.echoes(times, noise=noise)
    fit = fit_corrected(abs(echoes), times, np.angle(echoes), with_sd=True)
    within = abs(fit.decay.r2star - lifelike.r2star) <= 2 * fit.sd
    assert 0.9 < within[ndimage.binary_erosion(lifelike.mask)].mean() < 0.985


def test_uncertainty_is_written_and_shown_only_when_asked_for(study, scan, clean):
    scan.write(study.input)
    maps = study.maps("--uncertainty")
    assert set(maps) - set(clean) == {"desc-sd_R2starmap"}
    assert np.array_equal(maps["R2starmap"], clean["R2starmap"])
    assert "standard deviation" in (study.output / "sub-01.html").read_text("utf-8")
    assert_valid_bids(study.output)


@pytest.mark.parametrize("axis, factor", [(0, 2), (2, 1.5)])
def test_zero_filling_does_not_hide_steep_fields(lifelike, axis, factor):
    native = lifelike.echoes(SIX, noise=0.01)
    length = round(factor * native.shape[axis + 1])
    filled = resample(native, length, axis=axis + 1)
    assert acquired_fractions(abs(native[-1]), np.angle(native[-1])).tolist() == [1, 1, 1]
    assert acquired_fractions(abs(filled[-1]), np.angle(filled[-1]))[axis] == pytest.approx(1 / factor, abs=0.04)

    steepness = abs(np.gradient(lifelike.total_field, axis=axis))
    core = ndimage.binary_erosion(lifelike.mask)
    steep = core & (steepness > np.quantile(steepness[core], 0.97))
    rates = fit_corrected(abs(filled), SIX, np.angle(filled)).decay.r2star
    on_native_grid = rates.take(np.round(factor * np.arange(core.shape[axis])).astype(int), axis, mode="clip")
    assert on_native_grid[steep].mean() == pytest.approx(lifelike.r2star[steep].mean(), rel=0.12)


def test_a_dark_bleed_is_marked_as_a_lower_bound():
    x, y, z = np.indices((40, 40, 40)) - 20
    tissue = x**2 + y**2 + z**2 < 18**2
    bleed = (x - 4) ** 2 + y**2 + z**2 < 25
    times = (0.007, 0.016, 0.025, 0.034)
    noise = np.random.default_rng(0).normal(0, 0.022, (2, 4, *x.shape))
    magnitudes = np.hypot(tissue * np.exp(np.multiply.outer(times, -20 - 300 * bleed)) + noise[0], noise[1])

    fit = fit_corrected(magnitudes.astype("f4"), times, with_sd=True)
    assert fit.decay.r2star[bleed].mean() == pytest.approx(320, rel=0.25)
    assert (abs(fit.decay.r2star - 320) < 2 * fit.sd)[bleed].mean() > 0.95
    assert fit.sd.min() > 0 and (fit.sd[0, 0] == np.float32(max_rate(times))).all()
    (warning,) = Setting().warnings(signal_measures(magnitudes, times, tissue, np.eye(4), Setting()))
    assert "lower bound" in warning


def test_a_reconstruction_s_excess_in_steep_fields_goes_and_a_lesion_stays():
    x, y, z = np.indices((30, 30, 48))
    hertz_a_voxel = 0.3 * z
    lesion = (abs(x - 15) < 3) & (abs(y - 15) < 3) & (abs(z - 40) < 3)
    true = (20 + 30 * lesion).astype("f4")
    own = Decay(np.ones_like(true), true + 1.5 * np.maximum(hertz_a_voxel - 3, 0).astype("f4"))
    echoes = np.exp(np.multiply.outer(TIMES, 2j * np.pi * 0.15 * z**2 - own.r2star))

    decay = correct_steep_fields(own, abs(echoes), np.angle(echoes), TIMES, mask=x >= 0)
    assert abs(decay.r2star - true)[..., :42].max() < 2.5 < 12 < (own.r2star - true)[..., 41].min()
    first_echo = decay.s0 * np.exp(-TIMES[0] * decay.r2star)
    np.testing.assert_allclose(first_echo, abs(echoes[0]), rtol=1e-4)


def test_a_vein_s_own_steep_field_is_no_reason_to_lower_its_r2star():
    x, y, z = np.indices((48, 48, 30))
    near_vein = np.exp(-((x - 24) ** 2 + (y - 24) ** 2) / 8)
    own = Decay(np.ones(x.shape, "f4"), (20 + 80 * near_vein).astype("f4"))
    echoes = np.exp(np.multiply.outer(TIMES, 2j * np.pi * 25 * near_vein - own.r2star))
    assert correct_steep_fields(own, abs(echoes), np.angle(echoes), TIMES, mask=z >= 0) is own


@pytest.mark.parametrize("hz_per_voxel", [(0, 0, 0), (3, -20, 9), (-90, 10, 60), (5, 40, -45)])
@pytest.mark.parametrize("acquired", [(1, 1, 1), (1, 0.5, 1), (0.8, 1, 0.5)])
def test_an_echo_nears_the_edge_of_kspace_along_the_steepest_axis(hz_per_voxel, acquired):
    times = np.array([0.004, 0.009])
    field = np.tensordot(hz_per_voxel, np.indices((20, 9, 12)), 1)
    phases = np.angle(np.exp(2j * np.pi * np.multiply.outer(times, field))).astype("f4")

    rates = shift_rate(np.ones_like(phases), phases, times, np.array(acquired))
    # The edge is at half a cycle a voxel.
    np.testing.assert_allclose(rates, np.max(2 * np.abs(hz_per_voxel) / acquired), rtol=1e-3)
