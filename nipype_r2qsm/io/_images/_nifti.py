"""NIfTI files.

``open_nifti`` checks a header, ``read_stored`` gives the values as the file holds them, and ``load`` gives them as the
numerics take them. A user's image on another grid is an ``Overlay``.
"""

from __future__ import annotations

import gzip
import logging
import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from ... import InputError
from ..._core import contiguous, voxel_size
from .._bounds import check_size
from .._files import reading, replacing
from ._grid import Form, Grid

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
# Deflate cannot pack more than about this many bytes into one.
_MAX_DEFLATE = 1100
# A look at what a file holds reads at most this many voxels of a volume.
_SAMPLE_VOXELS = 2**22
_PIECE_BYTES = 2**20


@dataclass(frozen=True)
class Stored:
    """A file's values as (volume, x, y, z), in its own orientation and before its slope and intercept."""

    values: np.ndarray
    slope: float
    intercept: float
    grid: Grid

    def as_floats(self) -> Stored:
        """Return the same values as float32 or complex64, in an array that can be written."""
        kind = np.complex64 if self.values.dtype.kind == "c" else np.float32
        return replace(self, values=self.values.astype(kind, copy=not self.values.flags.writeable))

    def scaled(self) -> np.ndarray:
        if (self.slope, self.intercept) == (1, 0):
            return self.values
        return self.values * self.slope + self.intercept


def open_nifti(path: Path) -> tuple[Any, Grid]:
    """Return an image whose header is sound and whose data are all there, and its grid in mm."""
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL + 1)
    with reading(path, "NIfTI"):
        image: Any = nib.load(path, mmap=False)
        shape = tuple(map(int, (*image.shape, 1, 1)[:3]))
        check_size(path, shape, echoes=math.prod(image.shape[3:4]), coils=math.prod(image.shape[4:]))
        if image.get_data_dtype().kind not in "biufc":
            raise InputError("holds colours, not numbers; export the original images", file=path)
        if isinstance(image, nib.Nifti1Image):
            _check_length(path, _length(image))

        grid = _grid_of(image, shape)
        if not np.isfinite(grid.file_affine).all() or np.linalg.matrix_rank(grid.file_affine[:3, :3]) < 3:
            raise InputError("its affine is singular, so its voxels have no size; repair the header", file=path)
    return image, grid


def _grid_of(image: Any, shape: tuple[int, ...]) -> Grid:
    affine = np.array(image.affine, float)
    if isinstance(image, nib.MGHImage):
        return Grid.in_scanner(shape, affine)
    if not isinstance(image, nib.Nifti1Pair):  # Analyze
        return Grid(shape, affine, Form(affine, 0), Form(affine, 0))

    unit, _ = image.header.get_xyzt_units()
    to_mm = np.diag([*[_MILLIMETRES.get(unit, 1.0)] * 3, 1])

    def form(matrix: np.ndarray | None, code: int) -> Form:
        return Form(to_mm @ (affine if matrix is None else matrix), int(code))

    return Grid(shape, to_mm @ affine, form(*image.get_qform(coded=True)), form(*image.get_sform(coded=True)))


def read_description(path: Path) -> str:
    image, _ = open_nifti(path)
    return bytes(image.header["descrip"]).rstrip(b"\0").decode(errors="replace") if "descrip" in image.header else ""


def count_volumes(image: Any) -> int:
    return math.prod(image.shape[3:])


def _length(image: Any) -> int:
    """Return the bytes of a file once it is unpacked."""
    proxy = image.dataobj
    return int(proxy.offset + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize)


def _check_length(path: Path, needed: int) -> None:
    size = path.stat().st_size
    if path.suffix.lower() == ".gz" and needed <= _MAX_DEFLATE * size:
        with path.open("rb") as file:
            file.seek(-4, 2)
            if int.from_bytes(file.read(), "little") == needed % 2**32:  # gzip ends with the unpacked length
                return
        with gzip.open(path) as stream:
            size = stream.seek(needed)
    if size < needed:
        raise InputError("truncated: its header describes more data than it holds; copy or export it again", file=path)


def read_stored(path: Path, mapped: bool = False) -> Stored:
    """Return a file's values in the type that they are stored in. They may be read-only.

    With ``mapped``, an unpacked file's values are a view of it, which saves a copy. A change never reaches the file.
    """
    image, grid = open_nifti(path)
    proxy = image.dataobj
    with reading(path, "NIfTI"):
        if mapped and path.suffix.lower() == ".nii":
            values = np.asarray(np.memmap(path, proxy.dtype, "c", proxy.offset, proxy.shape, order="F"))
        elif path.suffix.lower() in (".gz", ".nii"):
            values = np.ndarray(proxy.shape, proxy.dtype, _content(path, _length(image)), proxy.offset, order="F")
        else:
            values = np.asarray(proxy.get_unscaled())

    volumes = np.moveaxis(values.reshape((*grid.shape, -1), order="F"), 3, 0)
    return Stored(volumes, float(proxy.slope), float(proxy.inter), grid)


def _content(path: Path, length: int) -> np.ndarray:
    content = np.empty(length, np.uint8)
    with igzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as stream:
        for start in range(0, length, _PIECE_BYTES):
            piece = content[start : start + _PIECE_BYTES]
            if stream.readinto(piece.data) < len(piece):
                raise EOFError("it ends too soon")
        stream.read(1)  # the checksum is only tested at the end of the stream
    return content


def load(path: Path | str, like: Grid | None = None, mapped: bool = False) -> tuple[np.ndarray, Grid]:
    """Return (volume, ...) in the working orientation, and the grid, which must hold the voxels of ``like``."""
    stored = read_stored(Path(path), mapped).as_floats()
    if like is not None and not stored.grid.matches(like):
        raise InputError("lies on another grid than the images that go with it; resample it first", file=path)
    return stored.grid.to_working(stored.scaled()), stored.grid


def load_sample(path: Path, volume: int = 0) -> np.ndarray:
    """Return the middle slices of one volume, in the file's orientation. However large the file, they are few."""
    image, grid = open_nifti(path)
    nx, ny, nz = grid.shape
    slices = min(nz, max(1, _SAMPLE_VOXELS // (nx * ny)))
    start = (nz - slices) // 2
    with reading(path, "NIfTI"):
        volumes = image.dataobj.reshape((nx, ny, nz, count_volumes(image)))
        sample = volumes[:, :, start : start + slices, volume]
    return np.nan_to_num(abs(sample) if sample.dtype.kind == "c" else sample, posinf=0, neginf=0).astype(np.float32)


def save(path: Path | str, volumes: np.ndarray, place: np.ndarray | Grid, description: str = "") -> Path:
    """Write (x, y, z) or (volume, x, y, z), whole or not at all. The same values always give the same bytes.

    ``place`` is an affine in the scanner's coordinates, or the grid of a file whose forms and their codes are kept.
    ``description`` goes into the header.
    """
    path = Path(path).absolute()
    grid = place if isinstance(place, Grid) else Grid.in_scanner(volumes.shape[-3:], place)
    data = contiguous(volumes.swapaxes(-1, -3)).T  # x runs fastest in the file
    kind = {"b": np.uint8, "f": np.float32, "c": np.complex64}.get(data.dtype.kind, data.dtype)

    image = nib.Nifti1Image(data.astype(kind, copy=False), None)
    image.header["pixdim"][1:4] = voxel_size(grid.file_affine)
    image.header["descrip"] = description.encode()
    image.header.set_xyzt_units("mm", "sec")
    if grid.qform.code:
        image.header.set_qform(grid.qform.affine, grid.qform.code)
    if grid.sform.code:
        image.header.set_sform(grid.sform.affine, grid.sform.code)

    with replacing(path) as partial, partial.open("wb") as file:
        if path.suffix == ".gz":
            file.write(isal_zlib.compress(image.to_bytes(), 1, wbits=31))  # gzip, in a quarter of zlib's time
        else:
            image.to_stream(file)
    return path


def save_working(path: Path, volumes: np.ndarray, grid: Grid, description: str = "") -> Path:
    """Write volumes that are in the working orientation as a file on ``grid``."""
    return save(path, grid.to_file(volumes), grid, description)


def copy_without_text(source: Path, target: Path) -> None:
    """Write a packed copy of an image. dcm2niix leaves the time of day, and sometimes a comment, in the header."""
    image, _ = open_nifti(source)
    header = image.header.copy()
    header["descrip"] = b""
    header["aux_file"] = b""
    header.extensions.clear()
    header.set_slope_inter(image.dataobj.slope, image.dataobj.inter)
    header["vox_offset"] = header.single_vox_offset

    with reading(source, "NIfTI"), nib.openers.Opener(str(source)) as original, target.open("wb") as file:
        original.seek(image.dataobj.offset)
        with igzip.IGzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0) as copy:
            header.write_to(copy)
            shutil.copyfileobj(original, copy, _PIECE_BYTES)
