"""A study of many subjects: time for each, graph building, faults, outliers, and resuming after a kill.

python benchmarks/scaling.py [PART ...]    # study, building, killing, lesions, group; by default all
"""

import csv
import gzip
import json
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from _measure import R2QSM, Row, measure, median_runs, print_table, simulate, warm_up
from report import opened
from scipy import ndimage

from nipype_r2qsm.bids import find_scans
from nipype_r2qsm.io import save
from nipype_r2qsm.workflows import init_dataset_wf

SHAPE = ("--shape", 48, 56, 48)


def study(folder: Path) -> None:
    dataset = simulate(folder / "étude de 20", *SHAPE, "--subjects", 20)
    noisy = simulate(folder / "noisy", *SHAPE, "--subjects", 3, "--noise", 0.1)
    shutil.copytree(noisy / "sub-03", dataset / "sub-03", dirs_exist_ok=True)
    broken = next(dataset.glob("sub-11/anat/*.nii.gz"))
    broken.write_bytes(broken.read_bytes()[:9999])

    output = folder / "résultats 20"
    two = measure([R2QSM, dataset, folder / "two", "--participant-label", "01", "02"])
    twenty = measure([R2QSM, dataset, output], statuses=[1])
    measure([R2QSM, dataset, output, "group"])

    with (output / "group.tsv").open(encoding="utf-8") as file:
        flagged = [row["scan"] for row in csv.DictReader(file, delimiter="\t") if row["outlier"] == "1"]
    reports = len(list(output.glob("sub-*.html")))
    print(f"{reports} reports; broken file named: {broken.name in twenty.output}")
    print(f"sub-03 is noisy, and flagged are {flagged}\n")
    print_table(
        [{"subjects": 2, "seconds each": two.seconds / 2}, {"subjects": 20, "seconds each": twenty.seconds / reports}]
    )


def building(folder: Path) -> None:
    simulate(folder / "one", *SHAPE)
    dataset = folder / "many"
    labels = [f"{number:03d}" for number in range(200)]
    for label in labels:
        anat = dataset / f"sub-{label}" / "anat"
        anat.mkdir(parents=True)
        for path in (folder / "one/sub-01/anat").iterdir():
            (anat / path.name.replace("sub-01", f"sub-{label}")).symlink_to(path)

    seconds = {}
    for count in (1, 20, 200):  # the first only loads the libraries
        start = time.perf_counter()
        init_dataset_wf(find_scans(dataset, labels[:count]), folder / "unused")
        seconds[count] = time.perf_counter() - start
    print_table(
        [{"subjects": n, "seconds to build": seconds[n], "against 20": seconds[n] / seconds[20]} for n in (20, 200)]
    )


def maps_in(root: Path) -> dict[str, bytes]:
    return {path.name: gzip.decompress(path.read_bytes()) for path in root.glob("sub-*/*/*.nii.gz")}


def killing(folder: Path) -> None:
    dataset = simulate(folder / "raw", *SHAPE, "--rate", 0.3)
    unbroken = measure([R2QSM, dataset, folder / "unbroken"])
    expected = maps_in(folder / "unbroken")

    equal = 0
    for trial in range(10):
        output = folder / f"killed{trial}"
        share_of_run = 0.2 + 0.075 * (trial + random.Random(trial).random())
        with subprocess.Popen([R2QSM, dataset, output], stdout=subprocess.DEVNULL) as process:
            time.sleep(share_of_run * unbroken.seconds)
            process.kill()
        measure([R2QSM, dataset, output])
        if maps_in(output) == expected:
            equal += 1
    print(f"Killed at 10 moments and resumed: {equal} gave the unbroken run's {len(expected)} files, byte for byte")


def lesions(folder: Path) -> None:
    """A 1 mm head with 200 small lesions, against the same with none."""
    dataset = simulate(folder / "lesioned", "--shape", 176, 208, 176)
    truth = nib.load(next(dataset.glob("derivatives/truth/sub-01/anat/*_dseg.nii.gz")))
    on_a_lattice = np.all(np.indices(truth.shape) % 12 == 0, axis=0)
    candidates = np.argwhere(on_a_lattice & (truth.get_fdata() == 1))
    mask = np.zeros(truth.shape, bool)
    mask[tuple(np.random.default_rng(0).permutation(candidates)[:200].T)] = True
    save(folder / "lesions.nii.gz", ndimage.distance_transform_edt(~mask) < 4, truth.affine)

    runs = median_runs({"no lesions": [dataset], "200 lesions": [dataset, "--lesions", folder / "lesions.nii.gz"]})
    print_table([{"scan": label, "seconds": run.seconds} for label, run in runs.items()])


def _cohort(folder: Path, subjects: int, regions: int = 120, lesions: int = 20) -> tuple[Path, Path]:
    """Copy one scan's summary and thumbnail, with random regional values. Return the dataset and its derivatives."""
    dataset = simulate(folder / "cohort", *SHAPE)
    labels = next(dataset.glob("derivatives/truth/sub-01/anat/*_dseg.nii.gz"))
    truth = nib.load(labels)
    save(folder / "lesions.nii", truth.get_fdata() == 5, truth.affine)
    measure([R2QSM, dataset, folder / "first", "--labels", labels, "--lesions", folder / "lesions.nii"])
    figures = folder / "first/sub-01/figures"
    original = (figures / "sub-01_summary.json").read_text("utf-8")

    output = folder / "cohort-maps"
    draw = random.Random(0)
    lines = ["participant_id\tgroup"]
    for number in range(subjects):
        subject = f"sub-{number:04d}"
        summary = json.loads(original.replace("sub-01", subject)) | {"Entities": {"sub": subject[4:]}}
        (region, *_) = summary["Regions"]
        summary["Regions"] = [
            {key: value * draw.gauss(1, 0.1) if isinstance(value, float) else value for key, value in region.items()}
            | {"index": index, "name": f"region {index}"}
            for index in range(1, regions + 1)
        ]
        summary["Lesions"] = [summary["Lesions"][0] | {"lesion": index} for index in range(1, lesions + 1)]
        summary["Quality"] = {name: value * draw.gauss(1, 0.05) for name, value in summary["Quality"].items()}
        (output / subject / "figures").mkdir(parents=True)
        (output / subject / f"figures/{subject}_summary.json").write_text(json.dumps(summary))
        shutil.copy(
            figures / "sub-01_desc-thumbnail_figure.png",
            output / subject / f"figures/{subject}_desc-thumbnail_figure.png",
        )
        lines.append(f"{subject}\t{draw.choice(['control', 'patient'])}")
    (dataset / "participants.tsv").write_text("\n".join(lines))
    return dataset, output


def group(folder: Path) -> None:
    rows = []
    for subjects in (200, 2000):
        dataset, output = _cohort(folder / str(subjects), subjects)
        for options in ([], ["--group-by", "group"]):
            run = measure([R2QSM, dataset, output, "group", *options])
            row = {"subjects": subjects, "options": " ".join(options), "seconds": run.seconds, "peak, GB": run.peak_gb}
            rows.append(row | _page(output / "group.html"))
    print_table(rows)


def _page(path: Path) -> Row:
    with opened(path, ".rating") as (page, seconds):
        start = time.perf_counter()
        for _ in range(20):
            page.keyboard.press("a")
        page.get_by_text("20 accepted").wait_for()
        per_rating = (time.perf_counter() - start) / 20
    return {"page, MB": path.stat().st_size / 1e6, "opens, s": seconds, "a rating, s": per_rating}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        warm_up(Path(name), ["amp-pe"])
        for part in (study, building, killing, lesions, group):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(Path(name))
