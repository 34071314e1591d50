"""What each volume of a scan's files is: its part, its echo and its coil."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path

import numpy as np

from ... import InputError
from .._text import numbers
from ._grid import Grid
from ._nifti import count_volumes, load_sample, open_nifti
from ._parts import ImageFile, looks_like_phase, stated_part


@dataclass(frozen=True)
class Source:
    """Volumes of one part in one file. They run through ``echoes`` first, and then through ``coils``."""

    file: ImageFile
    grid: Grid
    part: str
    volumes: tuple[int, ...]
    echoes: int
    coils: int
    is_float: bool

    @property
    def path(self) -> Path:
        return self.file.path

    @property
    def stated_times(self) -> list[float]:
        metadata = self.file.metadata
        times = numbers(metadata, "EchoTimes", self.path) or numbers(metadata, "EchoTime", self.path)
        # A sidecar that all echoes inherit may list all their times.
        if len(times) > 1 and self.echoes != len(times) and 0 < self.file.echo <= len(times):
            return [times[self.file.echo - 1]]
        return times


def natural_order(name: str) -> list[tuple[int, str]]:
    """Return a key that sorts e2 before e10."""
    return [(int(digits or 0), text) for digits, text in re.findall(r"(\d*)(\D*)", name)]


def read_sources(files: Sequence[ImageFile], given_echoes: int) -> list[Source]:
    """Return the files' volumes in order. ``given_echoes`` counts the user's echo times, if there are any."""
    sources: list[Source] = []
    for file in sorted(files, key=lambda file: (natural_order(file.coil), file.echo, natural_order(file.path.name))):
        image, grid = open_nifti(file.path)
        if sources and not grid.matches(sources[0].grid):
            raise InputError(
                f"its grid differs from that of {sources[0].path.name}; export the scan again", file=file.path
            )
        part = "complex" if image.get_data_dtype().kind == "c" else file.part or stated_part(file.metadata) or "mag"
        echoes = image.shape[3] if image.ndim > 3 else 1
        count = count_volumes(image)
        sources.append(
            Source(file, grid, part, tuple(range(count)), echoes, count // echoes, image.get_data_dtype().kind == "f")
        )

    if {source.part for source in sources} == {"mag"}:
        sources = _split_stacked_parts(sources, given_echoes)
    return [_as_coils_if_one_echo(source, sources, given_echoes) for source in sources]


def _as_coils_if_one_echo(source: Source, sources: list[Source], given_echoes: int) -> Source:
    """Where each echo has a file of its own, a fourth axis counts coils."""
    echo_files = [other for other in sources if (other.part, other.file.coil) == (source.part, source.file.coil)]
    has_one_echo = len(echo_files) == given_echoes if given_echoes else len(source.stated_times) == 1
    if len(echo_files) > 1 and has_one_echo and source.coils == 1:
        return replace(source, echoes=1, coils=source.echoes)
    return source


def _split_stacked_parts(sources: list[Source], given_echoes: int) -> list[Source]:
    """Several parts may share a 4D file. Return two that make the signal, if the values show them."""
    first = sources[0]
    echoes = (given_echoes // len(sources) if given_echoes else len(first.stated_times)) or 1
    parts, remainder = divmod(len(first.volumes), echoes)
    if remainder or parts not in (2, 3, 4) or any(source.volumes != first.volumes for source in sources):
        return sources

    # The first echo has the most signal, and the last has the most wraps.
    find_parts, sample = (_magnitude_and_phase, sources[-1]) if parts == 2 else (_real_and_imaginary, first)
    numbered = np.array(first.volumes)
    for by_part in (numbered.reshape(echoes, parts).T, numbered.reshape(parts, echoes)):
        found = find_parts([load_sample(sample.path, volumes[0]) for volumes in by_part])
        if found:
            return [
                replace(source, part=part, volumes=tuple(by_part[index].tolist()), echoes=echoes)
                for source in sources
                for part, index in found.items()
            ]
    return sources


def _magnitude_and_phase(images: list[np.ndarray]) -> dict[str, int]:
    """Early releases of dcm2niix stacked these two for Philips scans."""
    wraps = [looks_like_phase(image) for image in images]
    return {"mag": wraps.index(False), "phase": wraps.index(True)} if sum(wraps) == 1 else {}


def _real_and_imaginary(images: list[np.ndarray]) -> dict[str, int]:
    """GE stacks these with the magnitude, which it may have filtered. Their modulus is the most like a third image."""
    likeness = {}
    for magnitude, real, imaginary in permutations(range(len(images)), 3):
        signed = min(images[real].min(), images[imaginary].min()) < 0
        if signed and real < imaginary and images[magnitude].min() >= 0 and images[magnitude].any():
            modulus = np.hypot(images[real], images[imaginary])
            likeness[real, imaginary] = np.corrcoef(modulus.ravel(), images[magnitude].ravel())[0, 1]

    best = max(likeness, key=lambda pair: likeness[pair], default=None)
    return {"real": best[0], "imag": best[1]} if best and likeness[best] > 0.9 else {}
