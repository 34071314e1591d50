"""Planning a scan, and the workflow factories. Each has an ``inputnode`` or takes scans, and has an ``outputnode``."""

from typing import TYPE_CHECKING

import lazy_loader

from ._memory import DataSize, together_gb
from ._plan import Plan, plan_scan, too_large

if TYPE_CHECKING:
    from ._dataset import init_dataset_wf, init_scan_wf, init_subject_wf
    from ._scan import build_scan_wf, scan_wf_name
    from ._stages import init_qsm_wf, init_r2star_wf, init_recon_wf
    from ._study import init_study_wf
else:
    # The factories load on first use, so that the process that only plans scans does without Nipype.
    __getattr__, _, _ = lazy_loader.attach(
        __name__,
        submod_attrs={
            "_dataset": ["init_dataset_wf", "init_scan_wf", "init_subject_wf"],
            "_scan": ["build_scan_wf", "scan_wf_name"],
            "_stages": ["init_qsm_wf", "init_r2star_wf", "init_recon_wf"],
            "_study": ["init_study_wf"],
        },
    )

__all__ = [
    "DataSize",
    "init_dataset_wf",
    "init_qsm_wf",
    "init_r2star_wf",
    "init_recon_wf",
    "init_scan_wf",
    "init_study_wf",
    "init_subject_wf",
]
