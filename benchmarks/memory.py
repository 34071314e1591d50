"""Each stage's real peak memory against what its node declares, and the image path's time in FFTs.

python benchmarks/memory.py [--shape 128 192 160]
"""

import argparse
import re
import subprocess
import tempfile
import threading
import timeit
from pathlib import Path

import numpy as np
import psutil
from _measure import R2QSM, TOOLS, measure, print_table, warm_up
from scipy import fft

from nipype_r2qsm.bids import find_scans
from nipype_r2qsm.options import Options
from nipype_r2qsm.workflows._plan import plan_scan

_KINDS = {
    "coil maps": "coil maps",
    "mask": "mask",
    "decay fit": "decay",
    "field fit": "field",
    "background removal": "background",
    "inversion": "inversion",
    "pictures": "maps",
    "writing": "maps",
}


def peaks(dataset: Path, output: Path, *options: str) -> dict[str, float]:
    """Return the worker's peak in GB during each stage."""
    found, peak, done = {}, [0], threading.Event()
    with psutil.Popen([R2QSM, dataset, output, *options], stdout=subprocess.PIPE, text=True) as process:

        def watch() -> None:
            while not done.wait(0.01):
                try:
                    peak[0] = max([peak[0], *(child.memory_info().rss for child in process.children())])
                except psutil.Error:
                    return

        threading.Thread(target=watch).start()
        for line in process.stdout:
            if stage := re.search(r": ([a-z ]+?)(?: \(.*\))? took", line):
                found[stage[1]], peak[0] = peak[0] / 2**30, 0
        done.set()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shape", nargs=3, type=int, default=(128, 192, 160))
    shape, rows = parser.parse_args().shape, []
    with tempfile.TemporaryDirectory() as name:
        warm_up(folder := Path(name))
        measure([TOOLS, "simulate", folder / "images", "--shape", *shape])
        measure([TOOLS, "simulate", folder / "kspace", "--shape", *shape, "--rate", 0.1, "--coils", 16])
        volume = np.ones(shape, np.float32)
        one = min(timeit.repeat(lambda: fft.rfftn(volume), number=5, repeat=5)) / 5
        run = measure([R2QSM, folder / "images", folder / "timed"])
        print(
            f"From images: {run.seconds:.1f} s, the time of {run.seconds / one:.0f} rfftn calls, in "
            f"{run.peak_gb:.1f} GB\n"
        )
        for source, options in (
            ("images", ()),
            *(("kspace", ("--recon", method)) for method in ("amp-pe", "joint", "l1", "lsq")),
        ):
            size = plan_scan(find_scans(folder / source)[0], Options()).size
            kinds = (
                _KINDS | {"reading": source}
                if not options
                else {"reading": source, "coil maps": "coil maps", "reconstruction": options[1]}
            )
            for stage, peak in peaks(folder / source, folder / f"out{len(rows)}", *options).items():
                if stage in kinds and not any(
                    row["declared as"] == kinds[stage] and row["stage"] == stage for row in rows
                ):
                    rows.append(
                        {
                            "stage": stage,
                            "declared as": kinds[stage],
                            "peak GB": peak,
                            "declared GB": size.memory_gb(kinds[stage]),
                        }
                    )
    print_table([row | {"ratio": row["peak GB"] / row["declared GB"]} for row in rows])


if __name__ == "__main__":
    main()
