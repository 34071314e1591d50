"""Where and when each readout of a Pulseq file samples k-space.

pypulseq's own calculation holds every sample of the scan, which takes gigabytes. Here each distinct block is worked out
once, and a readout is kept as its start and its step. Lengths are in m, and k is in 1/m.
"""

from __future__ import annotations

import tempfile
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pypulseq

from ._text import read_checked, signature_of

pp: Any = pypulseq
LABELS = ("LIN", "PAR", "ECO", "NOISE", "NAV", "REF", "IMA", "REP", "SET", "PHS")
PLAYED = np.dtype(
    [
        ("samples", np.int64),
        ("dwell", float),
        ("clock", float),  # its first sample's time since the sequence began
        ("time", float),  # and since the excitation; NaN if there was none
        ("start", float, 3),  # k at the first sample
        ("step", float, 3),  # the mean step in k between samples
        ("bend", float),  # how far a sample strays from those even steps
        ("slice", float, 3),  # the centre of what was excited
        ("receiver", float),  # the receiver's offset in Hz
        ("phase", float),  # the receiver's phase, less the pulse's
        ("refocused", bool),
        *((label, np.int64) for label in LABELS),
    ]
)
_EXCITING = ("excitation", "undefined")


@dataclass(frozen=True)
class Played:
    """A sequence's readouts in the order that they are played, with what holds for all of them.

    Attributes:
        thickness: of the last excitation, or 0 if it selects nothing.
        waits: whether triggers or delays that are set on the scanner can stretch its times.
        has_soft_delays: whether there are such delays.
        signature: the MD5 of its text.
    """

    readouts: np.ndarray
    definitions: dict[str, Any]
    thickness: float
    waits: bool
    has_soft_delays: bool
    signature: str


@dataclass(frozen=True)
class _Pulse:
    use: str
    centre: float
    area_to_centre: np.ndarray
    slice: np.ndarray
    phase: float


@dataclass(frozen=True)
class _Window:
    """An ADC event. ``delay`` and ``start`` are its first sample's time and area, from the block's start."""

    samples: int
    dwell: float
    delay: float
    start: np.ndarray
    step: np.ndarray
    bend: float
    frequency: float
    phase: float


class _Waveform:
    """A gradient that is straight between its corners, and 0 outside them."""

    def __init__(self, gradient: Any) -> None:
        if gradient is None:
            times, values = np.array([0.0, 1.0]), np.zeros(2)
        elif gradient.type == "trap":
            times = gradient.delay + np.cumsum([0, gradient.rise_time, gradient.flat_time, gradient.fall_time])
            values = gradient.amplitude * np.array([0, 1, 1, 0])
        elif gradient.tt[0] > 0:  # its samples lie in the middles of the raster's steps
            times = gradient.delay + np.array([0, *gradient.tt, gradient.tt[-1] + gradient.tt[0]])
            values = np.array([gradient.first, *gradient.waveform, gradient.last])
        else:
            times, values = gradient.delay + gradient.tt, gradient.waveform

        self._times = times
        self._values = values
        self._areas = np.concatenate([[0], np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)])
        self.area = float(self._areas[-1])

    def at(self, time: float) -> float:
        return float(np.interp(time, self._times, self._values, left=0, right=0))

    def area_to(self, times: np.ndarray) -> np.ndarray:
        times = np.clip(times, self._times[0], self._times[-1])
        corner = np.searchsorted(self._times, times, side="right") - 1
        mean = (self._values[corner] + np.interp(times, self._times, self._values)) / 2
        return self._areas[corner] + mean * (times - self._times[corner])


class _Block:
    """What a block's events do, whatever its labels."""

    def __init__(self, block: Any) -> None:
        self._waveforms = [_Waveform(gradient) for gradient in (block.gx, block.gy, block.gz)]
        self.area = np.array([waveform.area for waveform in self._waveforms])
        self.pulse = self._pulse(block.rf) if block.rf is not None and block.rf.signal.any() else None
        self.window = self._window(block.adc) if block.adc is not None else None

    def gradient_at(self, time: float) -> np.ndarray:
        return np.array([waveform.at(time) for waveform in self._waveforms])

    def _area_to(self, times: np.ndarray) -> np.ndarray:
        return np.stack([waveform.area_to(times) for waveform in self._waveforms], -1)

    def _pulse(self, rf: Any) -> _Pulse:
        centre = rf.delay + pp.calc_rf_center(rf)[0]
        gradient = self.gradient_at(centre)
        position = rf.freq_offset * gradient / (gradient @ gradient or np.inf)
        return _Pulse(rf.use, centre, self._area_to(np.array(centre)), position, rf.phase_offset)

    def _window(self, adc: Any) -> _Window:
        times = adc.delay + (np.arange(adc.num_samples) + 0.5) * adc.dwell
        places = self._area_to(times)
        step = (places[-1] - places[0]) / max(1, len(times) - 1)
        bend = abs(places - np.linspace(places[0], places[-1], len(times))).max()
        return _Window(adc.num_samples, adc.dwell, times[0], places[0], step, bend, adc.freq_offset, adc.phase_offset)


class _Spins:
    """The state since the last excitation."""

    def __init__(self) -> None:
        self.clock = 0.0
        self._excited_at = np.nan
        self._place = np.zeros(3)
        self._slice = np.zeros(3)
        self._phase = 0.0
        self._refocused = False

    def feel(self, pulse: _Pulse) -> None:
        if pulse.use not in _EXCITING:
            self._refocused = True
            return
        self._excited_at = self.clock + pulse.centre
        self._place = -pulse.area_to_centre
        self._slice = pulse.slice
        self._phase = pulse.phase
        self._refocused = False

    def sampled_by(self, window: _Window) -> tuple[Any, ...]:
        """Return the fields of ``PLAYED`` that come before the labels."""
        clock = self.clock + window.delay
        timing = (window.samples, window.dwell, clock, clock - self._excited_at)
        path = (self._place + window.start, window.step, window.bend)
        return (*timing, *path, self._slice, window.frequency, window.phase - self._phase, self._refocused)

    def pass_through(self, block: _Block, duration: float) -> None:
        self._place = self._place + block.area
        self.clock += duration


def _open(text: str) -> Any:
    """pypulseq reads a copy with a blank line added, since it never returns from a file that ends inside a shape."""
    sequence = pp.Sequence(use_block_cache=False)
    with tempfile.TemporaryDirectory(prefix="r2qsm-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the file's version
        copy = Path(folder) / "scan.seq"
        copy.write_text(text + "\n\n", "ascii", "replace")
        sequence.read(str(copy), remove_duplicates=False)
    return sequence


def read_played(path: Path) -> Played:
    text = read_checked(path)
    sequence = _open(text)
    blocks: dict[bytes, _Block] = {}
    label_changes: dict[int, list[Any]] = {0: []}
    labels: dict[str, int] = defaultdict(int)
    spins = _Spins()
    readouts = []
    last_excitation = None

    for number, events in sequence.block_events.items():
        key = events[:-1].tobytes()
        extension = int(events[-1])
        if key not in blocks:
            blocks[key] = _Block(sequence.get_block(number))
        if extension not in label_changes:
            label_changes[extension] = list((sequence.get_block(number).label or {}).values())

        for change in label_changes[extension]:
            labels[change.label] = change.value + (labels[change.label] if change.type == "labelinc" else 0)
        block = blocks[key]
        if block.pulse:
            spins.feel(block.pulse)
            last_excitation = number if block.pulse.use in _EXCITING else last_excitation
        if block.window:
            readouts.append((*spins.sampled_by(block.window), *(labels[label] for label in LABELS)))
        spins.pass_through(block, sequence.block_durations[number])

    thickness = _thickness(sequence.get_block(last_excitation)) if last_excitation else 0.0
    has_soft_delays = bool(sequence.soft_delay_library.data)
    waits = has_soft_delays or bool(sequence.trigger_library.data)
    return Played(
        np.array(readouts, PLAYED), sequence.definitions, thickness, waits, has_soft_delays, signature_of(text)
    )


def _thickness(excitation: Any) -> float:
    """Return the pulse's full width at half height, over its gradient."""
    block = _Block(excitation)
    assert block.pulse
    gradient = np.linalg.norm(block.gradient_at(block.pulse.centre))
    if not gradient:
        return 0.0

    rf = excitation.rf
    raster = 1e-6
    samples = 2**20
    times = np.arange(rf.t[0], min(rf.t[-1], rf.t[0] + samples * raster), raster)
    spectrum = abs(np.fft.fft(np.interp(times, rf.t, rf.signal), samples))
    return float(np.mean(spectrum > spectrum.max() / 2) / raster / gradient)
