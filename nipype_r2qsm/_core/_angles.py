"""Phase wrapping."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.extending import register_jitable

TURN = 2 * np.pi


@register_jitable
def wrap(angle: Any) -> Any:
    """Return an angle in rad, wrapped to the range from −π to π. It takes arrays, and numbers inside kernels."""
    cycles = np.rint(angle * np.float32(1 / TURN))
    return angle - np.float32(TURN) * cycles
