"""The least-squares reconstruction (SENSE)."""

from __future__ import annotations

from ._conjugate_gradients import least_squares
from ._encoding import Encoding
from ._espirit import CoilMaps
from ._fista import Step
from ._joint import joint_planes
from ._kspace import KSpace, is_fully_sampled
from ._misfit import check_misfit
from ._result import Reconstruction

# Undersampled least squares amplifies noise as it converges, so it is stopped early.
LSQ_ITERATIONS = 20
_FILL_ITERATIONS = 12


def lsq(kspace: KSpace, maps: CoilMaps, iterations: int = LSQ_ITERATIONS) -> Reconstruction:
    """Reconstruct by least squares (SENSE).

    Fully sampled data need one iteration. If outer k-space was not acquired (partial Fourier, elliptical scanning), a
    short ``joint`` run estimates those samples.

    Args:
        kspace: the scan.
        maps: its coil maps.
        iterations: the most that conjugate gradients take. They amplify noise as they converge.

    Returns:
        The echoes, the parameters used and the convergence.
    """
    encoding = Encoding(kspace, maps)
    skips_lines = not is_fully_sampled(kspace.masks)
    is_whole = kspace.masks.all() and kspace.readouts is None
    is_filled = not (skips_lines or is_whole)

    history = list[float]()
    if is_filled:
        planes = joint_planes(encoding, [Step()] * _FILL_ITERATIONS)
        encoding.fill_readouts(planes)
        history.append(encoding.relative(encoding.gradient_step(planes)))
    else:
        planes = least_squares(encoding, iterations if skips_lines else 1, history.append)

    parameters = {"Iterations": len(history), "Filled": is_filled, **check_misfit(encoding, planes)}
    return Reconstruction(encoding.to_echoes(planes), None, parameters, tuple(history))
