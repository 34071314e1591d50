"""Finding scans in BIDS datasets, converting to BIDS, and writing derivatives."""

from ._find import find_scans
from ._scan import Scan

__all__ = ["Scan", "find_scans"]
