"""What every reconstruction returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..decay import Decay


@dataclass(frozen=True)
class Reconstruction:
    """Images on the published grid, in the data's units.

    Attributes:
        echoes: complex64 (echo, x, y, z).
        decay: S0 and R2*, from the methods that estimate them themselves (AMP-PE and L1, given two echoes or more).
        parameters: what the method used, estimated values included. Weights and noise are relative to the first
            echo's root-mean-square signal, so that they carry over to other scans.
        convergence: the relative residual at each iteration.
    """

    echoes: np.ndarray
    decay: Decay | None
    parameters: dict[str, Any]
    convergence: tuple[float, ...]
