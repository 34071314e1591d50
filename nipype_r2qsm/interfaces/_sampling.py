"""Interfaces that make a sampling pattern and apply it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from .. import recon
from ..io import read_kspace, read_pattern, save_kspace, write_pattern
from ..recon import PATTERNS
from ._base import Inputs, Outputs, Stage, file_trait
from ._recon import KSpaceInputs


class _SamplingInputs(Inputs):
    shape = traits.Tuple(traits.Int, traits.Int, mandatory=True, desc="phase-encoding lines and partitions")
    rate = traits.Float(mandatory=True, desc="the fraction of the y-z rectangle that is sampled")
    kind = traits.Enum(*PATTERNS, usedefault=True, desc="Poisson-disk, uniform random, or variable density")
    min_distance = traits.Float(desc="between Poisson-disk samples; 2 by default")
    centre = traits.Int(desc="the side of the fully sampled centre; 24 by default")
    seed = traits.Int(0, usedefault=True, desc="the same seed gives the same pattern")
    echoes = traits.Range(low=1, desc="make a different pattern for each of this many echoes")


class _SamplingOutputs(Outputs):
    pattern = file_trait("a table with one row a sample")
    rate = traits.Float(desc="the rate reached")


class SamplingMask(Stage):
    """Make an undersampling pattern.

    >>> SamplingMask(shape=(100, 80), rate=0.15).run().outputs.rate
    0.15
    """

    input_spec = _SamplingInputs
    output_spec = _SamplingOutputs
    _stage = "sampling pattern"

    def _compute(self) -> dict[str, Any]:
        self._parameters = self._options("shape", "rate", "kind", "min_distance", "centre", "seed", "echoes")
        pattern = recon.sampling_pattern(**self._parameters)
        return {"pattern": write_pattern(self._folder / "pattern.tsv", pattern), "rate": float(pattern.mean())}


class _UndersampleInputs(KSpaceInputs):
    pattern = file_trait("a table from SamplingMask", mandatory=True)


class _UndersampleOutputs(Outputs):
    kspace = file_trait("the samples that the pattern keeps")
    rate = traits.Float(desc="the fraction of k-space that is left")


class Undersample(Stage):
    """Keep the samples under a pattern.

    >>> pattern = SamplingMask(shape=(40, 32), rate=0.25, centre=12).run().outputs.pattern
    >>> Undersample(kspace="raw.h5", pattern=pattern).run().outputs.rate
    0.25
    """

    input_spec = _UndersampleInputs
    output_spec = _UndersampleOutputs
    _stage = "undersampling"

    def _compute(self) -> dict[str, Any]:
        full = read_kspace(self.inputs.kspace)
        pattern = read_pattern(Path(self.inputs.pattern), full.masks.shape)
        kept = full.undersample(pattern)
        return {"kspace": save_kspace(self._folder / "undersampled.npz", kept), "rate": float(kept.masks.mean())}
