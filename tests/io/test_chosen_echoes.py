"""``--echoes`` leaves a bad echo out of every form of input."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from nipype_r2qsm.io import ImageFile, Images, Overrides, open_raw, read_coil_images, read_echoes, save, write_ismrmrd
from nipype_r2qsm.simulate import coil_maps, to_kspace

from builders import raws
from builders.scans import TIMES, error

KEPT = [0, 2, 3]
WITHOUT_SECOND = Overrides(echoes=(4, 1, 3))


def test_a_spoilt_echo_is_left_out_of_the_maps(study, scan, head):
    spoilt = replace(scan, magnitude=scan.magnitude * np.reshape([1, 0.2, 1, 1], (4, 1, 1, 1)))
    paths = spoilt.write(study.input)
    paths[5].unlink()  # nor does it need its phase
    maps = study.maps("--echoes", 1, 3, 4)

    assert error(maps["R2starmap"], head.r2star, head.mask) < 0.06
    assert "--echoes left out echo 2 (12 ms)." in study.sidecar()["Decisions"]
    assert "echo times of 5, 19, 26 ms" in (study.output / "sub-01.html").read_text("utf-8")


@pytest.mark.parametrize("numbers, words", [((1, 5), ("sub-01_echo-1", "echo 5")), ((2, 2), ("once",))])
def test_echoes_that_the_scan_lacks_are_refused(study, scan, numbers, words):
    scan.write(study.input)
    study.refuses("--echoes", *words, options=("--echoes", *numbers))


def test_echoes_count_by_time_and_not_by_place_in_a_file(tmp_path, scan, head):
    order = [2, 0, 3, 1]
    path = save(tmp_path / "mag.nii", scan.magnitude[order], head.affine)
    file = ImageFile(path, {"EchoTime": [TIMES[echo] for echo in order]}, "mag")
    echoes = read_echoes(Images([file], WITHOUT_SECOND))
    assert echoes.acquisition.echo_times == tuple(TIMES[echo] for echo in KEPT)
    np.testing.assert_allclose(echoes.grid.to_file(echoes.magnitude), scan.magnitude[KEPT], rtol=1e-6)


def test_echoes_of_coil_images(tmp_path, scan, head):
    by_coil = abs(scan.magnitude[None] * coil_maps(head.mask.shape, 4)[:, None]).astype("f4")
    nib.save(nib.Nifti1Image(by_coil.transpose(2, 3, 4, 1, 0), head.affine), tmp_path / "mag.nii")
    file = ImageFile(tmp_path / "mag.nii", {"EchoTime": list(TIMES)}, "mag")
    echoes = read_coil_images(Images([file], WITHOUT_SECOND), tmp_path).echoes
    np.testing.assert_allclose(echoes.grid.to_file(echoes.magnitude), scan.magnitude[KEPT], rtol=1e-4)


def test_raw_echoes_keep_their_numbers(study, head):
    signal = head.echoes()
    study.input = study.folder / "scan.h5"
    write_ismrmrd(study.input, to_kspace(signal, TIMES, head.affine, coils=4, noise=0.002))
    maps = study.maps("--echoes", 1, 3, 4, "--skip-qsm")

    assert "echo-2_part-mag_MEGRE" not in maps
    assert error(maps["echo-3_part-mag_MEGRE"], abs(signal[2]), head.mask) < 0.01
    assert error(maps["R2starmap"], head.r2star, head.mask) < 0.02


def test_the_calibration_lines_of_a_dropped_echo_still_serve(tmp_path, head):
    kspace = raws.transform(raws.coil_images(head.echoes()))
    plane = kspace.shape[3:]
    regular = np.indices(plane)[0] % 2 == 0
    centre = np.zeros(plane, bool)
    centre[14:26, 10:22] = True
    reference = raws.lines_of(kspace[:1], centre & ~regular, flags=("PARALLEL_CALIBRATION",))
    reference += raws.lines_of(kspace[:1], centre & regular, flags=("PARALLEL_CALIBRATION_AND_IMAGING",))
    imaging = raws.lines_of(kspace, np.stack([regular & ~centre, regular, regular, regular]))
    path = raws.write_ismrmrd(tmp_path / "scan.h5", reference + imaging, head.affine, head.mask.shape, TIMES)

    read = open_raw(path, Overrides(echoes=(2, 3, 4))).kspace()
    assert read.echo_times == TIMES[1:]
    assert read.centre().shape[3:] == (12, 12)
