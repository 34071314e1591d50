"""Dipole inversion. Each method takes a local field in Hz and gives χ in ppm, zero outside the mask."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._admm import solve
from ._box import Box
from ._field import weights_from

GYROMAGNETIC_RATIO = 42.577478e6  # Hz/T
TKD_THRESHOLD = 0.15
TV_ITERATIONS = 100
MEDI_FIDELITY = 25000.0
MEDI_EDGE_SHARE = 0.5
Q = dict(edge=0.3, beta=1000., margin=8, out=0, pw=0, mix=1, rw=0, nb=1., tv=2e-4, soft=0)


@dataclass(frozen=True)
class Susceptibility:
    """``chi`` in ppm, up to a constant, and the parameters that the method used."""

    chi: np.ndarray
    parameters: dict[str, Any]


def tv(local_field, mask, affine, frequency, magnitude=None, field_sd=None, weight=None, iterations=TV_ITERATIONS):
    box = Box(mask, affine, Q["margin"])
    ppm = np.float32(1e6 / frequency)
    smooth = _away_from_edges(box, magnitude, Q["edge"])
    from .._grid import box_blur
    from . import _admm
    G=lambda image:np.stack([(np.roll(image, -1, axis) - image) / np.float32(v) for axis, v in enumerate(box.voxel)])
    if Q["pw"]:
        g=G(box.take(magnitude) * box.mask)
        if Q["pw"]==1: slopes=abs(g)+abs(np.stack([box_blur(x,3) for x in g]))*Q["mix"]
        if Q["pw"]==2: slopes=np.sqrt(g**2+Q["mix"]*box_blur((g**2).sum(0),3))
        smooth = slopes<np.quantile(slopes[:, box.mask][:,::5], 1 - Q["edge"])
    smooth=smooth.astype("f4")
    def hub(it,chi,E):
        if it==19: Q["base"]=E.copy()
        if it in (19,29):
            g=G(chi*box.mask); s=np.sqrt(np.stack([box_blur(x*x,3) for x in g])*Q["nb"]+(1-Q["nb"])*g*g)
            E[:]=Q["base"]/(1+s/(Q["rw"]*s[:,box.mask].mean()))
    _admm.P["hub"]=hub if Q["rw"] else None
    if Q["out"]==0: smooth *= box.mask & np.stack([np.roll(box.mask,-1,a) for a in range(3)])
    if Q["out"]==2: smooth &= ~(box.mask ^ np.stack([np.roll(box.mask,-1,a) for a in range(3)]))
    if Q["soft"]: smooth=np.maximum(smooth,np.float32(Q["soft"]))
    chi = solve(box, box.take(local_field * mask) * ppm, box.take(weights_from(field_sd, mask)), smooth, weight or Q["tv"], iterations, Q["beta"])
    return Susceptibility(box.put(chi * box.mask), {})


def _away_from_edges(box: Box, magnitude: np.ndarray | None, share: float) -> np.ndarray:
    """Return (3, x, y, z): False where the step to the next voxel is among the magnitude's steepest ``share``."""
    if magnitude is None:
        return np.ones((3, *box.shape), bool)
    image = box.take(magnitude) * box.mask
    slopes = np.stack([abs(np.roll(image, -1, axis) - image) / np.float32(v) for axis, v in enumerate(box.voxel)])
    return slopes <= np.quantile(slopes[:, box.mask], 1 - share)
