"""The Cartesian grid that a sequence's readouts lie on, with their echoes and slices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ... import InputError

if TYPE_CHECKING:
    from ...sequence import Played

# A sample lies on the grid within this fraction of a step.
_TOLERANCE = 0.05
# Lines that are nearer than this are one, since no field of view is 4 m wide. In 1/m.
_SAME_LINE = 0.25
# Readouts that follow their pulses within this many seconds of each other are one echo.
_SAME_ECHO = 2e-4
_SAME_SLICE = 1e-5
# A stated field of view is a crop of the encoded one up to this oversampling, for readout, phase and slab.
_MOST_OVERSAMPLING = (8.1, 2.1, 2.1)
# Old files state it in mm, where m are due.
_LARGEST_VIEW = 2.0


@dataclass(frozen=True)
class _Axis:
    """Each readout's place along an axis, in steps from the centre; the grid's size, and its width in m."""

    places: np.ndarray
    size: int
    view: float


class Lattice:
    """The geometry of a sequence's imaging readouts.

    Attributes:
        axes: which of the sequence's x, y and z are the readout, phase and slice.
        encoded, image, voxel, echo_times: as in ``Readouts``.
        offsets: each slice's centre along x, y and z, in mm.
    """

    def __init__(self, lines: np.ndarray, played: Played) -> None:
        _check_gradient_echo(lines)
        self.axes = _axes(lines)
        readout, phase, across = self.axes
        stated_view = _stated(played, "FOV")[self.axes]
        if stated_view.max() > _LARGEST_VIEW:
            stated_view /= 1000

        steps = lines["step"][:, readout]
        self._reversed = steps < 0
        to_echo = -lines["start"][:, readout] / steps
        if ((to_echo < -1) | (to_echo > lines["samples"])).any():
            raise InputError("has readouts that do not cross the centre of k-space, so it is no plain gradient echo")
        self._echoes, self.echo_times = _echoes(lines["time"] + to_echo * lines["dwell"])
        self._centres = np.where(self._reversed, lines["samples"] - 1 - to_echo, to_echo)

        has_matrix = bool(_stated(played, "Matrix").any())
        x = _readout_axis(lines, self._centres, self._echoes, abs(steps).mean())
        self._y = _encoded_axis(lines["start"][:, phase], stated_view[1], has_matrix)
        self._z = _encoded_axis(lines["start"][:, across], stated_view[2], has_matrix)
        self._check_each_echo_is_an_image()

        self._slices, heights = _groups(lines["slice"][:, across], _SAME_SLICE)
        self.offsets = np.zeros((len(heights), 3))
        self.offsets[:, readout] = 1000 * np.median(lines["receiver"] * lines["dwell"] / steps)

        view = np.array([x.view, self._y.view, self._z.view])
        if self._z.size == 1:
            self.offsets[:, across] = 1000 * heights
            view[2] = stated_view[2] = _thickness(played, stated_view[2], len(heights))
        self._set_grids(np.array([x.size, self._y.size, self._z.size]), view, stated_view, played)

    def _set_grids(self, sizes: np.ndarray, view: np.ndarray, stated_view: np.ndarray, played: Played) -> None:
        is_crop = (stated_view < view) & (view < _MOST_OVERSAMPLING * stated_view)
        published_fraction = np.where(is_crop, stated_view / view, 1)

        # A pattern may miss the outermost lines, and a readout may have a few samples too many.
        stated_sizes = np.round(_stated(played, "Matrix")[self.axes] / published_fraction).astype(int)
        is_near = (stated_sizes >= sizes - [4, 0, 0]) & (stated_sizes <= 2 * sizes) & (sizes > 1)
        sizes = np.where(is_near, stated_sizes, sizes)

        self.encoded = tuple(sizes.tolist())
        self.image = tuple(np.round(sizes * published_fraction).astype(int).tolist())
        self.voxel = 1000 * view / sizes

    def _check_each_echo_is_an_image(self) -> None:
        if self._y.size == 1:
            raise InputError("has no phase encoding, so it makes no image")
        is_central = np.hypot(self._y.places, self._z.places) < 2
        if len(np.unique(self._echoes[is_central])) < len(self.echo_times):
            raise InputError("has echoes that miss the centre of k-space, as EPI's do; give its images")

    def sort(self, table: np.ndarray) -> np.ndarray:
        """Return a copy of the readouts' rows, with their places."""
        table = table.copy()
        table["echo"] = self._echoes
        table["y"] = self._y.places
        table["z"] = self._z.places
        table["slice"] = self._slices
        table["reversed"] = self._reversed
        table["centre"] = _nearest(self._centres)
        table["shift"] = table["centre"] - self._centres
        return table


def _check_gradient_echo(lines: np.ndarray) -> None:
    if not lines.size:
        raise InputError("has no readout with a gradient after a pulse, so it makes no image")
    if lines["refocused"].any():
        raise InputError("has a pulse between excitation and readout, so it is no gradient echo")
    for label, name in (("REP", "repetitions"), ("SET", "sets"), ("PHS", "cardiac phases")):
        if np.ptp(lines[label]):
            raise InputError(f"has {len(np.unique(lines[label]))} {name}, and only one is read")


def _not_cartesian(reason: str) -> InputError:
    return InputError(f"is not Cartesian ({reason}), and only Cartesian scans are read; give images")


def _axes(lines: np.ndarray) -> list[int]:
    steps = abs(lines["step"])
    readout = int(steps.mean(0).argmax())
    others = [axis for axis in range(3) if axis != readout]
    step = steps[:, readout].mean()
    samples = lines["samples"].max()

    if samples * steps[:, others].max() > _TOLERANCE * step:
        raise _not_cartesian("its readouts do not all run along one of its axes")
    if max(lines["bend"].max(), samples * np.ptp(steps[:, readout]) / 2) > _TOLERANCE * step:
        raise _not_cartesian("its samples are not evenly spaced")

    is_encoded = np.ptp(lines["start"], axis=0) > _SAME_LINE
    return [readout, *sorted(others, key=lambda axis: not is_encoded[axis])]


def _stated(played: Played, name: str) -> np.ndarray:
    """Return a definition that has a number for each axis, or zeros."""
    value = np.asarray(played.definitions.get(name, ()))
    return value.astype(float) if value.shape == (3,) and value.dtype.kind in "if" else np.zeros(3)


def _groups(values: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's group and the groups' means, rising. A step of more than ``gap`` starts a group."""
    rising = np.sort(values)
    starts = rising[1:][np.diff(rising) > gap]
    groups = np.searchsorted(starts, values, side="right")
    return groups, np.bincount(groups, values) / np.bincount(groups)


def _echoes(times: np.ndarray) -> tuple[np.ndarray, list[float]]:
    echoes, means = _groups(times, _SAME_ECHO)
    if abs(times - means[echoes]).max() > _SAME_ECHO:
        raise InputError("has echo times that vary from line to line, which would blur the decay")
    return echoes, means.round(7).tolist()


def _readout_axis(lines: np.ndarray, centres: np.ndarray, echoes: np.ndarray, step: float) -> _Axis:
    """An asymmetric echo's grid reaches as far as its longer side, both ways."""
    first = np.argmin(echoes)
    samples = int(lines["samples"][first])
    centre = int(_nearest(centres[first]))
    longer_side = max(centre, samples - centre)
    is_symmetric = longer_side <= samples // 2 + 1
    return _Axis(centres, samples if is_symmetric else 2 * longer_side, 1 / step)


def _nearest(centres: np.ndarray) -> np.ndarray:
    """Return the sample nearest to kx = 0. Of two that are as near, as is usual in Pulseq, it is the later."""
    return np.floor(centres + 0.5 + _TOLERANCE)


def _encoded_axis(places: np.ndarray, stated_view: float, has_matrix: bool) -> _Axis:
    _, lines = _groups(places, _SAME_LINE)
    if len(lines) == 1:
        return _Axis(np.zeros(len(places), int), size=1, view=0.0)

    gaps = np.diff(lines)
    step = np.ptp(lines) / np.round(gaps / gaps.min()).sum()
    skipped = step * stated_view
    if skipped > 1.5 and abs(skipped - round(skipped)) < _TOLERANCE:  # no two neighbours were measured
        step /= round(skipped)

    innermost = lines[abs(lines).argmin()]
    steps = (places - innermost) / step
    if abs(steps - steps.round()).max() > _TOLERANCE:
        raise _not_cartesian("its lines do not lie on an even grid")
    numbers = steps.round().astype(int) + int(innermost / step * (1 + _TOLERANCE))

    # An even grid may have its unpaired line last. Moving it by one only tilts the phase of all echoes alike.
    if numbers.max() == 1 - numbers.min() and not has_matrix:
        numbers -= 1
    return _Axis(numbers, size=int(max(-2 * numbers.min(), 2 * numbers.max() + 1)), view=1 / step)


def _thickness(played: Played, stated_view: float, slices: int) -> float:
    """Return a slice's thickness. With several slices, the stated field of view may be the stack's."""
    stated = [np.ravel(played.definitions.get("SliceThickness", 0.0))[0], stated_view, stated_view / slices]
    candidates = [float(value) for value in stated if isinstance(value, float) and value > 0]
    agreeing = [value for value in candidates if not played.thickness or abs(value / played.thickness - 1) < 0.25]
    return agreeing[0] if agreeing else played.thickness
