"""Images: NIfTI, DICOM in and out, and the scaling of phase."""

from ._coil_images import read_coil_images
from ._dcm2niix import convert_par_rec, convert_series
from ._dicom import Series, find_series
from ._dicom_files import has_dicom_name
from ._dicom_scan import write_dicom_scan
from ._echoes import FLIPPED, Echoes, read_echoes
from ._export import QUANTITIES, export_dicom
from ._grid import Grid
from ._headers import Images
from ._nifti import (
    copy_without_text,
    count_volumes,
    load,
    load_sample,
    open_nifti,
    read_description,
    read_stored,
    save,
    save_working,
)
from ._overlays import Overlay, has_geometry
from ._par_rec import ParRec, is_par_file
from ._parts import (
    ImageFile,
    distortion_correction,
    field_map_kind,
    image_type,
    is_other_sequence,
    looks_like_phase,
    stated_part,
)
from ._phase_quirks import slow_fraction
from ._phase_scale import NotPhase, StoredPhase, to_radians
from ._volumes import natural_order
