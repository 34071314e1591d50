"""One Nipype interface for each stage. Each works alone, in any workflow.

The examples in their docstrings run in a folder with a small simulated scan: its echoes (``sub-01/anat``,
``echo_magnitude.nii``, ``echo_phase.nii``), its k-space (``raw.h5``) and its true maps (``true_*.nii``).
"""

from ._chi import MEDI, TKD, Reference, TVInversion
from ._field import LBV, PDF, VSHARP, LaplacianUnwrap, TotalField
from ._maps import SWI, BrainMask, FitDecay, ResampleMask, ThresholdMask
from ._measure import Metrics, RegionalValues
from ._publish import ExportDICOM, QualityCheck, SubjectReport, WriteDerivatives
from ._read import FlipPhase, ReadEchoes, ReadKSpace
from ._recon import AMPPE, ESPIRiT, JointRecon, L1Recon, LSQRecon, SamplingMask, TuneL1, Undersample
from ._study import StudyReport

__all__ = [
    "AMPPE",
    "LBV",
    "MEDI",
    "PDF",
    "SWI",
    "TKD",
    "VSHARP",
    "BrainMask",
    "ESPIRiT",
    "ExportDICOM",
    "FitDecay",
    "FlipPhase",
    "JointRecon",
    "L1Recon",
    "LSQRecon",
    "LaplacianUnwrap",
    "Metrics",
    "QualityCheck",
    "ReadEchoes",
    "ReadKSpace",
    "Reference",
    "RegionalValues",
    "ResampleMask",
    "SamplingMask",
    "StudyReport",
    "SubjectReport",
    "TVInversion",
    "ThresholdMask",
    "TotalField",
    "TuneL1",
    "Undersample",
    "WriteDerivatives",
]
