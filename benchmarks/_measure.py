"""Running a command while measuring it, and scoring maps against the simulator's truth."""

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import psutil
from scipy import ndimage

from nipype_r2qsm.io import save, write_ismrmrd, write_json
from nipype_r2qsm.metrics import nae, nrmse
from nipype_r2qsm.recon import KSpace

R2QSM = Path(sys.executable).with_name("r2qsm")
TOOLS = Path(sys.executable).with_name("r2qsm-tools")
# The log line that ends a stage: its name, and its seconds.
STAGE_LINE = re.compile(r": ([a-z ]+?)(?: \(.*\))? took ([\d.]+) s")
# The simulator's labels.
_WHITE_AND_GREY = (1, 2)
_NUCLEI = (4, 5, 6, 7)
_VEINS = 8

Row = dict[str, Any]


@dataclass
class Run:
    seconds: float
    peak_gb: float
    output: str

    @property
    def stages(self) -> dict[str, float]:
        return {name: float(seconds) for name, seconds in STAGE_LINE.findall(self.output)}


def measure(*commands: Sequence[Any], statuses: Sequence[int] = (0,), **settings: Any) -> Run:
    """Run commands side by side. The peak is the largest sum of resident memory over all their processes."""
    with tempfile.TemporaryFile("w+", encoding="utf-8") as log:
        start = time.perf_counter()
        processes = []
        for command in commands:
            verbose = ["--verbose"] if command[0] == R2QSM else []  # for each stage's time
            processes.append(
                psutil.Popen([*map(str, command), *verbose], stdout=log, stderr=subprocess.STDOUT, **settings)
            )
        peak_bytes = _watch(processes)
        seconds = time.perf_counter() - start
        log.seek(0)
        output = log.read()

    if any(process.returncode not in statuses for process in processes):
        raise SystemExit(output)
    return Run(seconds, peak_bytes / 2**30, output)


def _watch(processes: list[psutil.Popen]) -> int:
    """Wait for the processes, and return their peak memory with their children's."""
    peak = 0
    family = processes
    listed_at = 0.0
    while running := [process for process in processes if process.poll() is None]:
        with contextlib.suppress(psutil.Error):  # one may end meanwhile
            if time.perf_counter() - listed_at > 1:  # listing children is slow enough to disturb the timing
                listed_at = time.perf_counter()
                family = running + [child for process in running for child in process.children(recursive=True)]
            peak = max(peak, sum(process.memory_info().rss for process in family))
        time.sleep(0.1)
    return peak


def fresh_run(case: Sequence[Any], **settings: Any) -> Run:
    """Run r2qsm on ``INPUT [OPTION ...]``, into a folder that is then deleted."""
    source, *options = case
    with tempfile.TemporaryDirectory() as output:
        return measure([R2QSM, source, output, *options], **settings)


def median_runs(cases: dict[str, Sequence[Any]]) -> dict[str, Run]:
    """Run the cases in turn, three times, and keep each one's run of median length."""
    rounds = [{label: fresh_run(case) for label, case in cases.items()} for _ in range(3)]
    return {label: sorted((runs[label] for runs in rounds), key=lambda run: run.seconds)[1] for label in cases}


def simulate(dataset: Path, *options: object) -> Path:
    measure([TOOLS, "simulate", dataset, *options])
    return dataset


def write_images(
    dataset: Path, echoes: Iterable[np.ndarray], echo_times: Sequence[float], affine: np.ndarray, megahertz: float
) -> Path:
    """Write complex echoes as a BIDS dataset of one scan."""
    anat = dataset / "sub-01/anat"
    anat.mkdir(parents=True)
    write_json(dataset / "dataset_description.json", {"Name": "A benchmark's scan", "BIDSVersion": "1.10.0"})
    for number, (echo, echo_time) in enumerate(zip(echoes, echo_times, strict=True), 1):
        for part, values in (("mag", abs(echo)), ("phase", np.angle(echo))):
            name = f"sub-01_echo-{number}_part-{part}_MEGRE"
            save(anat / f"{name}.nii", values.astype(np.float32), affine)
            write_json(anat / f"{name}.json", {"EchoTime": echo_time, "ImagingFrequency": megahertz})
    return dataset


def write_kspace(dataset: Path, kspace: KSpace) -> Path:
    write_json(dataset / "dataset_description.json", {"Name": "A simulated head", "BIDSVersion": "1.10.0"})
    write_ismrmrd(dataset / "sourcedata/sub-01/anat/sub-01_MEGRE.h5", kspace)
    return dataset


def warm_up(folder: Path, methods: Iterable[str] = ("amp-pe", "joint", "l1"), **settings: Any) -> None:
    """Compile the kernels, which happens once after installation."""
    scan = simulate(folder / "warm", "--shape", 24, 64, 48, "--rate", 0.3, "--coils", 16)
    for method in methods:
        measure([R2QSM, scan, folder / "warm-out", "--recon", method], **settings)


def _image(root: Path, ending: str) -> Any:
    return nib.load(next(root.glob(f"sub-01/anat/*_{ending}.nii.gz")))


def read(root: Path, ending: str) -> np.ndarray:
    return _image(root, ending).get_fdata(dtype="f4")


def score(dataset: Path, r2star: np.ndarray | None = None, chi: np.ndarray | None = None) -> Row:
    """Return errors over the true brain less its outermost 3 mm."""
    truth = dataset / "derivatives/truth"
    labels = read(truth, "dseg")
    voxel = _image(truth, "dseg").header.get_zooms()
    core = ndimage.distance_transform_edt(labels > 0, sampling=voxel) > 3

    def vein_contrast(volume: np.ndarray) -> float:
        return volume[core & (labels == _VEINS)].mean() - volume[core & np.isin(labels, _WHITE_AND_GREY)].mean()

    figures = {}
    if r2star is not None:
        true_r2star = read(truth, "R2starmap")
        figures["R2* NAE"] = nae(r2star, true_r2star, core)
        figures["vein contrast"] = vein_contrast(r2star) / vein_contrast(true_r2star)

    if chi is not None:
        true_chi = read(truth, "Chimap")
        true_chi = true_chi - true_chi[core].mean()
        chi = chi - chi[core].mean()
        nuclei = ndimage.mean(chi, labels, _NUCLEI)
        true_nuclei = ndimage.mean(true_chi, labels, _NUCLEI)
        figures["χ NRMSE"] = nrmse(chi, true_chi, core)
        figures["nuclei slope"] = nuclei @ true_nuclei / (true_nuclei @ true_nuclei)
    return figures


def score_output(dataset: Path, output: Path) -> Row:
    return score(dataset, read(output, "R2starmap"), read(output, "Chimap"))


def print_stages(runs: dict[str, Run]) -> None:
    """Print where the time went. The runs' stages must not overlap."""
    rows: dict[str, Row] = {}
    for label, run in runs.items():
        stages = run.stages | {"start-up and the rest": run.seconds - sum(run.stages.values())}
        for stage, seconds in stages.items():
            rows.setdefault(stage, {"seconds": stage})[label] = seconds
    print_table(list(rows.values()))


def print_table(rows: Sequence[Row]) -> None:
    """Print rows as Markdown."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---" for _ in names]]
    lines += [[_cell(row.get(name, "")) for name in names] for row in rows]
    for cells in lines:
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def _cell(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float | np.floating) else str(value)
