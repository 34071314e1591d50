"""A twix file's matrix and field of view. Its protocol is believed as far as its lines agree with it."""

from __future__ import annotations

from typing import Any

import numpy as np

_USUAL_OVERSAMPLING = 2.0
# Lines and samples agree with the protocol's count within this fraction.
_SLACK = 0.15


def grids(header: Any, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the grid that k-space is transformed on, the part of it that is published, and the voxel size."""
    slab = header["MeasYaps"]["sSliceArray"]["asSlice"][0]
    view = np.array([slab["dReadoutFOV"], slab["dPhaseFOV"], slab["dThickness"]])
    base, readout_oversampling = _readout(header, lines)
    image = np.array([base, round(base * view[1] / view[0]), 1])
    phase_oversampling = 1 + _setting(header, "dPhaseOversamplingForDialog", "flPhaseOS")
    slice_oversampling = 1.0

    if lines["z"].any():
        kspace = header["MeasYaps"]["sKSpace"]
        slice_oversampling += _setting(header, "dSliceOversamplingForDialog", "flSliceOS")
        image[2] = int(kspace.get("lImagesPerSlab", 1))
        if not _agrees(_span(lines["z"]), int(kspace.get("lPartitions", 0))):
            image[2] = round(_span(lines["z"]) / slice_oversampling)

    oversampling = np.array([readout_oversampling, phase_oversampling, slice_oversampling])
    encoded = np.round(image * oversampling).astype(int)
    return encoded, image, view * oversampling / encoded


def _readout(header: Any, lines: np.ndarray) -> tuple[int, float]:
    """Return the voxels along the readout, and its oversampling."""
    kspace = header["MeasYaps"]["sKSpace"]
    base = int(kspace["lBaseResolution"])
    stated = float(header.get("Meas", {}).get("flReadoutOSFactor") or _USUAL_OVERSAMPLING)
    samples = 2 * int(np.maximum(lines["centre"], lines["samples"] - lines["centre"]).max())
    if _agrees(samples, stated * base):
        return base, stated

    # Where the phase encoding is as the protocol says, so is the matrix. Else the protocol is a placeholder.
    if _agrees(_span(lines["y"]), int(kspace.get("lPhaseEncodingLines", 0))):
        for oversampling in (1.0, _USUAL_OVERSAMPLING):
            if _agrees(samples, oversampling * base):
                return base, oversampling
    return round(samples / stated), stated


def _span(places: np.ndarray) -> int:
    """Return the lines that there would be without partial Fourier."""
    return 2 * int(max(-places.min(), places.max() + 1))


def _agrees(measured: float, stated: float) -> bool:
    return abs(measured - stated) <= max(4, _SLACK * measured)


def _setting(header: Any, protocol_name: str, meas_name: str) -> float:
    return float(header["MeasYaps"]["sKSpace"].get(protocol_name) or header.get("Meas", {}).get(meas_name) or 0)
