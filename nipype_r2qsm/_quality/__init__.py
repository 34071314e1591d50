"""Every check of a result: the quality metrics, and the warnings of maps that may be wrong."""

from ._chi import chi_warnings, has_dark_detail
from ._fits import field_warnings, residual_warnings
from ._mask import brain_mask_warnings
from ._metrics import METRICS, MIN_GROUP, image_metrics, outliers, recorded_metrics
from ._signal import rising_signal_warnings, signal_warnings
