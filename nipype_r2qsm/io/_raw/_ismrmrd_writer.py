"""Writing k-space as ISMRMRD."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ... import GYROMAGNETIC_RATIO
from ..._core import voxel_size
from ...recon import KSpace, centred_fft
from .._files import replacing
from ._readouts import LPS


def write_ismrmrd(path: Path, kspace: KSpace) -> Path:
    """Write a 3D scan, or a stack of 2D slices."""
    from ismrmrd.hdf5 import acquisition_dtype

    with replacing(path) as partial, h5py.File(partial, "w", locking=False) as file:
        file.create_dataset("dataset/xml", data=[_header(kspace)], dtype=h5py.vlen_dtype(bytes))
        store = file.create_dataset("dataset/data", (0,), acquisition_dtype, maxshape=(None,), chunks=(256,))
        for echo in range(len(kspace.masks)):
            records = _records(kspace, echo, acquisition_dtype)
            store.resize((len(store) + len(records),))
            store[-len(records) :] = records
    return path


def _is_2d(kspace: KSpace) -> bool:
    return kspace.geometry.axes != (0, 1, 2)


def _grid(kspace: KSpace) -> np.ndarray:
    """Return the reconstructed grid along readout, phase and slice."""
    return np.array(kspace.shape)[list(kspace.geometry.axes)]


def _records(kspace: KSpace, echo: int, record_type: np.dtype) -> np.ndarray:
    samples = kspace.samples[echo]
    mask = kspace.masks[echo]
    length, _, slice_count = _grid(kspace)
    nx, ny, nz = kspace.geometry.shape

    if _is_2d(kspace):
        planes = np.zeros((slice_count, kspace.coils, *mask.shape), np.complex64)
        planes[..., mask] = samples
        by_line = planes[:, :, mask.any(1)].transpose(0, 2, 1, 3)
        lines = by_line.reshape(-1, kspace.coils, length)
        slices, y = np.nonzero(np.tile(mask.any(1), (slice_count, 1)))
        z = np.zeros_like(y)
        depths = slices
    else:
        lines = centred_fft(samples, (0,)).T
        if kspace.readouts is not None:
            lines *= kspace.readouts[echo]
        y, z = np.nonzero(mask)
        slices = np.zeros_like(y)
        depths = np.full_like(y, nz // 2)

    records = np.zeros(len(lines), record_type)
    head = records["head"]
    head["version"] = 1
    head["number_of_samples"] = length
    head["center_sample"] = length // 2
    head["available_channels"] = kspace.coils
    head["active_channels"] = kspace.coils

    to_lps = LPS @ kspace.geometry.affine[:3]
    head["read_dir"], head["phase_dir"], head["slice_dir"] = (to_lps[:, :3] / voxel_size(to_lps)).T
    head["position"] = to_lps @ [nx // 2, ny // 2, 0, 1] + np.outer(depths, to_lps[:, 2])
    head["idx"]["kspace_encode_step_1"] = y
    head["idx"]["kspace_encode_step_2"] = z
    head["idx"]["slice"] = slices
    head["idx"]["contrast"] = echo
    if kspace.shots is not None:
        head["scan_counter"] = 1 + kspace.shots[echo][mask] * len(kspace.masks) + echo

    for index, line in enumerate(lines):
        records["traj"][index] = np.zeros(0, np.float32)
        records["data"][index] = np.ascontiguousarray(line, np.complex64).view(np.float32).ravel()
    return records


def _header(kspace: KSpace) -> bytes:
    from ismrmrd import xsd

    voxel = voxel_size(kspace.geometry.affine)
    encoded = _grid(kspace)
    image = np.array(kspace.geometry.shape)
    if _is_2d(kspace):
        encoded[2] = image[2] = 1

    def space(matrix: np.ndarray) -> Any:
        nx, ny, nz = matrix.tolist()
        x, y, z = (matrix * voxel).tolist()
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=nx, y=ny, z=nz), fieldOfView_mm=xsd.fieldOfViewMm(x=x, y=y, z=z)
        )

    def limit(count: int) -> Any:
        return xsd.limitType(minimum=0, maximum=int(count) - 1, center=int(count) // 2)

    limits = xsd.encodingLimitsType(
        kspace_encoding_step_1=limit(encoded[1]),
        kspace_encoding_step_2=limit(encoded[2]),
        contrast=limit(len(kspace.masks)),
    )
    encoding = xsd.encodingType(
        encodedSpace=space(encoded),
        reconSpace=space(image),
        encodingLimits=limits,
        trajectory=xsd.trajectoryType.CARTESIAN,
    )

    frequency = kspace.frequency or 0.0
    timing = xsd.sequenceParametersType(TE=[1000 * time for time in kspace.echo_times])
    if kspace.repetition_time:
        timing.TR = [1000 * kspace.repetition_time]
    header = xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=round(frequency)),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemFieldStrength_T=frequency / GYROMAGNETIC_RATIO, receiverChannels=kspace.coils
        ),
        encoding=[encoding],
        sequenceParameters=timing,
    )
    return str(xsd.ToXML(header)).encode()
