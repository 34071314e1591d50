"""The tables and pictures of docs/accuracy.md, from the project's own simulator.

python benchmarks/accuracy.py [--pictures docs/images]
"""

import argparse
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from _measure import R2QSM, TOOLS, measure, print_table, read, score
from matplotlib.figure import Figure

KSPACE = ("--shape", 48, 160, 128, "--coils", 16)
METHODS = {"lsq": (), "l1": (), "amp-pe": (), "amp-pe, bgm": ("--prior", "bgm"), "joint": ()}
WINDOWS = {"R2starmap": ("R2* (1/s)", 0, 60), "Chimap": ("χ (ppm)", -0.1, 0.15)}


def run(scan: Path, name: str, *options: object) -> tuple[Path, dict[str, float]]:
    output = scan.with_name(f"{scan.name} {name}")
    measure([R2QSM, scan, output, *options])
    return output, score(scan, read(output, "R2starmap"), read(output, "Chimap"))


def picture(path: Path, columns: dict[str, Path], rows: list[tuple[str, int]]) -> None:
    """Draw a column for each folder of maps, and a row for each map and plane."""
    figure = Figure((1.9 * len(columns) + 0.7, 1.9 * len(rows)), layout="constrained")
    mask = read(next(iter(columns.values())), "desc-brain_mask") > 0
    for (ending, axis), panels in zip(rows, figure.subplots(len(rows), len(columns), squeeze=False), strict=True):
        title, low, high = WINDOWS[ending]
        for (name, root), panel in zip(columns.items(), panels, strict=True):
            volume = read(root, ending)
            volume = np.where(mask, volume - volume[mask].mean() * (ending == "Chimap"), low)
            plane = volume.take(int(volume.shape[axis] * (0.6, 0.49, 0.49)[axis]), axis).T
            image = panel.imshow(
                plane, "gray", vmin=low, vmax=high, origin="lower", aspect="auto", interpolation="nearest"
            )
            panel.set(xticks=[], yticks=[], title=name if (ending, axis) == rows[0] else "")
        figure.colorbar(image, ax=panels, label=title, pad=0.01)
    figure.savefig(path, dpi=90)


def reconstructions(folder: Path, pictures: Path) -> None:
    rows = []
    for rate, noise in ((0.1, 0.03), (0.2, 0.03), (0.1, 0.1)):
        scan = folder / f"{rate}-{noise}"
        measure([TOOLS, "simulate", scan, *KSPACE, "--rate", rate, "--noise", noise])
        first, outputs = not rows, {"truth": scan / "derivatives/truth"}
        for name in METHODS if first else ("amp-pe", "joint"):
            outputs[name], figures = run(scan, name, "--recon", name.split(",")[0], *METHODS[name])
            rows.append({"rate": rate, "noise": noise, "method": name} | figures)
        if first:
            shown = {name: outputs[name] for name in ("truth", "lsq", "l1", "amp-pe", "joint")}
            picture(pictures / "maps.png", shown, [("R2starmap", 2), ("Chimap", 2)])
            picture(pictures / "r2star.png", shown, [("R2starmap", axis) for axis in range(3)])
    print_table(rows)


def patterns(folder: Path) -> None:
    rows = [
        {"joint at 10%": f"--smoothness {value}"}
        | run(folder / "0.1-0.03", f"s{value}", "--recon", "joint", "--smoothness", value)[1]
        for value in (0.7, 1.5)
    ]
    for index, options in enumerate((["--per-echo"], ["--kind", "random"], ["--kind", "random", "--per-echo"])):
        measure(
            [TOOLS, "simulate", scan := folder / f"pattern{index}", *KSPACE, "--rate", 0.1, "--noise", 0.03, *options]
        )
        rows.append({"joint at 10%": " ".join(options)} | run(scan, "joint", "--recon", "joint")[1])
    print_table(rows)


def chains(folder: Path, pictures: Path) -> None:
    measure([TOOLS, "simulate", scan := folder / "images", "--shape", 110, 130, 110, "--noise", 0.03, "--tilt", 15])
    choices = {
        f"{b}, {i}": ("--background", b, "--inversion", i)
        for b, i in product(("lbv", "vsharp", "pdf"), ("tv", "medi", "tkd"))
    }
    rows, outputs = [], {"truth": scan / "derivatives/truth"}
    for name, options in (choices | {"paper": ("--preset", "paper")}).items():
        outputs[name], figures = run(scan, name, *options, "-w", folder / "work")
        rows.append({"chain": name} | {key: figures[key] for key in ("χ NRMSE", "nuclei slope")})
    print_table(rows)
    shown = {name: outputs[name] for name in ("truth", "lbv, tv", "lbv, medi", "lbv, tkd", "paper")}
    picture(pictures / "chi.png", shown, [("Chimap", axis) for axis in range(3)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pictures", type=Path, default=Path(__file__).parents[1] / "docs/images")
    pictures = parser.parse_args().pictures
    pictures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        reconstructions(Path(name), pictures)
        patterns(Path(name))
        chains(Path(name), pictures)
