"""Each stage's real peak memory against what its node declares.

python benchmarks/memory.py [--shape 128 192 160]
"""

import argparse
import contextlib
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil
from _measure import R2QSM, STAGE_LINE, Row, print_table, simulate, warm_up, write_kspace

from nipype_r2qsm._catalogue import Method, Stage, chosen_method, method_names, stages
from nipype_r2qsm.bids import find_scans
from nipype_r2qsm.options import Options
from nipype_r2qsm.recon import Geometry, KSpace, centred_fft, sampling_pattern
from nipype_r2qsm.simulate import ECHO_TIMES, coil_maps, phantom
from nipype_r2qsm.workflows import plan_scan

# Of the head's length, in the scan that folds over.
_FIELD_OF_VIEW = 0.82
_IMAGE_STAGES = (
    stages.READING,
    stages.MASK,
    stages.SIGNAL_CHECK,
    stages.DECAY_FIT,
    stages.FIELD_FIT,
    chosen_method("background", "lbv"),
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
        while not done.wait(0.01):
            with contextlib.suppress(psutil.Error):  # a process may end meanwhile
                for worker in process.children():
                    peak_bytes = max(peak_bytes, worker.memory_info().rss)

    with psutil.Popen([R2QSM, dataset, output, "--verbose", *options], stdout=subprocess.PIPE, text=True) as process:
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


def side_by_side(dataset: Path) -> Row:
    declared = plan_scan(find_scans(dataset)[0], Options()).side_by_side_gb
    peak = max(peaks(dataset, Path(tempfile.mkdtemp(dir=dataset.parent))).values())
    return {"step": "images, side by side", "peak GB": peak, "declared GB": declared, "ratio": peak / declared}


def write_folded(dataset: Path, shape: Sequence[int]) -> Path:
    """Write a head that is longer than its field of view along y, and so needs a second set of coil maps."""
    nx, ny, nz = shape
    head = phantom((nx, 2 * round(ny / _FIELD_OF_VIEW / 2), nz))
    coils = coil_maps(head.mask.shape, 16)
    overhang = (head.mask.shape[1] - ny) // 2
    pattern = sampling_pattern((ny, nz), 0.1)
    rng = np.random.default_rng(0)

    def lines(image: np.ndarray) -> np.ndarray:
        folded = image[:, overhang:-overhang].copy()
        folded[:, :overhang] += image[:, -overhang:]
        folded[:, -overhang:] += image[:, :overhang]
        samples = centred_fft(folded, (1, 2))[:, pattern]
        return samples + rng.normal(0, 0.02, (*samples.shape, 2)) @ [1, 1j]

    samples = tuple(np.stack([lines(coil * echo) for coil in coils], 1).astype("c8") for echo in head.echoes())
    masks = np.array([pattern for _ in samples])
    kspace = KSpace(samples, masks, ECHO_TIMES, Geometry(head.affine, (nx, ny, nz)), frequency=127.7e6)
    return write_kspace(dataset, kspace)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shape", nargs=3, type=int, default=(128, 192, 160))
    shape = parser.parse_args().shape

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        images = simulate(folder / "images", "--shape", *shape)
        kspace = simulate(folder / "kspace", "--shape", *shape, "--rate", 0.1, "--coils", 16)

        rows = compare(images, _IMAGE_STAGES, "--plugin", "Linear")
        rows.append(side_by_side(images))
        for method in method_names("recon"):
            before = [stages.RAW_READING, stages.COIL_MAPS] if method == "amp-pe" else []
            rows += compare(kspace, [*before, chosen_method("recon", method)], "--recon", method, "--skip-qsm")
        folded = write_folded(folder / "folded", shape)
        for method in ("amp-pe", "joint"):
            (row,) = compare(folded, [chosen_method("recon", method)], "--recon", method, "--skip-qsm")
            rows.append(row | {"step": f"{method}, folded over"})
        protocol = ["--shape", shape[0] // 2, *shape[1:], "--rate", 0.1, "--coils", 16]
        moving = simulate(folder / "moving", *protocol, "--motion", 3, "--order", "spread")
        rows += compare(moving, [stages.MOTION], "--recon", "joint", "--skip-qsm")
    print_table(rows)


if __name__ == "__main__":
    main()
