"""Sampling patterns at equal scan time, by joint and by AMP-PE.

python benchmarks/patterns.py [--rate 0.1] [--noise 0.03]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from _measure import R2QSM, TOOLS, measure, print_table, score_output, simulate

from nipype_r2qsm.io import write_pattern
from nipype_r2qsm.recon import sampling_pattern

SHAPE = (48, 160, 128)
PLANE = SHAPE[1:]
ECHOES = 4


def caipi(rate: float) -> np.ndarray:
    """Return 2×2 CAIPI with a 24×24 centre and elliptical scanning, at the resolution that takes ``rate``."""
    y, z = np.indices(PLANE) - np.reshape(PLANE, (2, 1, 1)) // 2
    is_centre = (abs(y + 0.5) < 12) & (abs(z + 0.5) < 12)
    on_lattice = (y % 2 == 0) & ((z + y // 2) % 2 == 0)
    radius = np.where(is_centre, 0, np.where(on_lattice, np.hypot(y / PLANE[0], z / PLANE[1]), np.inf))
    return radius <= np.sort(radius, axis=None)[round(rate * radius.size) - 1]


def main(rate: float, noise: float, folder: Path) -> None:
    options = ["--shape", *SHAPE, "--coils", 16, "--texture", "--dephasing", "--noise", noise, "--rate", 1]
    scan = simulate(folder / "full", *options)
    patterns = {
        "the paper's Poisson disk": sampling_pattern(PLANE, rate),
        "`--kind variable`": sampling_pattern(PLANE, rate, "variable"),
        "`--kind variable --per-echo`": sampling_pattern(PLANE, rate, "variable", echoes=ECHOES),
        "2×2 CAIPI at a lower resolution": caipi(rate),
    }

    rows = []
    for number, (name, pattern) in enumerate(patterns.items()):
        table = folder / f"{number}.tsv"
        raw = folder / f"{number}.h5"
        write_pattern(table, pattern)
        measure([TOOLS, "undersample", next(scan.rglob("*.h5")), raw, "--pattern", table])
        for method in ("joint", "amp-pe"):
            maps = folder / f"{number}-{method}"
            measure([R2QSM, raw, maps, "--recon", method])
            rows.append({"method": method, "pattern": name} | score_output(scan, maps))
    print_table(sorted(rows, key=lambda row: row["method"], reverse=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rate", type=float, default=0.1)
    parser.add_argument("--noise", type=float, default=0.03)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        main(given.rate, given.noise, Path(work))
