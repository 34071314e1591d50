"""Time and peak memory of r2qsm and of BART on a simulated head that fills its field of view, in one run.

    python benchmarks/speed.py [--shape 64 192 160] [--coils 16] [--no-bart] [--paper]

BART stops at the echoes, and r2qsm runs from the raw file to χ. accuracy.py compares their errors.
"""

import argparse
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from _bart import WEIGHT, run_bart
from _measure import Run, fresh_run, median_runs, print_stages, print_table, warm_up, write_kspace

from nipype_r2qsm.recon import sampling_pattern
from nipype_r2qsm.simulate import ECHO_TIMES, phantom, shot_order, to_kspace

# The phantom is made this much larger and cropped, so that its scalp reaches the edges as a user's does.
ZOOM = 1.08
PAPER_SHAPE = (320, 320, 208)
PAPER_COILS = 32
PAPER_LABEL = "the paper's size"


def write_scan(dataset: Path, shape: Sequence[int], coils: int) -> Path:
    """Write a tenth of k-space."""
    head = phantom([round(ZOOM * length) for length in shape])
    starts = (np.array(head.s0.shape) - shape) // 2
    crop = (..., *(slice(start, start + length) for start, length in zip(starts, shape, strict=True)))
    pattern = sampling_pattern((shape[1], shape[2]), 0.1)
    shots = shot_order(pattern)  # so that the search for motion runs
    kspace = to_kspace(head.echoes()[crop], ECHO_TIMES, head.affine, pattern, coils=coils, noise=0.03, shots=shots)
    return write_kspace(dataset, kspace)


def print_totals(runs: dict[str, Run]) -> None:
    baseline = "BART" if "BART" in runs else next(iter(runs))
    rows = []
    for label, run in runs.items():
        ratio = "" if label.endswith(PAPER_LABEL) else runs[baseline].seconds / run.seconds
        row = {"method": label, "seconds": run.seconds, f"times faster than {baseline}": ratio, "peak GB": run.peak_gb}
        rows.append(row)
    print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shape", nargs=3, type=int, default=(64, 192, 160))
    parser.add_argument("--coils", type=int, default=16)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--methods", nargs="+", default=("amp-pe", "joint", "l1", "lsq"))
    parser.add_argument("--bart-weight", type=float, default=WEIGHT)
    parser.add_argument("--no-bart", action="store_true")
    parser.add_argument("--paper", action="store_true", help="also run the methods on a scan of the paper's size")
    given = parser.parse_args()
    if not given.no_bart and not shutil.which("bart"):
        parser.error("bart is not installed; install it, or give --no-bart")

    options = {method: ["--recon", method, "--nprocs", given.cores] for method in given.methods}
    options[f"{given.methods[0]}, one thread"] = ["--recon", given.methods[0], "--nprocs", 1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        scan = write_scan(folder / "scan", given.shape, given.coils)
        runs = median_runs({label: [scan, *own_options] for label, own_options in options.items()})
        if not given.no_bart:
            runs["BART"] = run_bart(scan, folder, given.cores, given.bart_weight)
        if given.paper:
            scan = write_scan(folder / "large", PAPER_SHAPE, PAPER_COILS)
            for method in given.methods:
                runs[f"{method}, {PAPER_LABEL}"] = fresh_run([scan, *options[method]])

    print_totals(runs)
    print_stages({label: run for label, run in runs.items() if label != "BART"})


if __name__ == "__main__":
    main()
