"""Workflow factories. Each has an ``inputnode`` or takes scans, has an ``outputnode``, and lists both."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._scan import init_dataset_wf, init_scan_wf, init_subject_wf
    from ._stages import init_qsm_wf, init_r2star_wf, init_recon_wf
    from ._study import init_study_wf

__all__ = [
    "init_dataset_wf",
    "init_qsm_wf",
    "init_r2star_wf",
    "init_recon_wf",
    "init_scan_wf",
    "init_study_wf",
    "init_subject_wf",
]
_MODULES = {"dataset": "_scan", "scan": "_scan", "subject": "_scan", "study": "_study"}


def __getattr__(name: str) -> Any:
    """Import a factory on first use: the process that only plans and supervises scans does without Nipype."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("." + _MODULES.get(name.split("_")[1], "_stages"), __name__), name)
