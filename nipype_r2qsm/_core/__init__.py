"""What all the numerics stand on: grids, phase wrapping, numba's set-up, threads, progress and limits."""

from ._angles import TURN, wrap
from ._compiled import bare_kernel, compiled_marker, inlined, kernel
from ._distance import distance_to
from ._grid import (
    b0_direction,
    bounding_box,
    box_blur,
    contiguous,
    deep_part,
    fill_holes,
    finite,
    interior,
    largest_part,
    sparse_sample,
    values_in,
    voxel_size,
)
from ._limits import GIB, available_cpus, available_memory_gb
from ._pages import WorkFile, release_pages
from ._progress import steps
from ._quantiles import median, quantile
from ._scale import ADULT_HEAD, adult_voxel, bright_level, bright_part, scale_of, scale_of_sides
from ._surface import box_around, carried_outwards, exposed, under_surface
from ._threads import Spares, each, in_background, in_pieces, side_by_side, thread_count, threads
from ._units import MAX_ECHO_TIME, check_units, checks_units, known_to_be_in_hertz
from ._vectors import aligned_zeros, combine, conjugate_gradients, dot, pieces_for
