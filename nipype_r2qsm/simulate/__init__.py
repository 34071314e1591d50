"""A head-like phantom with known maps, as images or as multi-coil k-space."""

from ._coils import coil_maps, to_kspace
from ._phantom import ECHO_TIMES, LABEL_NAMES, Phantom, phantom
from ._restless import random_motion, shot_order

__all__ = ["LABEL_NAMES", "Phantom", "coil_maps", "phantom", "random_motion", "shot_order", "to_kspace"]
