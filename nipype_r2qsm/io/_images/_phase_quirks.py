"""What scanners do to phase: masking, alternating, filtering and interpolating it."""

from __future__ import annotations

import numpy as np

from ..._catalogue import findings
from ..._core import ADULT_HEAD, adult_voxel, box_blur, bright_part, each, finite, median, wrap
from .._acquisition import Notes
from ._phase_scale import NotPhase, fill_value

# Unfiltered phase keeps over 0.9 of its spread when averaged over about 2 cm. The usual filters leave less than the
# first fraction, and mild ones less than the second.
_FILTERED = 0.55
_SUSPECT = 0.8
# In mm of an adult: the phase is sampled this far apart, and averaged this far to each side.
_SPACING = 2
_REACH = 11
# In rad. Phase that strays this far from its mean is not filtered, and its wraps would hide its slow variation.
_WRAPPED_SPREAD = 0.6
# In rad. A smaller error along the wraps does no harm.
_KINK = 0.12
# Interpolated phase is this many times rougher at its wraps, in tissue above this fraction of the bright level.
_ROUGHER = 2.5
_BRIGHT = 0.5
# At an edge, all but this fraction of the change is in one step.
_LIKE_AN_EDGE = 0.2
# No median is taken of fewer voxels than this, or of fewer wraps.
_LEAST_VOXELS = 100
_LEAST_WRAPS = 50
# A voxel with the fill value is masked if at least three of its 26 neighbours have that value too.
_MASKED_AREA = 3.5 / 27
# Slices alternate if the mean cosine of the phase's step between them is under this.
_OPPOSED = -0.3
# Deep tissue has this fraction of tissue around it, in a box of at least this many voxels.
_DEEP = 0.9
_LEAST_BOX = 25
# A filter leaves a mean phase whose sine is under this.
_NO_MEAN = 0.2


def scanner_masked(phase: np.ndarray) -> np.ndarray:
    """Return where every echo holds its fill value over an area. A lone voxel with that value is just a phase."""
    filled = np.ones(phase.shape[1:], bool)
    for echo in phase:
        fill = fill_value(echo)
        if fill is None:
            return np.zeros_like(filled)
        filled &= echo == np.float32(fill)
    return filled & (box_blur(filled, 3) > _MASKED_AREA)


def undo_alternation(magnitude: np.ndarray, phase: np.ndarray, notes: Notes) -> None:
    """Remove π from every other slice, in place, if neighbouring slices are in opposition (as GE stores them)."""
    level = finite(magnitude[0])
    level /= level.max() or 1
    for axis in range(3):
        # Every slice, and every third voxel within it.
        weight = np.moveaxis(level, axis, 0)[:, ::3, ::3]
        angle = np.moveaxis(phase[0], axis, 0)[:, ::3, ::3]
        trust = np.minimum(weight[1:], weight[:-1])
        agreement = np.nansum(trust * np.cos(angle[1:] - angle[:-1]))
        if agreement < _OPPOSED * trust.sum():
            np.moveaxis(phase, axis + 1, 0)[1::2] += np.float32(np.pi)
            notes.decisions.append("Every other slice had π added to its phase, which was removed.")
            return


def check_unfiltered(magnitude: np.ndarray, phase: np.ndarray, affine: np.ndarray, notes: Notes) -> None:
    slow = slow_fraction(magnitude, phase, affine)
    if slow < _FILTERED:
        raise NotPhase(
            "the phase lacks slow variation, so it is high-pass filtered, as for SWI, and χ from it would be wrong; "
            "export the unfiltered phase (if it is unfiltered, say so by giving --phase-range)"
        )
    if slow < _SUSPECT:
        notes.warnings.append(findings.FILTERED_PHASE.message())


def check_not_interpolated(magnitude: np.ndarray, phase: np.ndarray, notes: Notes) -> None:
    """Warn if the phase, (echo, ...), is rougher where it wraps than elsewhere. Wraps are not in the signal itself."""

    def is_interpolated(echo: int) -> bool:
        # Only bright tissue, since noise alone makes faint tissue rough.
        tissue = bright_part(finite(magnitude[echo]), _BRIGHT)
        at_wraps, elsewhere = _kinks(phase[echo], tissue)
        if min(at_wraps.size, elsewhere.size) < _LEAST_WRAPS:
            return False
        return median(at_wraps) > max(_KINK, _ROUGHER * median(elsewhere))

    if any(each(is_interpolated, {len(phase) // 2, len(phase) - 1})):
        notes.warnings.append(findings.INTERPOLATED_PHASE.message())


def _kinks(phase: np.ndarray, tissue: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far voxels lie off the middle of their two neighbours: where those span ±π, and where they span 0."""
    at_wraps = []
    at_zeros = []
    for axis in range(3):
        lines = wrap(np.moveaxis(phase, axis, 0)[:, ::2, ::2])
        inside = np.moveaxis(tissue, axis, 0)[:, ::2, ::2]
        before = lines[:-2]
        here = lines[1:-1]
        after = lines[2:]
        crossing = inside[:-2] & inside[1:-1] & inside[2:] & (before * after < 0) & np.isfinite(here)

        before = before[crossing]
        change = after[crossing] - before
        kink = abs(wrap(here[crossing] - before - wrap(change) / 2))
        size = abs(wrap(change))
        # At a true edge, as between fat and water, a voxel has the phase of one neighbour.
        is_edge = abs(kink - size / 2) < _LIKE_AN_EDGE * size
        gentle = (size < np.pi / 2) & ~is_edge
        at_wraps.append(kink[gentle & (abs(change) > np.pi)])
        at_zeros.append(kink[gentle & (abs(change) < np.pi)])
    return np.concatenate(at_wraps), np.concatenate(at_zeros)


def slow_fraction(magnitude: np.ndarray, phase: np.ndarray, affine: np.ndarray) -> float:
    """Return how much of the phase, (echo, ...), is slow variation: the most that any echo shows."""
    voxel = adult_voxel(bright_part(finite(magnitude)), affine, ADULT_HEAD)
    first_middle_last = {0, len(phase) // 2, len(phase) - 1}
    fractions = each(lambda echo: _slow_fraction(magnitude, phase[echo], voxel), first_middle_last)
    return max((fraction for fraction in fractions if fraction is not None), default=1.0)


def _slow_fraction(magnitude: np.ndarray, phase: np.ndarray, voxel: np.ndarray) -> float | None:
    strides = [max(1, round(_SPACING / size)) for size in voxel]
    sparse = tuple(slice(None, None, stride) for stride in strides)
    level = finite(magnitude[sparse])
    angle = phase[sparse]
    tissue = bright_part(level) & np.isfinite(angle)

    # Deep tissue and medians, since a filter leaves wraps and slopes near air.
    reaches = [min(n // 8, round(_REACH / size)) for n, size in zip(tissue.shape, voxel * strides, strict=True)]
    widths = tuple(2 * reach + 1 for reach in reaches)
    tissue_around = box_blur(tissue, widths)
    deep = tissue & (tissue_around > _DEEP)
    if deep.sum() < _LEAST_VOXELS or np.prod(widths) < _LEAST_BOX:
        return None

    mean = np.arctan2(np.sin(angle[deep]).mean(), np.cos(angle[deep]).mean())
    deviation = np.where(tissue, wrap(angle - mean), 0)
    spread = float(median(abs(deviation[deep])))
    if not 0 < spread < _WRAPPED_SPREAD:
        return None
    # A filter takes the mean out too, leaving 0 (or π, if integers were read from their middle).
    if abs(np.sin(mean)) > _NO_MEAN:
        return 1.0

    slow = box_blur(deviation.clip(-3 * spread, 3 * spread), widths)[deep] / tissue_around[deep]
    return float(median(abs(slow - median(slow))) / spread)
