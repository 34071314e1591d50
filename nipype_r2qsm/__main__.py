"""``python -m nipype_r2qsm`` is ``r2qsm``."""

from .cli import main

raise SystemExit(main())
