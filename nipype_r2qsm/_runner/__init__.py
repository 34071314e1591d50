"""Running graphs: workers, resuming and clusters."""

from typing import TYPE_CHECKING

import lazy_loader

from ._jobs import LOCAL_PLUGINS, Job, Outcome
from ._loading import loading_libraries
from ._pool import Pool

if TYPE_CHECKING:
    from ._cluster import check_plugin, run_on_plugin
    from ._compile import compile_kernels
    from ._failures import last_line
    from ._nipype import quiet_nipype, run_in_turn
else:
    # These load on first use, so that the first worker can start before any library has loaded.
    __getattr__, _, _ = lazy_loader.attach(
        __name__,
        submod_attrs={
            "_cluster": ["check_plugin", "run_on_plugin"],
            "_compile": ["compile_kernels"],
            "_failures": ["last_line"],
            "_nipype": ["quiet_nipype", "run_in_turn"],
        },
    )
