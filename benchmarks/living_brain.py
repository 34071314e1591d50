"""χ of a living brain by each inversion against COSMOS, from the 2016 QSM reconstruction challenge.

    python benchmarks/living_brain.py FOLDER    # with phs_tissue, magn, msk and chi_cosmos, each as .nii.gz

The challenge gives the local field and the magnitude of one echo. They are written as a scan, and run through r2qsm.
"""

import argparse
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from _measure import R2QSM, Row, measure, print_table, read, write_images
from scipy import ndimage

from nipype_r2qsm import qsm
from nipype_r2qsm.metrics import nrmse

MEGAHERTZ = 123.2
ECHO_TIME = 0.025
CHAINS = {
    "the default, tv": [],
    "--inversion medi": ["--inversion", "medi"],
    "--inversion tkd": ["--inversion", "tkd"],
    "--preset paper": ["--preset", "paper"],
}


def compare(chi: np.ndarray, cosmos: np.ndarray, mask: np.ndarray) -> Row:
    """The nuclei are the deep bodies above 0.05 ppm. Texture is what a blur of 4 voxels takes, away from sources."""
    depth = ndimage.distance_transform_edt(mask)
    nuclei = (depth > 10) & ndimage.binary_opening(ndimage.gaussian_filter(cosmos, 1) > 0.05, iterations=2)
    quiet = (depth > 3) & ~ndimage.binary_dilation(abs(cosmos) > 0.06, iterations=2)

    def texture(volume: np.ndarray) -> np.ndarray:
        return (volume - ndimage.gaussian_filter(volume, 4))[quiet]

    true_texture = texture(cosmos)
    return {
        "χ NRMSE": nrmse(chi, cosmos, mask),
        "nuclei kept": chi[nuclei].mean() / cosmos[nuclei].mean(),
        "texture kept": texture(chi) @ true_texture / (true_texture @ true_texture),
    }


def main(folder: Path) -> None:
    outline = folder / "msk.nii.gz"
    ppm, magnitude, cosmos = (
        nib.load(folder / f"{name}.nii.gz").get_fdata(dtype="f4") for name in ("phs_tissue", "magn", "chi_cosmos")
    )
    echo = magnitude * np.exp(2j * np.pi * ECHO_TIME * MEGAHERTZ * ppm)

    rows = []
    with tempfile.TemporaryDirectory() as work:
        scan = write_images(Path(work, "scan"), [echo], [ECHO_TIME], nib.load(outline).affine, MEGAHERTZ)
        maps = Path(work, "maps")
        for chain, options in CHAINS.items():
            measure([R2QSM, scan, maps, "--mask", outline, "--phase-range", -np.pi, np.pi, *options])
            valid = read(maps, "desc-qsm_mask") > 0
            figures = compare(read(maps, "Chimap"), qsm.reference(cosmos, valid), valid)
            rows.append({"chain": chain} | figures | {"coverage": valid.sum() / read(maps, "desc-brain_mask").sum()})
    print_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
