"""Runs on a tiny scan, which compile the reconstructions' kernels in two independent halves."""

from __future__ import annotations

import numpy as np

from ._conjugate_gradients import least_squares
from ._encoding import Encoding
from ._espirit import CoilMaps, espirit
from ._fista import Step
from ._joint import JointSettings, PatchPrior
from ._kspace import KSpace
from ._motion import Resampler
from ._operators import Wavelets
from ._sense import Residuals
from ._shrinkage import FallingAliasing, Shrinkage, ShrinkageSettings

_SHAPE = (16, 16, 16)
_ECHO_TIMES = (0.01, 0.02)
_COILS = 2


def _tiny_scan() -> KSpace:
    return KSpace.from_dense(np.ones((len(_ECHO_TIMES), _COILS, *_SHAPE)), _ECHO_TIMES, np.eye(4), noise_sd=1e-3)


def _tiny_encoding() -> Encoding:
    kspace = _tiny_scan()
    return Encoding(kspace, CoilMaps.from_dense(np.ones((_COILS, *_SHAPE)), kspace))


def warm_up_operator() -> None:
    least_squares(_tiny_encoding(), iterations=1)


def warm_up_priors() -> None:
    encoding = _tiny_encoding()
    planes = encoding.zeros()
    norms = Residuals(np.ones(1), np.ones(1))
    settings = ShrinkageSettings(
        strength=1.0, wavelets=("haar", "db2"), raised_noise=FallingAliasing(1, 1), learning_iterations=(0,)
    )
    shrinkage = Shrinkage(encoding, settings, schedule=[Step(), Step()], averaged=1)
    for iteration in range(2):
        shrinkage.apply(planes, iteration, norms)
    PatchPrior(encoding, JointSettings(), smoothness=1.0, schedule=[Step()], seed=0).shrink(planes, 0, norms)

    Wavelets(encoding.shape, "db6").forward(planes[0, 0])
    Resampler(np.eye(4)).apply(planes, planes)
    espirit(_tiny_scan())
