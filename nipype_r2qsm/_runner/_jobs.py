"""A scan to run, and how it ended."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from ..workflows import Plan

# The values of --plugin that mean our own workers.
LOCAL_PLUGINS = (None, "MultiProc", "Linear")


@dataclass(frozen=True)
class Outcome:
    """How a scan ended. It is refused if its input is at fault, and has failed if anything else is.

    It is skipped if it turned out to hold no map, and submitted if it waits in a queue that r2qsm cannot watch.
    """

    name: str
    status: Literal["done", "up to date", "skipped", "submitted", "refused", "failed"]
    message: str = ""

    @property
    def ok(self) -> bool:
        return self.status not in ("refused", "failed")

    @property
    def has_maps(self) -> bool:
        return self.status in ("done", "up to date")


@dataclass(frozen=True)
class Job:
    """``side_by_side`` says whether the scan's stages may run so."""

    plan: Plan
    output_dir: Path
    work_dir: Path
    keep_work: bool
    side_by_side: bool

    def failure(self, cause: str) -> Outcome:
        return Outcome(self.plan.name, "failed", f"{self.plan.source}: {cause}")
