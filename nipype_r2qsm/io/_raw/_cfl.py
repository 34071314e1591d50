"""BART's cfl files of zero-filled k-space, with a JSON sidecar for what they lack."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ... import InputError
from ..._core import voxel_size
from .._bounds import check_size
from .._files import reading
from .._text import numbers, read_text
from ._readouts import LPS, READOUT, Readouts

# BART's dimensions are readout, two phase encodings and coils, with echoes sixth and 2D slices fourteenth.
_DIMENSIONS = 16
_COILS = 3
_ECHOES = 5
_SLICES = 13


@dataclass(frozen=True)
class _File:
    path: Path
    matrix: tuple[int, ...]
    coils: int
    echoes: int
    slices: int

    def mapped(self) -> np.ndarray:
        """Return (slice, echo, coil, z, y, x). Each mapping is dropped at once, so the file is never all in memory."""
        shape = (self.slices, self.echoes, self.coils, *self.matrix[::-1])
        return np.memmap(self.path, np.complex64, "r", shape=shape)

    def sampled(self) -> np.ndarray:
        """Return (slice, echo, z, y): the lines that are not zero. Two coils are asked, in case one is dead."""
        _, ny, nz = self.matrix
        sampled = np.zeros((self.slices, self.echoes, nz, ny), bool)
        for image in np.ndindex(self.slices, self.echoes):
            central_line = self.mapped()[image][:, nz // 2, ny // 2]
            strongest_coil = int(abs(central_line).sum(1).argmax())
            for coil in {0, strongest_coil}:
                sampled[image] |= self.mapped()[image][coil].any(-1)
        return sampled

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        _, ny, nz = self.matrix
        slices, echoes, z, y = np.unravel_index(rows["source"], (self.slices, self.echoes, nz, ny))
        return list(self.mapped()[slices, echoes, :, z, y])


def read_cfl(path: Path, metadata: Mapping[str, Any]) -> Readouts:
    file = _open(path)
    nx, ny, nz = file.matrix
    with reading(path, "cfl"):
        sampled = file.sampled()

    table = np.zeros(sampled.sum(), READOUT)
    table["source"] = np.flatnonzero(sampled)
    table["slice"], table["echo"], table["z"], table["y"] = np.nonzero(sampled)
    table["y"] -= ny // 2
    table["z"] -= nz // 2
    table["samples"] = nx
    table["centre"] = nx // 2
    table["imaging"] = True

    stated_affine = _stated_affine(path, metadata)
    affine = _centred_affine(path, metadata, (nx, ny, nz * file.slices)) if stated_affine is None else stated_affine
    voxel = voxel_size(affine)
    to_lps = LPS @ affine[:3]

    return Readouts(
        path=path,
        table=table,
        read=file.read,
        coils=file.coils,
        encoded=file.matrix,
        image=file.matrix,
        voxel=voxel,
        directions=None if stated_affine is None else (to_lps[:, :3] / voxel).T,
        positions={index: to_lps @ [nx // 2, ny // 2, nz // 2 + index, 1] for index in range(file.slices)},
        echo_times=[],
        metadata={},
    )


def read_cfl_volumes(path: Path) -> np.ndarray:
    """Return a file of images as (coil, x, y, z). The slices of a 2D scan lie along z."""
    file = _open(path)
    if file.echoes > 1:
        raise InputError(f"holds {file.echoes} echoes, where one image of each coil is due", file=path)
    by_coil = file.mapped()[:, 0].transpose(1, 4, 3, 2, 0)
    return by_coil.reshape(*by_coil.shape[:3], -1)


def _open(path: Path) -> _File:
    header = path.with_suffix(".hdr")
    with reading(header, "a BART header"):
        lines = [line.strip() for line in read_text(header).split("\n")]
        stated = [int(word) for word in lines[lines.index("# Dimensions") + 1].split()]
    sizes = (stated + [1] * _DIMENSIONS)[:_DIMENSIONS]

    check_size(header, sizes[:3], sizes[_ECHOES], sizes[_COILS])
    if any(size != 1 for axis, size in enumerate(sizes) if axis > _COILS and axis not in (_ECHOES, _SLICES)):
        raise InputError(
            "only BART's dimensions 0 to 3, 5 (echoes) and 13 (slices) may exceed 1; reshape it, "
            "or for coil maps ask ecalib for one set (-m1)",
            file=header,
        )
    with reading(path, "cfl"):
        if path.stat().st_size != 8 * math.prod(sizes):
            raise InputError(
                f"its size is not what {header.name} describes; it may be truncated, so copy it again", file=path
            )
    return _File(path, tuple(sizes[:3]), sizes[_COILS], sizes[_ECHOES], sizes[_SLICES])


def _no_geometry(path: Path) -> InputError:
    sidecar = path.with_suffix(".json").name
    return InputError(f"needs a sidecar, {sidecar}, with a 4×4 Affine or a VoxelSize of three mm values", file=path)


def _stated_affine(path: Path, metadata: Mapping[str, Any]) -> np.ndarray | None:
    """The sidecar may have it as four rows, or as one list."""
    if metadata.get("Affine") is None:
        return None
    flat = np.array(metadata["Affine"], object).ravel().tolist()
    values = numbers({"Affine": flat}, "Affine", path)
    if len(values) != 16 or not np.linalg.det(np.reshape(values, (4, 4))):
        raise _no_geometry(path)
    return np.reshape(values, (4, 4))


def _centred_affine(path: Path, metadata: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    voxel = numbers(metadata, "VoxelSize", path) or numbers(metadata, "AcquisitionVoxelSize", path)
    if len(voxel) != 3 or min(voxel) <= 0:
        raise _no_geometry(path)
    affine = np.diag([*voxel, 1.0])
    affine[:3, 3] = -np.array(voxel) * (np.array(shape) // 2)
    return affine
