"""The volumes of a report's viewer, as ``templates/viewer.js`` reads them.

Each is a box around the mask, with x running fastest and the axes nearest to right, anterior and superior. It holds
16-bit whole numbers: all their low bytes and then all their high ones, which compress better so, in gzip and base64.
"""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

import nibabel as nib
import numpy as np
from isal import igzip

from .._catalogue import FIRST_ECHO, MAPS, Map
from .._core import bounding_box, distance_to, each, finite, voxel_size
from ._figures import UNITS_SHOWN, scale_for

#: A subject's page holds at most this many values: over its scans, the voxels shown times the maps.
MOST_VALUES = 16_000_000
# In mm. This much is shown around the mask, so that its outline can be judged.
_MARGIN = 3.0
# Values are rounded to a power of ten, of which a map's usual window spans at least this many.
_LEVELS = 200
_LARGEST = np.iinfo(np.int16).max
_MASK_TITLES = {"mask": "Mask", "chi_mask": "χ's mask", "r2star_mask": "R2*'s mask", "reference_mask": "χ's reference"}


@dataclass(frozen=True)
class Outline:
    """Labels on the scan's grid. The tables' rows know them by ``key``: ``labels``, ``atlas NAME`` or ``lesions``."""

    key: str
    title: str
    labels: np.ndarray


class Viewer(TypedDict):
    """``voxels`` counts those that are ``shown``. ``stride`` and ``dropped`` say how it was reduced."""

    shape: list[int]
    affine: list[list[float]]
    has_sides: bool
    shown: str
    voxels: int
    maps: list[dict[str, Any]]
    outlines: list[dict[str, Any]]
    stride: list[int]
    dropped: list[str]


def write_viewer(
    path: Path,
    maps: Mapping[str, np.ndarray],
    outlines: Sequence[Outline],
    face: np.ndarray,
    affine: np.ndarray,
    has_sides: bool,
) -> Path:
    """The arrays are in the working orientation, whose last axis is x."""
    voxel = voxel_size(affine)
    margin = max(_MARGIN, 1.001 * voxel.min())
    shown = (distance_to(maps["mask"], voxel, 1.01 * margin) <= margin) & ~face
    box = bounding_box(shown)
    shown = shown[box]
    box_affine = affine @ nib.affines.from_matvec(np.eye(3), [cut.start for cut in box])

    def map_layer(row: Map) -> dict[str, Any]:
        values = np.where(shown, finite(maps[row.name][box]), 0)
        scale = scale_for(row, maps[row.name][box][maps["mask"][box]][::7])
        usual_step = math.floor(math.log10((scale.high - scale.low) / _LEVELS))
        least_step = math.ceil(math.log10(max(abs(values).max(), 1e-30) / _LARGEST))
        power = max(usual_step, least_step)
        return {
            "name": row.name,
            "title": row.title,
            "units": UNITS_SHOWN.get(row.units, row.units),
            "power": power,
            "window": [scale.low, scale.high],
            "colours": scale.colours,
            "is_main": bool(row.regional) or row is FIRST_ECHO,
            "data": _encoded(np.rint(values / 10.0**power)),
        }

    def outline_layer(outline: Outline) -> dict[str, Any]:
        labels = outline.labels[box] * shown
        is_mask = labels.dtype == bool
        indices = [1] if is_mask else np.unique(labels[labels > 0])[:_LARGEST].tolist()
        places = labels if is_mask else np.searchsorted(indices, labels, side="right")
        return {
            "key": outline.key,
            "title": outline.title,
            "is_mask": is_mask,
            "indices": indices,
            "data": _encoded(places),
        }

    masks = [Outline(name, title, maps[name]) for name, title in _MASK_TITLES.items() if name in maps]
    rows = sorted((row for row in (*MAPS, FIRST_ECHO) if row.title and row.name in maps), key=_place_in_the_list)
    viewer = Viewer(
        shape=list(shown.shape[::-1]),
        affine=box_affine[:, [2, 1, 0, 3]].tolist(),
        has_sides=has_sides,
        shown=_encoded(shown),
        voxels=int(shown.sum()),
        maps=each(map_layer, rows),
        outlines=each(outline_layer, [*masks, *outlines]),
        stride=[1, 1, 1],
        dropped=[],
    )
    path.write_text(json.dumps(_reduced(viewer, MOST_VALUES)), "utf-8")
    return path


def read_viewer(path: Path, scans: int) -> Viewer | None:
    """Return a scan's viewer within its part of the page. An earlier release wrote none."""
    return _reduced(json.loads(path.read_bytes()), MOST_VALUES / scans) if path.is_file() else None


def _place_in_the_list(row: Map) -> tuple[bool, bool, bool]:
    return row.name != "chi", row.name != "r2star", row is not FIRST_ECHO


def _reduced(viewer: Viewer, most_values: float) -> Viewer:
    """Leave out the lesser maps, and then voxels along the finest axes. No value is averaged."""
    if viewer["voxels"] * len(viewer["maps"]) <= most_values:
        return viewer
    maps = [layer for layer in viewer["maps"] if layer["is_main"]]
    dropped = [layer["title"] for layer in viewer["maps"] if not layer["is_main"]]

    affine = np.array(viewer["affine"])
    stride = np.ones(3, int)
    while viewer["voxels"] * len(maps) / stride.prod() > most_values:
        stride[(voxel_size(affine) * stride).argmin()] += 1

    def thinned(data: str) -> np.ndarray:
        return _decoded(data, viewer["shape"])[:: stride[2], :: stride[1], :: stride[0]]

    def thinned_layer(layer: dict[str, Any]) -> dict[str, Any]:
        return layer | {"data": _encoded(thinned(layer["data"]))}

    shown = thinned(viewer["shown"])
    return Viewer(
        shape=list(shown.shape[::-1]),
        affine=(affine * [*stride, 1]).tolist(),
        has_sides=viewer["has_sides"],
        shown=_encoded(shown),
        voxels=int(shown.sum()),
        maps=each(thinned_layer, maps),
        outlines=each(thinned_layer, viewer["outlines"]),
        stride=(stride * viewer["stride"]).tolist(),
        dropped=viewer["dropped"] + dropped,
    )


def _encoded(whole_numbers: np.ndarray) -> str:
    numbers = whole_numbers.astype(np.int16, order="C")
    low_and_high = np.stack([numbers.astype(np.uint8), (numbers >> 8).astype(np.uint8)])
    return base64.b64encode(igzip.compress(low_and_high.tobytes(), 1, mtime=0)).decode()


def _decoded(data: str, shape: Sequence[int]) -> np.ndarray:
    planes = np.frombuffer(igzip.decompress(base64.b64decode(data)), np.uint8).reshape(2, -1)
    return planes.T.copy().view("<i2").reshape(shape[::-1])
