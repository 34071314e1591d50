"""Draw the README's and the tutorials' pictures. It needs the atlas and test extras, and Chromium.

    python docs/_scripts/pictures.py

The brain is simulated on the ICBM152 2009c template, whose notice is in docs/images/NOTICE.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright
from scipy import ndimage
from tutorials import follow

from nipype_r2qsm.io import icbm_template, write_ismrmrd
from nipype_r2qsm.qsm import dipole_field
from nipype_r2qsm.recon import sampling_pattern
from nipype_r2qsm.simulate import ECHO_TIMES, Phantom, to_kspace

IMAGES = Path(__file__).parents[1] / "images"
SHAPE = np.array([176, 216, 180])
# The template's brightness in CSF, grey and white matter, over white matter's, and those tissues' values.
BRIGHTNESS = (0.4, 0.76, 1.0)
S0 = (0.6, 0.85, 0.9)
R2STAR = (3, 16, 22)
CHI = (0, 0.015, -0.025)


class Nucleus(NamedTuple):
    """An ellipsoid in the template's mm, turned about z by so many degrees, with a mirror image on the left."""

    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    degrees: float
    r2star: float
    chi: float


NUCLEI = {
    "caudate": Nucleus((13, 13, 8), (5, 10, 10), 0, 24, 0.05),
    "putamen": Nucleus((26, 1, 1), (5, 18, 11), 17, 28, 0.06),
    "pallidum": Nucleus((19, -4, -1), (3.5, 10, 6), 30, 42, 0.14),
    "red nucleus": Nucleus((5, -20, -9), (3.5, 4, 4), 0, 34, 0.1),
    "substantia nigra": Nucleus((10, -17, -13), (2.5, 7, 4), 30, 38, 0.12),
    "dentate": Nucleus((15, -57, -34), (5, 8, 5), 0, 30, 0.08),
}


def simulated_brain() -> Phantom:
    template = nib.load(icbm_template())
    starts = (template.shape - SHAPE) // 2
    template = template.slicer[tuple(map(slice, starts, starts + SHAPE))]
    t1 = template.get_fdata(dtype="f4")
    mask = ndimage.binary_fill_holes(t1 > 0)
    brightness = t1 / np.quantile(t1[mask], 0.85)
    s0, r2star, chi = (np.interp(brightness, BRIGHTNESS, values) * mask for values in (S0, R2STAR, CHI))

    x, y, z = np.ix_(*(np.arange(length) + start for length, start in zip(SHAPE, template.affine[:3, 3], strict=True)))
    for nucleus in NUCLEI.values():
        turned = (abs(x) - nucleus.centre[0] + 1j * (y - nucleus.centre[1])) * np.exp(-1j * np.radians(nucleus.degrees))
        offsets = (turned.real, turned.imag, z - nucleus.centre[2])
        is_inside = sum((offset / radius) ** 2 for offset, radius in zip(offsets, nucleus.radii, strict=True)) < 1
        fraction = ndimage.gaussian_filter(1.0 * (is_inside & (brightness > 0.6)), 0.8)
        r2star += fraction * (nucleus.r2star - r2star)
        chi += fraction * (nucleus.chi - chi)

    local = dipole_field(chi, template.affine)
    head = ndimage.gaussian_filter(1.0 * mask, 12) > 0.1
    background = dipole_field(ndimage.gaussian_filter(-9.0 * head, 2), template.affine)
    total = local + background - background[mask].mean()
    return Phantom(template.affine, s0, r2star, chi, local, total, mask.astype(np.int16))


def reconstruct(brain: Phantom, folder: Path) -> Path:
    pattern = sampling_pattern(brain.mask.shape[1:], 0.2, kind="variable")
    kspace = to_kspace(brain.echoes(), ECHO_TIMES, brain.affine, pattern, coils=16, noise=0.02)
    raw_file = write_ismrmrd(folder / "simulated.h5", kspace)
    r2qsm = Path(sys.executable).with_name("r2qsm")
    subprocess.run([r2qsm, raw_file, folder / "maps", "--recon", "joint"], check=True)
    return folder / "maps"


def draw_maps(maps: Path) -> None:
    def read(ending: str) -> np.ndarray:
        return nib.load(next(maps.glob(f"sub-01/anat/*_{ending}.nii.gz"))).get_fdata()

    valid = read("desc-qsm_mask") > 0
    planes = (np.s_[10:-10, 10:-10, 77], np.s_[10:-10, 119, :-15], np.s_[107, 10:-10, :-15])
    figure = Figure((6.6, 4.4), layout="constrained", facecolor="black")
    panels = figure.subplots(2, 3, width_ratios=[valid[plane].shape[0] for plane in planes])
    shown = {"R2starmap": ("R2* (1/s)", 0, 45), "Chimap": ("χ (ppm)", -0.08, 0.14)}
    for row, (ending, (title, low, high)) in zip(panels, shown.items(), strict=True):
        volume = np.where(valid, read(ending), low)
        for panel, plane in zip(row, planes, strict=True):
            image = panel.imshow(volume[plane].T, "gray", vmin=low, vmax=high, origin="lower")
            panel.set_axis_off()
        bar = figure.colorbar(image, ax=row, shrink=0.8, pad=0.01)
        bar.set_label(title, color="white")
        bar.ax.tick_params(colors="white")
    figure.savefig(IMAGES / "brain.png", dpi=70)


def photograph(page: Path, picture: Path, scale: float) -> None:
    with sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        tab = browser.new_page(viewport={"width": 1000, "height": 880}, device_scale_factor=scale, offline=True)
        tab.goto(page.as_uri())
        tab.screenshot(path=picture)


def main(folder: Path) -> None:
    maps = reconstruct(simulated_brain(), folder)
    draw_maps(maps)
    photograph(maps / "sub-01.html", IMAGES / "report.png", scale=0.35)

    for name in ("dicom", "study", "pipeline"):
        (folder / name).mkdir()
        follow(name, folder / name)
    photograph(folder / "dicom/maps/sub-01.html", IMAGES / "tutorial-dicom.png", scale=0.8)
    shutil.copyfile(next(folder.glob("study/maps/group_figures/*6*chi*.svg")), IMAGES / "tutorial-study.svg")
    shutil.copyfile(folder / "pipeline/maps.png", IMAGES / "tutorial-pipeline.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
