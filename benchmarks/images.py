"""Time and peak memory from a scanner's images to the maps, at 1 mm with five echoes, from DICOM and from BIDS.

python benchmarks/images.py
"""

import tempfile
from pathlib import Path

from _measure import median_runs, print_stages, print_table, simulate, warm_up

PROTOCOL = ("--shape", 176, 208, 176, "--echo-times", 0.005, 0.011, 0.017, 0.023, 0.029, "--texture")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder, ["lsq"])
        inputs = {
            "DICOM": simulate(folder / "dicom", *PROTOCOL, "--dicom") / "sourcedata/dicom",
            "BIDS": simulate(folder / "bids", *PROTOCOL),
        }
        side_by_side = {label: [source] for label, source in inputs.items()}
        in_turn = {f"{label}, stages in turn": [source, "--plugin", "Linear"] for label, source in inputs.items()}
        runs = median_runs(side_by_side | in_turn)

    print_table([{"from": label, "seconds": run.seconds, "peak GB": run.peak_gb} for label, run in runs.items()])
    print_stages({label: runs[label] for label in in_turn})


if __name__ == "__main__":
    main()
