"""Put a real scan's echoes through simulated coils and undersampling, and compare each method with the original.

    python benchmarks/real_tissue.py BIDS_DIR [--rates 0.2 0.3] [--noise 0.02] [--pad 8] [--kind variable]

The original and each raw file go through r2qsm, with one mask.
The original's own noise is part of the reference, so no method can reach an error of 0. ``--pad`` puts empty voxels
around a cropped volume: no real object runs into the edge of the field of view, where coil maps are not periodic.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from _measure import R2QSM, Row, measure, print_table, read, write_images

from nipype_r2qsm.bids import find_scans
from nipype_r2qsm.io import Images, read_echoes, save, write_ismrmrd
from nipype_r2qsm.masks import brain_mask
from nipype_r2qsm.metrics import hfen, nae
from nipype_r2qsm.recon import sampling_pattern
from nipype_r2qsm.simulate import to_kspace

METHODS = ("lsq", "l1", "amp-pe", "joint")


@dataclass(frozen=True)
class Original:
    """A scan's complex echoes, scaled to a first echo of 1 in the brain."""

    echoes: np.ndarray
    echo_times: tuple[float, ...]
    affine: np.ndarray
    mask: np.ndarray


def read_original(dataset: Path, pad: int) -> Original:
    scan = read_echoes(Images(find_scans(dataset)[0].images))
    grid = scan.grid
    mask = grid.to_file(brain_mask(scan.magnitude, grid.affine))
    echoes = grid.to_file(scan.magnitude * np.exp(1j * np.nan_to_num(scan.phase)))
    echoes = echoes / np.median(abs(echoes[0])[mask])
    padded = np.stack([np.pad(echo, pad) for echo in echoes])
    return Original(padded, scan.acquisition.echo_times, grid.file_affine, np.pad(mask, pad))


def errors(maps: Path, original: Original, true_r2star: np.ndarray) -> Row:
    mask = original.mask
    last = len(original.echo_times)
    r2star = read(maps, "R2starmap")

    # The coil maps leave the first echo's phase open, so the phase gained since then is compared.
    gained = read(maps, f"echo-{last}_part-phase_MEGRE") - read(maps, "echo-1_part-phase_MEGRE")
    truly_gained = original.echoes[-1] * original.echoes[0].conj()
    return {
        "magnitude NAE": nae(read(maps, f"echo-{last}_part-mag_MEGRE"), abs(original.echoes[-1]), mask),
        "phase error (rad)": abs(np.angle(np.exp(1j * gained) * truly_gained.conj()))[mask].mean(),
        "R2* NAE": nae(r2star, true_r2star, mask),
        "R2* HFEN": hfen(r2star, true_r2star, mask),
    }


def compare(original: Original, rates: list[float], noise: float, kind: str, work: Path) -> list[Row]:
    mask = save(work / "mask.nii", original.mask, original.affine)

    def run(scan: Path, name: str, *options: str) -> Path:
        measure([R2QSM, scan, work / name, "--mask", mask, "--skip-qsm", *options])
        return work / name

    images = write_images(work / "scan", original.echoes, original.echo_times, original.affine, megahertz=127.7)
    true_r2star = read(run(images, "original"), "R2starmap")

    rows = []
    for rate in rates:
        pattern = sampling_pattern(original.echoes.shape[2:], rate, kind, centre=14)
        kspace = to_kspace(original.echoes, original.echo_times, original.affine, pattern, coils=16, noise=noise)
        raw = work / f"{rate}.h5"
        write_ismrmrd(raw, kspace)
        for method in METHODS:
            maps = run(raw, f"{method} {rate}", "--recon", method)
            rows.append({"rate": rate, "method": method} | errors(maps, original, true_r2star))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("--rates", nargs="+", type=float, default=(0.2, 0.3))
    parser.add_argument("--noise", type=float, default=0.02, help="against the first echo's median in the brain")
    parser.add_argument("--pad", type=int, default=0)
    parser.add_argument("--kind", default="poisson", help="of the pattern")
    given = parser.parse_args()

    original = read_original(given.dataset, given.pad)
    with tempfile.TemporaryDirectory() as work:
        print_table(compare(original, given.rates, given.noise, given.kind, Path(work)))


if __name__ == "__main__":
    main()
