"""The share of single-threaded time that is FFT, which is the floor for any tuning.

    python benchmarks/fft_share.py

The reconstruction's FFTs are fused into its operator, so the same number of lines is transformed again alone.
"""

import cProfile
import pstats
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from _measure import print_table

from nipype_r2qsm import qsm, recon
from nipype_r2qsm.parallel import threads
from nipype_r2qsm.recon import _fft
from nipype_r2qsm.recon._encoding import _aligned
from nipype_r2qsm.simulate import ECHO_TIMES, phantom, to_kspace


@numba.njit
def there_and_back(line: np.ndarray, plan: Any, spare: np.ndarray, count: int) -> None:
    for _ in range(count):
        _fft.forward(line, 0, plan, spare)
        _fft.adjoint(line, 0, plan, spare)


def line_seconds(length: int, count: int = 20_000) -> float:
    line, spare, plan = _aligned(16 * length), _aligned(16 * length), _fft.plan(length)
    line[:] = 0
    there_and_back(line, plan, spare, 1)
    start = time.perf_counter()
    there_and_back(line, plan, spare, count)
    return (time.perf_counter() - start) / count


def profiled(function: Callable[[], Any]) -> tuple[float, dict[str, tuple[int, float]]]:
    """Return the total seconds, and each function's calls and own seconds."""
    function()
    with cProfile.Profile() as profile:
        function()
    stats = pstats.Stats(profile)
    return stats.total_tt, {key[2]: (value[0], value[2]) for key, value in stats.stats.items()}


def main() -> None:
    head = phantom((64, 192, 160))
    pattern = recon.sampling_pattern((192, 160), 0.1)
    kspace = recon.compress_coils(to_kspace(head.echoes(), ECHO_TIMES, head.affine, pattern, coils=16, noise=0.03))
    maps, rows = recon.espirit(kspace), []
    used = maps.support().any(2)
    with threads(1):
        lines = used.sum() / used.any(1).sum() * line_seconds(160) + pattern.any(0).sum() * line_seconds(192)
        for method in (recon.amp_pe, recon.joint):
            total, own = profiled(lambda method=method: method(kspace, maps))
            calls, operator = own["_descend_slice"]
            shares = {"FFT": calls * -(-kspace.coils // 8) * lines, "operator": operator, "wavelets": own["_level"][1]}
            rows.append(
                {"stage": method.__name__, "seconds": total} | {name: part / total for name, part in shares.items()}
            )
        total, own = profiled(lambda: qsm.tv(128 * head.local_field, head.mask, head.affine, 128e6, head.s0))
        rows.append(
            {
                "stage": "tv",
                "seconds": total,
                "FFT": sum(t for name, (_, t) in own.items() if "scipy.fft" in name) / total,
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
