"""The tables and pictures of docs/accuracy.md, from the project's own simulator.

python benchmarks/accuracy.py [--pictures docs/images]
"""

import argparse
import shutil
import tempfile
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from _bart import run_bart
from _measure import R2QSM, Row, measure, print_table, read, score, score_output, simulate
from matplotlib.figure import Figure

LIFELIKE = ("--texture", "--dephasing")
KSPACE = ("--shape", 48, 160, 128, "--coils", 16, *LIFELIKE)
METHODS = {
    "lsq": ("--recon", "lsq"),
    "l1": ("--recon", "l1"),
    "amp-pe": ("--recon", "amp-pe"),
    "amp-pe, bgm": ("--recon", "amp-pe", "--prior", "bgm"),
    "joint": ("--recon", "joint"),
}
# Where the sagittal, coronal and axial planes cut the field of view.
CUTS = (0.6, 0.49, 0.49)


class Shown(NamedTuple):
    ending: str
    title: str
    low: float
    high: float


R2STAR = Shown("R2starmap", "R2* (1/s)", 0, 60)
CHI = Shown("Chimap", "χ (ppm)", -0.1, 0.15)


def run(scan: Path, name: str, *options: object) -> Path:
    output = scan.with_name(f"{scan.name} {name}")
    measure([R2QSM, scan, output, *options])
    return output


def plane(root: Path, shown: Shown, axis: int, mask: np.ndarray) -> np.ndarray:
    volume = read(root, shown.ending)
    if shown is CHI:
        volume = volume - volume[mask].mean()
    volume = np.where(mask, volume, shown.low)
    return volume.take(int(volume.shape[axis] * CUTS[axis]), axis).T


def picture(path: Path, columns: dict[str, Path], rows: list[tuple[Shown, int]]) -> None:
    """Draw a column for each folder of maps, and a row for each map and axis."""
    figure = Figure((1.9 * len(columns) + 0.7, 1.9 * len(rows)), layout="constrained")
    panels = figure.subplots(len(rows), len(columns), squeeze=False)
    mask = read(columns["truth"], "desc-brain_mask") > 0
    style = {"cmap": "gray", "origin": "lower", "aspect": "auto", "interpolation": "nearest"}

    for row, (shown, axis) in enumerate(rows):
        for panel, (name, root) in zip(panels[row], columns.items(), strict=True):
            image = panel.imshow(plane(root, shown, axis, mask), vmin=shown.low, vmax=shown.high, **style)
            panel.set(xticks=[], yticks=[], title=name if row == 0 else "")
        figure.colorbar(image, ax=panels[row], label=shown.title, pad=0.01)
    figure.savefig(path, dpi=90)


def reconstructions(folder: Path, pictures: Path) -> Path:
    """Return the scan at a tenth of k-space."""
    rows: list[Row] = []

    def compare(rate: float, noise: float, methods: list[str]) -> tuple[Path, dict[str, Path]]:
        scan = simulate(folder / f"{rate}-{noise}", *KSPACE, "--rate", rate, "--noise", noise)
        outputs = {"truth": scan / "derivatives/truth"}
        for name in methods:
            outputs[name] = run(scan, name, *METHODS[name])
            rows.append({"rate": rate, "noise": noise, "method": name} | score_output(scan, outputs[name]))
        return scan, outputs

    tenth, outputs = compare(0.1, 0.03, list(METHODS))
    if shutil.which("bart"):
        run_bart(tenth, folder)
        rows.append({"rate": 0.1, "noise": 0.03, "method": "BART"} | score_output(tenth, run(folder / "bart", "maps")))
    compare(0.2, 0.03, ["amp-pe", "joint"])
    compare(0.1, 0.1, ["amp-pe", "joint"])
    print_table(rows)

    del outputs["amp-pe, bgm"]
    picture(pictures / "r2star.png", outputs, [(R2STAR, axis) for axis in range(3)])
    return tenth


def smoothness(tenth: Path) -> None:
    rows = []
    for value in (0.7, 1.5):
        output = run(tenth, f"s{value}", *METHODS["joint"], "--smoothness", value)
        rows.append({"joint at 10%": f"--smoothness {value}"} | score_output(tenth, output))
    print_table(rows)


def chains(folder: Path, pictures: Path) -> None:
    scan = simulate(folder / "images", "--shape", 110, 130, 110, "--noise", 0.03, "--tilt", 15, *LIFELIKE)
    options_by_chain = {}
    for background, inversion in product(("lbv", "vsharp", "pdf"), ("tv", "medi", "tkd")):
        options_by_chain[f"{background}, {inversion}"] = ["--background", background, "--inversion", inversion]
    options_by_chain["paper"] = ["--preset", "paper"]

    rows = []
    outputs = {"truth": scan / "derivatives/truth"}
    for name, options in options_by_chain.items():
        outputs[name] = run(scan, name, *options, "-w", folder / "work")
        rows.append({"chain": name} | score(scan, chi=read(outputs[name], "Chimap")))
    print_table(rows)

    shown = {name: outputs[name] for name in ("truth", "lbv, tv", "lbv, medi", "lbv, tkd", "paper")}
    picture(pictures / "chi.png", shown, [(CHI, axis) for axis in range(3)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pictures", type=Path, default=Path(__file__).parents[1] / "docs/images")
    pictures = parser.parse_args().pictures
    pictures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        tenth = reconstructions(Path(name), pictures)
        smoothness(tenth)
        chains(Path(name), pictures)
