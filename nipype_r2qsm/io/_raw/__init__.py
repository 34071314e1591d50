"""Raw data: one module a format, and the sorting of readouts that they share."""

from ._by_sequence import find_sequence
from ._cfl import read_cfl_volumes
from ._formats import ISMRMRD, RAW_EXTENSIONS, companion_files, main_raw_file
from ._ismrmrd_writer import write_ismrmrd
from ._open import open_raw, read_kspace
