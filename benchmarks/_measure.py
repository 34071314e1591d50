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

from nipype_r2qsm.metrics import nae, nrmse

R2QSM, TOOLS = (Path(sys.executable).with_name(name) for name in ("r2qsm", "r2qsm-tools"))
VEINS, NUCLEI = 8, (4, 5, 6, 7)


@dataclass
class Run:
    seconds: float
    peak_gb: float
    output: str

    @property
    def stages(self) -> dict[str, float]:
        return {
            name: float(time) for name, time in re.findall(r": ([a-z ]+?)(?: \(.*\))? took ([\d.]+) s", self.output)
        }


def measure(*commands: Sequence[Any], statuses: Sequence[int] = (0,), **settings: Any) -> Run:
    """Run commands side by side. The peak is the largest sum of resident memory over all their processes."""
    with tempfile.TemporaryFile("w+", encoding="utf-8") as log:
        start, peak = time.perf_counter(), 0
        processes = [
            psutil.Popen(list(map(str, c)), stdout=log, stderr=subprocess.STDOUT, **settings) for c in commands
        ]
        family, listed = processes, 0.0
        while running := [process for process in processes if process.poll() is None]:
            with contextlib.suppress(psutil.Error):  # one may end meanwhile
                if time.perf_counter() - listed > 1:  # listing children is slow enough to disturb the timing
                    listed, family = time.perf_counter(), [p for own in running for p in (own, *own.children(True))]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.1)
        log.seek(0)
        run = Run(time.perf_counter() - start, peak / 2**30, log.read())
    if any(process.returncode not in statuses for process in processes):
        raise SystemExit(run.output)
    return run


def warm_up(folder: Path, methods: Iterable[str] = ("amp-pe", "joint", "l1")) -> None:
    """Compile the kernels, which happens once after installation."""
    measure([TOOLS, "simulate", folder / "warm", "--shape", 24, 64, 48, "--rate", 0.3, "--coils", 16])
    for method in methods:
        measure([R2QSM, folder / "warm", folder / "warm-out", "--recon", method])


def read(root: Path, ending: str) -> np.ndarray:
    return nib.load(next(root.glob(f"sub-01/anat/*_{ending}.nii.gz"))).get_fdata(dtype="f4")


def score(dataset: Path, r2star: np.ndarray | None = None, chi: np.ndarray | None = None) -> dict[str, float]:
    """Return errors over the true brain less its outermost 3 mm."""
    truth = dataset / "derivatives/truth"
    labels, figures = read(truth, "dseg"), {}
    voxel = nib.load(next(truth.glob("sub-01/anat/*_dseg.nii.gz"))).header.get_zooms()
    core = ndimage.distance_transform_edt(labels > 0, sampling=voxel) > 3
    if r2star is not None:
        want = read(truth, "R2starmap")
        contrasts = [a[core & (labels == VEINS)].mean() - a[core & (labels < 3)].mean() for a in (r2star, want)]
        figures |= {"R2* NAE": nae(r2star, want, core), "vein contrast": contrasts[0] / contrasts[1]}
    if chi is not None:
        got, want = (a - a[core].mean() for a in (chi, read(truth, "Chimap")))
        means = [ndimage.mean(a, labels, NUCLEI) for a in (got, want)]
        figures |= {"χ NRMSE": nrmse(got, want, core), "nuclei slope": means[0] @ means[1] / (means[1] @ means[1])}
    return figures


def print_table(rows: Sequence[dict[str, Any]]) -> None:
    """Print rows as Markdown."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [
        [f"{v:.3g}" if isinstance(v := row.get(name, ""), float | np.floating) else str(v) for name in names]
        for row in rows
    ]
    print(
        "\n".join("| " + " | ".join(line) + " |" for line in (names, ["---"] * len(names), *cells)),
        end="\n\n",
        flush=True,
    )
