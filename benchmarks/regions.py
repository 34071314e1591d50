"""Overlap, time and memory of --atlas aal, on one real person's anatomy in several poses.

python benchmarks/regions.py [FOLDER]    # with ch2bet.nii.gz and aal.nii.gz, as in Debian's mricron-data
"""

import argparse
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from _measure import R2QSM, Row, measure, print_table, read, write_images
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nipype_r2qsm.qsm import dipole_field
from nipype_r2qsm.simulate import ECHO_TIMES

SHAPE = np.array([144, 176, 128])
VOXEL = 1.3
# Caudate, putamen, pallidum and thalamus, left and right: their numbers in the two editions of AAL, and χ in ppm.
TRUE_LABELS = range(71, 79)
FOUND_LABELS = (7001, 7002, 7011, 7012, 7021, 7022, 7101, 7102)
NUCLEI_CHI = np.repeat([0.05, 0.06, 0.15, 0.02], 2)
# The T1 image's CSF, grey matter and white matter.
TISSUE_LEVELS = (40, 85, 112)


def write_scan(folder: Path, dataset: Path, tilt: float, shift: float) -> np.ndarray:
    """Write Colin27 (Holmes et al. 1998), shrunk and warped, as a gradient echo. Return its true regions."""
    places = (np.moveaxis(np.indices(SHAPE), 0, -1) - SHAPE / 2) * VOXEL
    in_template = places * (1.12, 1.05, 1.08) + (0, -18, 5) + 2 * np.sin(places[..., [1, 2, 0]] / 15)

    def sample(name: str, order: int) -> np.ndarray:
        image = nib.load(folder / f"{name}.nii.gz")
        voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), in_template)
        return ndimage.map_coordinates(image.get_fdata(dtype="f4"), np.moveaxis(voxels, -1, 0), order=order)

    t1 = sample("ch2bet", order=1)
    labels = sample("aal", order=0)
    brain = ndimage.binary_fill_holes(t1 > 20)
    iron = sum(ppm * (labels == label) for label, ppm in zip(TRUE_LABELS, NUCLEI_CHI, strict=True))
    chi = (iron + np.interp(t1, TISSUE_LEVELS, [0, 0.015, -0.03])) * brain
    r2star = np.interp(t1, TISSUE_LEVELS, [4, 17, 22]) + 130 * iron
    s0 = np.interp(t1, TISSUE_LEVELS, [0.5, 0.8, 0.95]) * brain

    turn = nib.affines.from_matvec(Rotation.from_euler("x", tilt, degrees=True).as_matrix(), [shift / np.sqrt(3)] * 3)
    affine = turn @ nib.affines.from_matvec(VOXEL * np.eye(3), -SHAPE / 2 * VOXEL)
    hertz = 127.7 * dipole_field(chi, affine) + places @ [0.4, 0.3, 0.5]

    rng = np.random.default_rng(0)
    clean = (s0 * np.exp((2j * np.pi * hertz - r2star) * time) for time in ECHO_TIMES)
    echoes = (echo + rng.normal(0, 0.02, (*SHAPE, 2)) @ [1, 1j] for echo in clean)
    write_images(dataset, echoes, ECHO_TIMES, affine, megahertz=127.7)
    return labels


def run(folder: Path, work: Path, tilt: float, shift: float) -> Row:
    true = write_scan(folder, work / "scan", tilt, shift)
    done = measure([R2QSM, work / "scan", work / "maps", "--atlas", "aal"])
    found = read(work / "maps", "seg-aal_dseg")

    overlaps = []
    for true_label, found_label in zip(TRUE_LABELS, FOUND_LABELS, strict=True):
        one = true == true_label
        other = found == found_label
        overlaps.append(2 * np.sum(one & other) / (one.sum() + other.sum()))
    return {
        "tilt, °": tilt,
        "shift, mm": shift,
        "mean Dice": np.mean(overlaps),
        "registration, s": done.stages["registration"] + done.stages["atlas"],
        "whole command, s": done.seconds,
        "peak, GB": done.peak_gb,
    }


def main(folder: Path) -> None:
    rows = []
    for tilt, shift in ((0, 0), (25, 0), (0, 30)):
        with tempfile.TemporaryDirectory() as work:
            rows.append(run(folder, Path(work), tilt, shift))
    print_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("/usr/share/mricron/templates"))
    main(parser.parse_args().folder)
