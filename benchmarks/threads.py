"""How much a second thread speeds up each reconstruction, on a simulated head that fills its field of view.

    python benchmarks/threads.py [--rounds 5]

One and two threads take turns, so that both meet the same load on the machine.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from _measure import Row, print_table
from speed import write_scan

from nipype_r2qsm import recon
from nipype_r2qsm.io import open_raw
from nipype_r2qsm.parallel import threads

SHAPE = (64, 192, 160)
COILS = 16


def seconds(function: Callable[[], object], thread_count: int) -> float:
    with threads(thread_count):
        start = time.perf_counter()
        function()
        return time.perf_counter() - start


def compare(function: Callable[[], object], rounds: int) -> Row:
    function()  # compiles it
    pairs = [(seconds(function, 1), seconds(function, 2)) for _ in range(rounds)]
    ratios = [one / two for one, two in pairs]
    return {
        "one thread, s": median(one for one, _ in pairs),
        "two threads, s": median(two for _, two in pairs),
        "median ratio": median(ratios),
        "least": min(ratios),
        "most": max(ratios),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        scan = write_scan(Path(name), SHAPE, COILS)
        kspace = open_raw(next(scan.rglob("*.h5"))).kspace()
    maps = recon.espirit(kspace)

    rows = []
    for method in (recon.amp_pe, recon.joint):
        rows.append({"method": method.__name__} | compare(partial(method, kspace, maps), given.rounds))
    print_table(rows)


if __name__ == "__main__":
    main()
