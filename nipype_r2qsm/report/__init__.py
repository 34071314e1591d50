"""Pictures and the HTML pages. Nothing here is public: the interfaces and commands use it."""

from ._figures import OUTLINES, draw_coil_maps, draw_maps, draw_outlines, draw_pattern
from ._group import write_group
from ._pictures import Planes, Scale
from ._study_plot import plot_study
from ._subject import write_subject_page
