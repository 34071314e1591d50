"""Each stage's real peak memory against what its node declares, and the image path's time in FFTs.

python benchmarks/memory.py [--shape 128 192 160]
"""

import argparse
import contextlib
import subprocess
import tempfile
import threading
import timeit
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil
from _measure import R2QSM, STAGE_LINE, Row, measure, print_table, simulate, warm_up
from scipy import fft

from nipype_r2qsm._catalogue import Method, Stage, chosen_method, method_names, stages
from nipype_r2qsm.bids import find_scans
from nipype_r2qsm.options import Options
from nipype_r2qsm.workflows import plan_scan

_IMAGE_STAGES = (
    stages.READING,
    stages.MASK,
    stages.DECAY_FIT,
    stages.FIELD_FIT,
    stages.BACKGROUND,
    stages.INVERSION,
    stages.PICTURES,
    stages.WRITING,
)


def peaks(dataset: Path, output: Path, *options: str) -> dict[str, float]:
    """Return the worker's peak in GB during each stage."""
    peaks_by_stage = {}
    peak_bytes = 0
    done = threading.Event()

    def watch(process: psutil.Popen) -> None:
        nonlocal peak_bytes
        with contextlib.suppress(psutil.Error):  # the run has ended
            while not done.wait(0.01):
                for worker in process.children():
                    peak_bytes = max(peak_bytes, worker.memory_info().rss)

    with psutil.Popen([R2QSM, dataset, output, *options], stdout=subprocess.PIPE, text=True) as process:
        threading.Thread(target=watch, args=(process,)).start()
        for line in process.stdout:
            if stage := STAGE_LINE.search(line):
                peaks_by_stage[stage[1]] = peak_bytes / 2**30
                peak_bytes = 0
        done.set()
    return peaks_by_stage


def compare(dataset: Path, steps: Sequence[Stage | Method], *options: str) -> list[Row]:
    size = plan_scan(find_scans(dataset)[0], Options()).size
    peaks_by_stage = peaks(dataset, Path(tempfile.mkdtemp(dir=dataset.parent)), *options)

    rows = []
    for step in steps:
        peak = peaks_by_stage[step.stage.name if isinstance(step, Method) else step.name]
        declared = size.memory_gb(step)
        rows.append({"step": step.name, "peak GB": peak, "declared GB": declared, "ratio": peak / declared})
    return rows


def time_in_ffts(images: Path, shape: list[int]) -> None:
    volume = np.ones(shape, np.float32)
    fft_seconds = min(timeit.repeat(lambda: fft.rfftn(volume), number=5, repeat=5)) / 5
    run = measure([R2QSM, images, images.with_name("timed")])
    calls = run.seconds / fft_seconds
    print(f"From images: {run.seconds:.1f} s, the time of {calls:.0f} rfftn calls, in {run.peak_gb:.1f} GB\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shape", nargs=3, type=int, default=(128, 192, 160))
    shape = parser.parse_args().shape

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        images = simulate(folder / "images", "--shape", *shape)
        kspace = simulate(folder / "kspace", "--shape", *shape, "--rate", 0.1, "--coils", 16)
        time_in_ffts(images, shape)

        rows = compare(images, _IMAGE_STAGES)
        rows += compare(kspace, [stages.RAW_READING, stages.COIL_MAPS])
        for method in method_names("recon"):
            rows += compare(kspace, [chosen_method("recon", method)], "--recon", method)
    print_table(rows)


if __name__ == "__main__":
    main()
