"""BART's reconstruction of a raw scan. It needs Debian's bart and libopenblas0-openmp.

It runs ESPIRiT and then 30 ℓ1-wavelet iterations for each echo, as many echoes at a time as there are cores.
"""

import os
from pathlib import Path

import numpy as np
from _measure import Run, measure, write_images

from nipype_r2qsm.io import open_raw
from nipype_r2qsm.recon import KSpace, centred_fft

WEIGHT = 0.01


def write_for_bart(kspace: KSpace, folder: Path) -> None:
    """Write each echo's zero-filled k-space as k0.cfl, k1.cfl and so on."""
    dimensions = " ".join(map(str, (*kspace.shape, kspace.coils)))
    for echo, (samples, mask) in enumerate(zip(kspace.samples, kspace.masks, strict=True)):
        dense = np.zeros((*samples.shape[:2], *mask.shape), np.complex64)
        dense[:, :, mask] = centred_fft(samples, (0,))
        dense.transpose(1, 3, 2, 0).tofile(folder / f"k{echo}.cfl")
        (folder / f"k{echo}.hdr").write_text(f"# Dimensions\n{dimensions}\n")


def run_bart(dataset: Path, folder: Path, cores: int = 2, weight: float = WEIGHT) -> Run:
    """Return BART's time and memory. Its echoes are left in ``folder / "bart"``, as a BIDS dataset."""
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
    write_images(folder / "bart", images, kspace.echo_times, kspace.geometry.affine, kspace.frequency / 1e6)
    return Run(sum(run.seconds for run in runs), max(run.peak_gb for run in runs), output="")
