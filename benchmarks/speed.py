"""Time, peak memory and error of r2qsm and of BART on a simulated head that fills its field of view, in one run.

    python benchmarks/speed.py [--shape 64 192 160] [--coils 16] [--no-bart] [--paper]

BART comes from Debian's bart and libopenblas0-openmp. It runs ESPIRiT and then 30 ℓ1-wavelet iterations for each
echo, as many echoes at a time as there are cores, and stops at the echoes. r2qsm runs from the raw file to χ.
"""

import argparse
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from _measure import R2QSM, Row, Run, measure, print_table, score, score_output, warm_up

from nipype_r2qsm.decay import fit_decay
from nipype_r2qsm.io import open_raw, save, write_ismrmrd, write_json
from nipype_r2qsm.recon import KSpace, centred_fft, sampling_pattern
from nipype_r2qsm.simulate import ECHO_TIMES, phantom, to_kspace

# The phantom is made this much larger and cropped, so that its scalp reaches the edges as a user's does.
ZOOM = 1.08
PAPER_SHAPE = (320, 320, 208)
PAPER_COILS = 32
PAPER_LABEL = "joint, the paper's size"


def write_scan(dataset: Path, shape: Sequence[int], coils: int) -> Path:
    """Write a tenth of k-space, with its truth."""
    head = phantom([round(ZOOM * length) for length in shape])
    starts = (np.array(head.s0.shape) - shape) // 2
    crop = (..., *(slice(start, start + length) for start, length in zip(starts, shape, strict=True)))
    pattern = sampling_pattern((shape[1], shape[2]), 0.1)
    kspace = to_kspace(head.echoes()[crop], ECHO_TIMES, head.affine, pattern, coils=coils, noise=0.03)

    write_json(dataset / "dataset_description.json", {"Name": "A simulated head", "BIDSVersion": "1.10.0"})
    write_ismrmrd(dataset / "sourcedata/sub-01/anat/sub-01_MEGRE.h5", kspace)
    for ending, volume in {"R2starmap": head.r2star, "Chimap": head.chi, "dseg": head.labels}.items():
        save(dataset / f"derivatives/truth/sub-01/anat/sub-01_{ending}.nii.gz", volume[crop], head.affine)
    return dataset


def write_for_bart(kspace: KSpace, folder: Path) -> None:
    """Write each echo's zero-filled k-space as k0.cfl, k1.cfl and so on."""
    dimensions = " ".join(map(str, (*kspace.shape, kspace.coils)))
    for echo, (samples, mask) in enumerate(zip(kspace.samples, kspace.masks, strict=True)):
        dense = np.zeros((*samples.shape[:2], *mask.shape), np.complex64)
        dense[:, :, mask] = centred_fft(samples, (0,))
        dense.transpose(1, 3, 2, 0).tofile(folder / f"k{echo}.cfl")
        (folder / f"k{echo}.hdr").write_text(f"# Dimensions\n{dimensions}\n")


def run_bart(dataset: Path, folder: Path, cores: int, weight: float) -> tuple[Run, np.ndarray]:
    """Return BART's time and memory, and the R2* of its echoes."""
    raw = open_raw(next(dataset.rglob("*.h5")))
    kspace = raw.kspace(virtual_coils=raw.acquisition.coils)
    write_for_bart(kspace, folder)

    def side_by_side(*commands: list[object]) -> Run:
        return measure(*commands, cwd=folder, env=os.environ | {"OMP_NUM_THREADS": str(cores // len(commands))})

    echoes = range(len(kspace.masks))
    pics = ["bart", "pics", "-S", "-w", 1, "-l1", "-r", weight, "-i", 30]
    runs = [side_by_side(["bart", "ecalib", "-m1", "k0", "maps"])]
    for first in echoes[::cores]:
        runs.append(side_by_side(*([*pics, f"k{echo}", "maps", f"z{echo}"] for echo in echoes[first : first + cores])))

    images = [np.fromfile(folder / f"z{echo}.cfl", np.complex64).reshape(kspace.shape, order="F") for echo in echoes]
    whole = Run(sum(run.seconds for run in runs), max(run.peak_gb for run in runs), output="")
    return whole, fit_decay(abs(np.stack(images)), kspace.echo_times).r2star


def print_totals(runs: dict[str, Run], errors: dict[str, Row]) -> None:
    baseline = "BART" if "BART" in runs else next(iter(runs))
    rows = []
    for label, run in runs.items():
        ratio = "" if label == PAPER_LABEL else runs[baseline].seconds / run.seconds
        row = {"method": label, "seconds": run.seconds, f"times faster than {baseline}": ratio, "peak GB": run.peak_gb}
        rows.append(row | errors[label])
    print_table(rows)


def print_stages(runs: dict[str, Run]) -> None:
    rows: dict[str, Row] = {}
    for label, run in runs.items():
        if label == "BART":
            continue
        stages = run.stages | {"start-up and Nipype": run.seconds - sum(run.stages.values())}
        for stage, seconds in stages.items():
            rows.setdefault(stage, {"seconds": stage})[label] = seconds
    print_table(list(rows.values()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shape", nargs=3, type=int, default=(64, 192, 160))
    parser.add_argument("--coils", type=int, default=16)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--methods", nargs="+", default=("amp-pe", "joint", "l1", "lsq"))
    parser.add_argument("--bart-weight", type=float, default=0.01)
    parser.add_argument("--no-bart", action="store_true")
    parser.add_argument("--paper", action="store_true", help="also run joint on a scan of the paper's size")
    given = parser.parse_args()
    if not given.no_bart and not shutil.which("bart"):
        parser.error("bart is not installed; install it, or give --no-bart")

    options = {method: ["--recon", method, "--nprocs", given.cores] for method in given.methods}
    options[f"{given.methods[0]}, one thread"] = ["--recon", given.methods[0], "--nprocs", 1]
    runs = {}
    errors = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        scan = write_scan(folder / "scan", given.shape, given.coils)
        for label, own_options in options.items():
            runs[label] = measure([R2QSM, scan, folder / label, *own_options])
            errors[label] = score_output(scan, folder / label)
        if not given.no_bart:
            runs["BART"], r2star = run_bart(scan, folder, given.cores, given.bart_weight)
            errors["BART"] = score(scan, r2star)
        if given.paper:
            scan = write_scan(folder / "large", PAPER_SHAPE, PAPER_COILS)
            output = folder / "large-maps"
            runs[PAPER_LABEL] = measure([R2QSM, scan, output, "--recon", "joint", "--nprocs", given.cores])
            errors[PAPER_LABEL] = score_output(scan, output)

    print_totals(runs, errors)
    print_stages(runs)


if __name__ == "__main__":
    main()
