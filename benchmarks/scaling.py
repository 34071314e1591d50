"""A study of many subjects: time for each, graph building, faults, outliers, and resuming after a kill.

python benchmarks/scaling.py
"""

import csv
import random
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from _measure import R2QSM, TOOLS, measure, print_table, warm_up

from nipype_r2qsm.bids import find_scans
from nipype_r2qsm.workflows import init_dataset_wf

SHAPE = ("--shape", 48, 56, 48)


def study(folder: Path) -> None:
    dataset, output = folder / "étude de 20", folder / "résultats 20"
    measure([TOOLS, "simulate", dataset, *SHAPE, "--subjects", 20])
    measure([TOOLS, "simulate", folder / "noisy", *SHAPE, "--subjects", 3, "--noise", 0.1])
    shutil.copytree(folder / "noisy/sub-03", dataset / "sub-03", dirs_exist_ok=True)
    broken = next(dataset.glob("sub-11/anat/*.nii.gz"))
    broken.write_bytes(broken.read_bytes()[:9999])
    two = measure([R2QSM, dataset, folder / "two", "--participant-label", "01", "02"])
    twenty = measure([R2QSM, dataset, output], statuses=[1])
    measure([R2QSM, dataset, output, "group"])
    with (output / "group.tsv").open(encoding="utf-8") as file:
        flagged = [row["scan"] for row in csv.DictReader(file, delimiter="\t") if row["outlier"] == "1"]
    reports = len(list(output.glob("sub-*.html")))
    print(
        f"{reports} reports; broken file named: {broken.name in twenty.output}; sub-03 is noisy, and flagged "
        f"are {flagged}\n"
    )
    print_table(
        [{"subjects": 2, "seconds each": two.seconds / 2}, {"subjects": 20, "seconds each": twenty.seconds / reports}]
    )


def building(folder: Path) -> None:
    source, rows = folder / "noisy/sub-01/anat", []
    for subject in (f"sub-{number:03d}" for number in range(200)):
        (anat := folder / "many" / subject / "anat").mkdir(parents=True)
        for path in source.iterdir():
            (anat / path.name.replace("sub-01", subject)).symlink_to(path)
    for count in (1, 20, 200):
        start = time.perf_counter()
        init_dataset_wf(find_scans(folder / "many", [f"{number:03d}" for number in range(count)]), folder / "unused")
        rows.append({"subjects": count, "seconds to build": time.perf_counter() - start})
    print_table([row | {"against 20": row["seconds to build"] / rows[1]["seconds to build"]} for row in rows[1:]])


def killing(folder: Path) -> None:
    def maps(root: Path) -> dict[str, bytes]:
        return {path.name: path.read_bytes() for path in root.glob("sub-*/*/*.nii.gz")}

    measure([TOOLS, "simulate", folder / "raw", *SHAPE, "--rate", 0.3])
    whole, same = measure([R2QSM, folder / "raw", folder / "unbroken"]), 0
    for tenth in range(10):
        command = [R2QSM, folder / "raw", folder / f"killed{tenth}"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            time.sleep(whole.seconds * (0.2 + 0.075 * (tenth + random.Random(tenth).random())))
            process.kill()
        measure(command)
        same += maps(command[2]) == maps(folder / "unbroken")
    print(
        f"Killed at 10 moments and resumed: {same} gave the unbroken run's {len(maps(folder / 'unbroken'))} "
        "files, byte for byte"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        warm_up(Path(name), ["amp-pe"])
        for part in (study, building, killing):
            part(Path(name))
