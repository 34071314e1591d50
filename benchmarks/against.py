"""Time and peak memory of this checkout against an earlier commit, in turn, on any inputs.

python benchmarks/against.py COMMIT "INPUT [OPTION ...]" ... [--repeats 3]
"""

import argparse
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from _measure import Row, Run, fresh_run, print_table, warm_up

ROOT = Path(__file__).parents[1]


def unpack(commit: str, folder: Path) -> Path:
    archive = folder / "commit.zip"
    subprocess.run(["git", "-C", ROOT, "archive", "--output", archive, commit], check=True)
    shutil.unpack_archive(archive, folder / "commit")
    return folder / "commit"


def environment(checkout: Path) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}


def run(checkout: Path, case: str) -> Run:
    return fresh_run(shlex.split(case), env=environment(checkout))


def compare(earlier: Path, case: str, repeats: int) -> Row:
    before, after = zip(*[(run(earlier, case), run(ROOT, case)) for _ in range(repeats)], strict=True)
    ratios = [old.seconds / new.seconds for old, new in zip(before, after, strict=True)]
    return {
        "case": case,
        "seconds before": np.median([own.seconds for own in before]),
        "seconds now": np.median([own.seconds for own in after]),
        "median ratio": np.median(ratios),
        "least": min(ratios),
        "most": max(ratios),
        "peak GB before": max(own.peak_gb for own in before),
        "peak GB now": max(own.peak_gb for own in after),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit", help="or the folder of another checkout")
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        earlier = Path(given.commit).absolute() if Path(given.commit).is_dir() else unpack(given.commit, Path(name))
        for number, checkout in enumerate((earlier, ROOT)):
            warm_up(Path(name, str(number)), ["amp-pe", "joint"], env=environment(checkout))
        print_table([compare(earlier, case, given.repeats) for case in given.cases])


if __name__ == "__main__":
    main()
