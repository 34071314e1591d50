"""The voxels whose R2* is the tissue's own, and so counts in a region's mean."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core import (
    adult_voxel,
    box_around,
    carried_outwards,
    checks_units,
    exposed,
    finite,
    median,
    under_surface,
)
from ._dephasing import acquired_fractions, in_steep_field, shift_rate

# In mm. Partial volumes of bone, dura and CSF, and their ringing, reach no deeper.
_RIM = 5.0
# A voxel is only partly tissue if its first echo is under this fraction of that in the tissue behind it.
_PARTLY_TISSUE = 0.8
# Its R2* is unlike that tissue's if it differs by this fraction, and by this many times the tissue's own scatter.
_UNLIKE = 0.5
_SCATTERS = 2.0
# Veins and bleeds raise the tissue's local R2* as if they had at most this many times its median.
_FASTEST_TISSUE = 3.0
_SD_PER_MEDIAN_DEVIATION = 1.48


@checks_units
def r2star_mask(
    r2star: np.ndarray,
    magnitudes: np.ndarray,
    echo_times: Sequence[float],
    mask: np.ndarray,
    affine: np.ndarray,
    phases: np.ndarray | None = None,
) -> np.ndarray:
    """Leave out of a mask the partial volumes at its rim, and the voxels that a steep field has spoilt.

    A voxel in the rim or in a steep field goes if it is unlike the tissue behind it, and if only such voxels part it
    from the surface. So nuclei, bleeds and lesions inside the brain stay, and so does cortex that looks like cortex.

    Args:
        r2star: (x, y, z) in 1/s.
        magnitudes: (echo, x, y, z), in any units.
        echo_times: in s, rising.
        mask: boolean (x, y, z), the tissue.
        affine: from voxels to mm.
        phases: (echo, x, y, z) in rad, which show where the field is steep.

    Returns:
        Boolean (x, y, z).
    """
    trusted = mask.astype(bool) & np.isfinite(r2star)
    voxel = adult_voxel(trusted, affine)
    box = box_around(trusted)
    tissue = trusted[box]
    inner = under_surface(tissue, _RIM, voxel)
    if phases is not None:
        times = np.array(echo_times)
        acquired = acquired_fractions(magnitudes[-1], phases[-1])
        first_two = (slice(2), *box)
        inner &= ~in_steep_field(shift_rate(magnitudes[first_two], phases[first_two], times, acquired), times)
    if not inner.any():
        return trusted

    first = finite(magnitudes[0][box])
    rates = finite(r2star[box])
    limited_rates = np.minimum(rates, _FASTEST_TISSUE * median(rates[inner]))
    first_behind, rate_behind = carried_outwards([first, limited_rates], inner, tissue, voxel)

    difference = abs(rates - rate_behind)
    scatter = _SD_PER_MEDIAN_DEVIATION * median(difference[inner])
    is_unlike = difference > np.maximum(_UNLIKE * rate_behind, _SCATTERS * scatter)
    is_partial = first < _PARTLY_TISSUE * first_behind
    trusted[box] &= ~exposed((is_unlike | is_partial) & tissue & ~inner, tissue)
    return trusted
