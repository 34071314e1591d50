"""The memory that each stage needs, from its data's size. ``benchmarks/memory.py`` checks these against real peaks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from .. import InputError
from .._catalogue import ABOVE_ZERO, COUNT, Method, Stage, VoxelBytes, stages
from .._core import GIB
from ..io import Acquisition, Overrides, open_raw
from ..options import Options
from ..recon import MAX_VIRTUAL_COILS

# Python and the libraries, in GiB. A node that holds no data needs just this.
BASE_GB = 0.35
# Where stages run on several threads, each thread keeps some of the memory that it has freed.
_KEPT_BY_THREADS_GB = 0.15
_COMPLEX_BYTES = 8
# Coil maps take four bytes a coil, and cover a little over half of the grid.
_MAP_BYTES = 2.2
# A second set of maps, for what folds over, adds rows to the images and to the maps. No header shows if one is needed.
_WITH_SECOND_SET = 1.27
# Any other mask than the brain may hold the whole head.
_LARGER_MASK = 1.4
_COILS_IN_A_PACK = 8
_READ_BUFFER_BYTES = 2**27
# Of the samples, while a head that moved is put back.
_MOTION_COPIES = 2


class Sized(Protocol):
    def _footprint(self, options: Options) -> Size: ...


@dataclass(frozen=True)
class DataSize:
    """The size of a scan, from which a stage factory declares its nodes' memory.

    Attributes:
        shape: the matrix, (x, y, z), with any oversampling of y and z.
        echoes: their number.
        coils: the number of physical coils, for k-space.
        sampling_rate: the fraction of k-space that was measured.
    """

    shape: tuple[int, int, int]
    echoes: int
    coils: int = 16
    sampling_rate: float = 1.0

    def __post_init__(self) -> None:
        counts = (*self.shape, self.echoes, self.coils)
        is_rate = ABOVE_ZERO.admits(self.sampling_rate) and self.sampling_rate <= 1
        if len(self.shape) != 3 or not all(map(COUNT.admits, counts)) or not is_rate:
            raise InputError(f"{self} needs three sides, whole numbers above 0, and a rate above 0 and at most 1")

    @classmethod
    def of(cls, raw_file: Path | str, options: Options | None = None) -> DataSize:
        """Read a raw file's size from its headers.

        Args:
            raw_file: ISMRMRD, twix or cfl.
            options: for a file that needs its ``echo_times`` or ``sequence``.

        Returns:
            The size.
        """
        scan = open_raw(Path(raw_file), Overrides.of(options or Options())).acquisition
        nx, ny, nz = scan.shape
        if scan.plane:
            ny, nz = scan.plane
        echoes = len(scan.echo_times)
        return cls((nx, ny, nz), echoes, scan.coils, min(1.0, scan.samples / (nx * ny * nz * echoes)))

    def _footprint(self, options: Options) -> Size:
        voxels = math.prod(self.shape)
        samples = round(voxels * self.echoes * self.sampling_rate)
        return Size(voxels, self.echoes, voxels, samples, _virtual_coils(self.coils, options), self.coils)


@dataclass(frozen=True)
class Size:
    """All that the stages' memory depends on. The defaults are for a factory that is told no size.

    Attributes:
        voxels: of the published grid.
        grid_voxels, samples: for k-space, the voxels that are reconstructed, and one coil's samples in all echoes.
        coils, physical_coils: after compression, and before it.
        largest_file: the number of volumes in the largest image file.
        overlay_bytes: the size of the user's largest mask or segmentation.
        has_own_coil_maps: whether the coil maps are a user's, and so are held at full size.
        masks_brain: whether the mask is the brain's.
    """

    voxels: int = 256 * 256 * 128
    echoes: int = 6
    grid_voxels: int = 256 * 256 * 128
    samples: int = 256 * 256 * 128
    coils: int = 16
    physical_coils: int = 32
    largest_file: int = 0
    overlay_bytes: int = 0
    short_readout: bool = False
    has_own_coil_maps: bool = False
    masks_brain: bool = True

    @classmethod
    def of(cls, acquisition: Acquisition, options: Options) -> Size:
        return cls(
            voxels=math.prod(acquisition.shape),
            echoes=len(acquisition.echo_times),
            grid_voxels=acquisition.grid_voxels,
            samples=acquisition.samples,
            coils=_virtual_coils(acquisition.coils, options),
            physical_coils=acquisition.coils,
            largest_file=acquisition.largest_file,
            short_readout=acquisition.short_readout,
            masks_brain=options.mask == "brain",
        )

    def _footprint(self, options: Options) -> Size:
        return self

    def memory_gb(self, step: Stage | Method) -> float:
        return round(BASE_GB + self._bytes(step) / GIB, 2)

    def _bytes(self, step: Stage | Method) -> float:
        stage = step.stage if isinstance(step, Method) else step
        kspace = _COMPLEX_BYTES * self.samples * self.coils
        own_maps = _COMPLEX_BYTES * self.grid_voxels * self.has_own_coil_maps
        if stage is stages.RAW_READING:
            return 1.2 * kspace + _READ_BUFFER_BYTES
        if stage is stages.MOTION:
            return _MOTION_COPIES * kspace + self._image_and_map_bytes(stage.memory) + stage.memory.fixed
        if stage is stages.COIL_MAPS:
            coarse_maps = self.grid_voxels * stage.memory.once + stage.memory.fixed
            return kspace + coarse_maps + own_maps * (2 * self.physical_coils + self.coils)
        if isinstance(step, Method) and stage is stages.RECONSTRUCTION:
            return self._reconstruction_bytes(step) + own_maps * self.coils

        need = step.memory or stage.memory
        volumes = max(self.echoes, self.largest_file) if stage is stages.READING else self.echoes
        voxels = self.voxels * (_LARGER_MASK if need.in_mask and not self.masks_brain else 1)
        return voxels * need.total(volumes) + need.overlay_copies * self.overlay_bytes + need.fixed

    @property
    def _packed_coils(self) -> int:
        return _COILS_IN_A_PACK * math.ceil(self.coils / _COILS_IN_A_PACK)

    def _image_and_map_bytes(self, images: VoxelBytes) -> float:
        return self.grid_voxels * (images.total(self.echoes) + _MAP_BYTES * self._packed_coils)

    def _reconstruction_bytes(self, method: Method) -> float:
        need = method.memory or method.stage.memory
        images_and_maps = _WITH_SECOND_SET * self._image_and_map_bytes(need)
        packed_samples = _COMPLEX_BYTES * self.samples * self._packed_coils

        copies_of_samples = 1.0
        if method.keeps_residuals:
            copies_of_samples += 1
        if self.short_readout:
            copies_of_samples += 1.5
        return images_and_maps + copies_of_samples * packed_samples + need.fixed


def together_gb(nodes_gb: Sequence[float]) -> float:
    """Return the memory of nodes that run together in one process, and so share the libraries."""
    return round(BASE_GB + _KEPT_BY_THREADS_GB + sum(own - BASE_GB for own in nodes_gb), 2)


def _virtual_coils(physical_coils: int, options: Options) -> int:
    return min(physical_coils, options.virtual_coils or MAX_VIRTUAL_COILS)
