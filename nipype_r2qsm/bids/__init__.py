"""Reading a BIDS dataset: its scans, their names and sidecars, and the derivatives that go with them."""

from ._companions import find_companion, find_t1w
from ._dataset import BIDS_VERSION, GENERATOR, add_readme, locked
from ._find import find_scans, image_file, is_dataset, search_dataset
from ._scan import Scan, folder, label, parse_name, stem, without
from ._selection import Selection, read_filters

__all__ = ["Scan", "find_scans"]
