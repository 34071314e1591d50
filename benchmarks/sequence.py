"""R2* and the field from a written sequence, played by an independent phase-graph simulator.

pip install MRzeroCore    # it needs PyTorch, and has terms of its own
python benchmarks/sequence.py
"""

import tempfile
from pathlib import Path

import h5py
import ismrmrd
import MRzeroCore as mr0
import nibabel as nib
import numpy as np
import torch
from _measure import R2QSM, TOOLS, Row, measure, print_table, read
from scipy import ndimage

from nipype_r2qsm.simulate import coil_maps

SHAPE = np.array([24, 24, 16])
VOXEL = 8.0
COILS = 8
# Four quarters of a cylinder: T1, T2 and T2′ in s, and the frequency in Hz.
TISSUES = np.array([[0.85, 0.07, 0.15, 5], [1.3, 0.09, 0.25, -5], [1.0, 0.05, 0.05, 12], [2.0, 0.2, 0.5, 0]])
HEADER = (
    '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><experimentalConditions><H1resonanceFrequency_Hz>127700000'
    "</H1resonanceFrequency_Hz></experimentalConditions><encoding><trajectory>cartesian</trajectory></encoding>"
    "</ismrmrdHeader>"
)


def quarters() -> np.ndarray:
    """Return each voxel's tissue, counted from 1."""
    x, y, z = np.indices(SHAPE) - SHAPE[:, None, None, None] // 2
    inside = (np.hypot(x + 0.5, y + 0.5) < 10) & (abs(z) < 5)
    return inside * (1 + (x < 0) + 2 * (y < 0))


def play(sequence_file: Path, labels: np.ndarray) -> np.ndarray:
    """Return (readout, coil, sample), with a little noise."""
    t1, t2, t2_prime, hertz = (torch.tensor(np.append(1, column)[labels], dtype=torch.float32) for column in TISSUES.T)
    density = torch.tensor(labels > 0, dtype=torch.float32)
    affine = nib.affines.from_matvec(VOXEL * np.eye(3), -VOXEL * (SHAPE // 2))
    phantom = mr0.VoxelGridPhantom(
        PD=density,
        T1=t1,
        T2=t2,
        T2dash=t2_prime,
        D=density,
        B0=hertz,
        B1=torch.ones(1, *SHAPE),
        coil_sens=torch.tensor(coil_maps(tuple(SHAPE), COILS)),
        affine=torch.tensor(affine[:3], dtype=torch.float32),
    ).build()

    sequence = mr0.Sequence.import_file(str(sequence_file))
    graph = mr0.compute_graph(sequence, phantom, max_state_count=200, min_state_mag=1e-4)
    signal = mr0.execute_graph(graph, sequence, phantom, 1e-3, 1e-3, print_progress=False).numpy()
    signal = signal.reshape(-1, SHAPE[0], COILS).transpose(0, 2, 1)
    noise = np.random.default_rng(0).normal(0, 1e-4 * abs(signal).max(), (*signal.shape, 2)) @ [1, 1j]
    return (signal + noise).astype(np.complex64)


def write_raw(path: Path, signal: np.ndarray) -> None:
    """Write ISMRMRD with no labels, matrix or times, so that all comes from the sequence."""
    records = np.zeros(len(signal), ismrmrd.hdf5.acquisition_dtype)
    heads = records["head"]
    heads["active_channels"], heads["number_of_samples"] = signal.shape[1:]
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.diag([-1, -1, 1])
    for number, samples in enumerate(signal):
        records["data"][number] = np.ascontiguousarray(samples).view(np.float32).ravel()
        records["traj"][number] = np.zeros(0, np.float32)
    with h5py.File(path, "w") as file:
        file.create_dataset("dataset/xml", data=[HEADER.encode()], dtype=h5py.vlen_dtype(bytes))
        file.create_dataset("dataset/data", data=records)


def run(folder: Path, rate: float, options: list[str]) -> list[Row]:
    protocol = ["--fov", *SHAPE * VOXEL, "--matrix", *SHAPE, "--echo-times", 7.32, 16, 24.68, 33.36, "--tr", 38]
    measure([TOOLS, "sequence", folder / "scan.seq", *protocol, "--rate", rate, "--centre", 10, *options])
    labels = quarters()
    write_raw(folder / "scan.h5", play(folder / "scan.seq", labels))
    # In this simulator a higher field lowers the phase.
    measure([R2QSM, folder / "scan.h5", folder / "maps", "--mask", "threshold", "--recon", "joint", "--flip-phase"])

    r2star = read(folder / "maps", "R2starmap")
    field = nib.load(next(folder.glob("maps/sub-01/fmap/*total_fieldmap.nii.gz"))).get_fdata()
    rows = []
    for label, (_, t2, t2_prime, hertz) in enumerate(TISSUES, 1):
        core = ndimage.binary_erosion(labels == label)
        true = 1 / t2 + 1 / t2_prime
        found = np.median(r2star[core])
        rows.append(
            {
                "rate": rate,
                "options": " ".join(options),
                "true R2*": true,
                "R2*": found,
                "error, %": 100 * (found / true - 1),
                "true field, Hz": hertz,
                "field, Hz": np.median(field[core]),
            }
        )
    return rows


if __name__ == "__main__":
    table = []
    for sampled, kind, order, version in (
        (1.0, "poisson", "strips", "1.5"),
        (0.5, "poisson", "strips", "1.4"),
        (0.5, "variable", "spread", "1.5"),
        (0.5, "variable", "spread", "1.4"),
    ):
        with tempfile.TemporaryDirectory() as work:
            table += run(Path(work), sampled, ["--kind", kind, "--order", order, "--pulseq-version", version])
    print_table(table)
