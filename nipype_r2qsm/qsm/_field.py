"""The total field from the echoes' phase, with its precision."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import InputError
from .._core import TURN, bounding_box, box_blur, checks_units, fill_holes, median, values_in, wrap
from ._laplacian import unwrap_weighted_laplacian
from ._line import add_smooth_offset, line_through
from ._ramps import Ramps, remove_ramps
from ._reliability import MEANINGLESS, roughness, typical_sd
from ._unwrap import unwrap_path

# The phase is noise where the echo that was unwrapped is under both this many noise SDs and this fraction of the first.
_FAINT_SDS = 4.0
_FAINT_FRACTION = 0.25
# The least noise that is believed, as a fraction of the first echo's median.
_MIN_NOISE = 1e-4


@dataclass(frozen=True)
class FieldFit:
    """The fitted field.

    Attributes:
        field: (x, y, z) in Hz, and 0 outside the mask that it was fitted in.
        sd: its standard deviation, likewise.
        bipolar_ramp: the phase, in rad a voxel along each axis, that was subtracted from every second echo.
        echo_ramps: whether each echo had a ramp of its own, which was subtracted.
    """

    field: np.ndarray
    sd: np.ndarray
    bipolar_ramp: tuple[float, ...] | None = None
    echo_ramps: bool = False


@checks_units
def fit_field(
    magnitude: np.ndarray,
    phase: np.ndarray,
    echo_times: Sequence[float],
    mask: np.ndarray,
    affine: np.ndarray,
    unwrap: str = "path",
    noise_sd: float = 0.0,
) -> FieldFit:
    """Fit ``phase = offset + 2π · field · t`` in each voxel, weighted by the squared magnitudes.

    The closest pair of echoes is unwrapped in space, and the others in time. One echo cannot tell the offset from the
    field, and is taken to have none.

    Args:
        magnitude: (echo, x, y, z), in any units.
        phase: (echo, x, y, z), in rad.
        echo_times: in s, rising.
        mask: boolean (x, y, z), the tissue.
        affine: from voxels to mm.
        unwrap: the method in space: ``path`` or ``laplacian``.
        noise_sd: the complex noise behind denoised echoes, which no longer show it, in the magnitude's units.

    Returns:
        The field and its standard deviation, in Hz.
    """
    if not mask.any():
        raise InputError("the mask is empty")
    box = bounding_box(mask)
    times = np.array(echo_times, float)
    levels = np.array(magnitude[(slice(None), *box)], np.float32)
    phases = np.array(phase[(slice(None), *box)], np.float32)

    inside = mask[box].astype(bool)
    known = np.isfinite(levels).all(0) & np.isfinite(phases).all(0)
    if not known.all():
        # A voxel that the mask leaves out only for being NaN must not become an edge in the middle of the tissue.
        inside |= fill_holes(inside) & ~known
    known &= inside & (levels[0] > 0)
    if not known.any():
        raise InputError("the mask holds no voxel with a signal and a phase")
    np.copyto(levels, 0, where=~known)
    np.copyto(phases, 0, where=~known)
    unit = median(levels[0][known])
    levels /= unit
    least_noise = max(_MIN_NOISE, float(noise_sd / unit / 2**0.5))

    ramps = remove_ramps(levels, phases, times) if len(times) > 2 else Ramps(None, each_echo=False)
    fit_slopes = _fit_one_echo if len(times) == 1 else _fit_echoes
    slopes = fit_slopes(levels, phases, times, _Space(inside, affine, unwrap), least_noise)

    field = np.zeros(mask.shape, np.float32)
    sd = np.zeros(mask.shape, np.float32)
    field[box][inside] = slopes.values / TURN
    sd[box][inside] = slopes.sd_factor * (slopes.noise / TURN) / np.sqrt(slopes.precision)
    faint = levels[slopes.unwrapped_echo] < min(_FAINT_SDS * slopes.noise, _FAINT_FRACTION)
    sd[box][faint] *= np.float32(MEANINGLESS)

    known &= sd[box] < MEANINGLESS * median(sd[box][known])
    _fill_in(field[box], known, gaps=inside & ~known)
    return FieldFit(field, sd, ramps.bipolar, ramps.each_echo)


@dataclass(frozen=True)
class _Space:
    """Where phase is unwrapped, and by which method."""

    inside: np.ndarray
    affine: np.ndarray
    method: str

    def unwrap(self, phase: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return the mask's values."""
        if self.method == "laplacian":
            return unwrap_weighted_laplacian(phase, self.inside, level, self.affine)[self.inside]
        return unwrap_path(phase, self.inside, level)[self.inside]


@dataclass(frozen=True)
class _Slopes:
    """The mask's slopes in rad/s. Their SD is ``sd_factor · noise / √precision``."""

    values: np.ndarray
    precision: np.ndarray
    noise: float
    sd_factor: np.ndarray | np.float32
    unwrapped_echo: int


def _weights(levels: np.ndarray, inside: np.ndarray) -> np.ndarray:
    return values_in(levels, inside) ** 2 + np.float32(1e-8)


def _fit_one_echo(
    levels: np.ndarray, phases: np.ndarray, times: np.ndarray, space: _Space, least_noise: float
) -> _Slopes:
    slopes = space.unwrap(phases[0], levels[0]) / np.float32(times[0])
    precision = _weights(levels, space.inside)[0] * np.float32(times[0] ** 2)
    noise = max(roughness(slopes, precision, space.inside), least_noise)
    return _Slopes(slopes, precision, noise, sd_factor=np.float32(1), unwrapped_echo=0)


def _fit_echoes(
    levels: np.ndarray, phases: np.ndarray, times: np.ndarray, space: _Space, least_noise: float
) -> _Slopes:
    inside = space.inside
    spacings = np.diff(times)
    first = int(np.round(spacings / times[-1], 2).argmin())
    step = space.unwrap(wrap(phases[first + 1] - phases[first]), levels[first + 1])
    slopes = step / np.float32(spacings[first])
    line = line_through(values_in(phases, inside), _weights(levels, inside), times.astype(np.float32), slopes, first)

    sd_factor: np.ndarray | np.float32 = np.float32(1)
    if len(times) == 2:
        noise = max(roughness(line.slope, line.spread, inside), least_noise)
    else:
        squared_residual = line.squared_residual / (len(times) - 2)
        noise = max(typical_sd(squared_residual), least_noise)
        # A voxel that fits far worse than noise explains (flow, an error of 2π) is trusted as little as it fits.
        sd_factor = np.maximum(1, np.sqrt(squared_residual) / np.float32(3 * max(noise, 10 * _MIN_NOISE)))

    add_smooth_offset(line, inside, noise)
    return _Slopes(line.slope, line.spread, noise, sd_factor, unwrapped_echo=first + 1)


def _fill_in(field: np.ndarray, known: np.ndarray, gaps: np.ndarray) -> None:
    """Give voxels with no signal their neighbours' field, as a start for the methods that follow."""
    for width in (3, 7, 15, 31):
        if gaps.any():
            mass = box_blur(known, width)
            reached = gaps & (mass > 0)
            field[reached] = box_blur(field * known, width)[reached] / mass[reached]
            gaps = gaps & ~reached
