"""χ on tissue with texture, at the brain's rim, and in the tubes that sites calibrate on."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from nipype_r2qsm import qsm

from builders.scans import TIMES, Scan, error

FREQUENCY = 127.7e6


@pytest.mark.parametrize("method, limit", [(qsm.tv, 0.6), (qsm.medi, 0.63), (qsm.tkd, 0.82)])
@pytest.mark.slow
def test_a_living_brain(real, method, limit):
    names = ("phs_tissue", "msk", "chi_cosmos", "magn")
    field, mask, cosmos, magnitude = (nib.load(real / f"cosmos/{name}.nii.gz") for name in names)
    inside = mask.get_fdata() > 0
    guides = {} if method is qsm.tkd else {"magnitude": magnitude.get_fdata(dtype="f4")}
    chi = method(field.get_fdata(dtype="f4") * 127.7, inside, mask.affine, FREQUENCY, **guides).chi
    assert error(qsm.reference(chi, inside), qsm.reference(cosmos.get_fdata(), inside), inside) < limit


def ball_of_texture(seed):
    """Return a mask, and a texture in it with an SD of 1."""
    x, y, z = np.indices((56, 56, 56)) - 28
    mask = x**2 + y**2 + z**2 < 25**2
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(mask.shape, "f4"), 1.2)
    return mask, mask * texture / texture.std()


@pytest.mark.parametrize("method", [qsm.tv, qsm.medi])
def test_a_field_that_no_chi_makes_is_measured_and_not_amplified(method):
    mask, chi = ball_of_texture(0)
    _, exchange = ball_of_texture(1)
    affine = np.diag([2.0, 2, 2, 1])
    field = 127.7 * qsm.dipole_field(0.02 * chi, affine)
    assert method(field, mask, affine, FREQUENCY).parameters["ConeError"] < 0.01

    result = method(field + 127.7 * 0.004 * exchange, mask, affine, FREQUENCY)
    assert result.parameters["ConeError"] == pytest.approx((0.004 / 0.02) ** 2, rel=0.4)
    assert error(qsm.reference(result.chi, mask), 0.02 * chi, mask) < 0.8


def test_tkd_does_not_amplify_a_wave_on_the_cone():
    x, y, z = np.indices((48, 48, 48)) - 24
    bump = np.exp(-(x**2 + y**2 + z**2) / 150)
    wave = 127.7 * bump * np.cos(0.9 * (x + y + z))
    chi = qsm.tkd(wave, bump > 0, np.diag([3.0, 3, 3, 1]), FREQUENCY).chi
    assert np.linalg.norm(chi) < 2.5 * np.linalg.norm(wave / 127.7)  # a jump between ±1/threshold gives 7


@pytest.mark.parametrize("method", [qsm.tv, qsm.medi])
def test_a_deep_dark_bleed_keeps_its_value(method):
    x, y, z = np.indices((48, 48, 44)) - 23
    mask = x**2 + y**2 + z**2 < 20**2
    bleed = (x - 4) ** 2 + y**2 + z**2 < 16
    affine = np.diag([3.0, 3, 3, 1])
    rng = np.random.default_rng(0)
    magnitude = 1 - 0.8 * bleed + rng.normal(0, 0.02, mask.shape)
    sd = 0.25 / (1 - 0.85 * bleed)
    field = 127.7 * qsm.dipole_field(1.0 * bleed, affine) + sd * rng.normal(size=mask.shape)
    chi = method(field, mask, affine, FREQUENCY, magnitude, sd).chi
    assert chi[bleed].mean() - np.median(chi[mask]) == pytest.approx(1, rel=0.05)


def test_faint_texture_is_kept():
    rng = np.random.default_rng(0)
    x, y, z = np.indices((56, 56, 56)) - 28
    mask = x**2 + y**2 + z**2 < 25**2
    texture = ndimage.gaussian_filter(rng.standard_normal(mask.shape, "f4"), 1.2)
    texture *= 0.01 * mask / texture.std()
    affine = np.diag([2.5, 2.5, 2.5, 1])
    field = 127.7 * (qsm.dipole_field(texture, affine) + rng.normal(0, 0.002, mask.shape))

    chi = qsm.tv(field, mask, affine, FREQUENCY).chi
    deep = ndimage.binary_erosion(mask, iterations=3)
    assert np.polyfit(texture[deep], chi[deep], 1)[0] > 0.5
    assert np.corrcoef(texture[deep], chi[deep])[0, 1] > 0.75  # total variation alone gives 0.69, and TKD 0.62


@pytest.mark.parametrize("tilt", [0, 90])
def test_tubes_in_a_gel_keep_their_values(study, tilt):
    x, y, z = np.indices((64, 64, 48)) - np.reshape([32, 32, 24], (3, 1, 1, 1))
    gel = (np.hypot(x, y) < 29) & (abs(z) < 21)
    places = {0.05: (14, 0), 0.1: (0, 14), 0.2: (-14, 0), 0.4: (0, -14)}
    tubes = {value: (np.hypot(x - a, y - b) < 5) & (abs(z) < 13) for value, (a, b) in places.items()}
    chi = sum(value * tube for value, tube in tubes.items()).astype("f4")
    affine = np.diag([2.0, 2, 2, 1])[[2, 0, 1, 3] if tilt else [0, 1, 2, 3]]

    rate = 2j * np.pi * (127.7 * qsm.dipole_field(chi, affine) + 0.5 * x) - 10 - 60 * chi
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 4, *gel.shape))
    signal = gel * np.exp(rate * np.reshape(TIMES, (4, 1, 1, 1))) + noise[0] + 1j * noise[1]
    Scan(abs(signal), np.angle(signal), affine).write(study.input)
    assert study.run("--mask", "threshold") == 0

    got = nib.load(study.output / "sub-01/anat/sub-01_Chimap.nii.gz").get_fdata()
    zero = got[(got != 0) & (chi == 0)].mean()
    for value, tube in tubes.items():
        assert got[ndimage.binary_erosion(tube)].mean() - zero == pytest.approx(value, rel=0.05)


def test_a_rough_rim_is_cut_and_the_rest_is_kept(head):
    rim = head.mask & ~ndimage.binary_erosion(head.mask)
    bad = rim & (np.indices(rim.shape)[2] > 24)
    field = 127.7 * head.local_field + bad * np.random.default_rng(0).normal(0, 60, rim.shape)
    kept = qsm.reliable_mask(head.mask.astype("f4"), head.affine, field)
    assert kept[bad].mean() < 0.2
    assert kept[head.mask & ~rim].all()
    assert kept[rim & ~bad].mean() > 0.85


def test_a_denoised_field_is_as_uncertain_as_its_samples(head):
    def sd(noise, **stated):
        echoes = head.echoes(noise=noise)
        fit = qsm.fit_field(abs(echoes), np.angle(echoes), TIMES, head.mask, head.affine, **stated)
        return np.median(fit.sd[head.mask])

    assert sd(0.001, noise_sd=0.05) == pytest.approx(sd(0.05), rel=0.2)
