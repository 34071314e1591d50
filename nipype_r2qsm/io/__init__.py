"""File formats. Every quirk of a vendor or a format ends here."""

from ._acquisition import Acquisition, NotAScan, Notes, Overrides, in_seconds
from ._archive import is_archive, unpack
from ._atlas import Atlas, find_atlas, icbm_template, load_template
from ._bounds import check_size
from ._files import check_new, naming, one_line, replacing, write_text
from ._folders import is_dead_link, real_path, walk
from ._images import (
    QUANTITIES,
    Echoes,
    Grid,
    ImageFile,
    Images,
    NotPhase,
    Series,
    StoredPhase,
    convert_series,
    copy_without_text,
    count_volumes,
    distortion_correction,
    export_dicom,
    field_map_kind,
    find_series,
    has_dicom_name,
    image_type,
    is_other_sequence,
    load,
    load_labels,
    load_map,
    load_mask,
    load_sample,
    load_volume,
    looks_like_phase,
    natural_order,
    open_nifti,
    overlay_bytes,
    read_coil_images,
    read_echoes,
    read_stored,
    read_unconverted,
    save,
    save_working,
    slow_share,
    stated_part,
    to_radians,
)
from ._labels import find_label_names, read_label_names
from ._pattern import read_pattern, write_pattern
from ._raw import RAW_EXTENSIONS, find_sequence, open_raw, read_kspace, write_ismrmrd
from ._records import Figure, Record, Summary
from ._store import is_stored, load_coil_maps, load_kspace, load_masks, save_coil_maps, save_kspace
from ._tables import write_table
from ._text import number, numbers, plain, read_json, read_sidecar, sidecar_path, write_json

__all__ = ["read_kspace"]
