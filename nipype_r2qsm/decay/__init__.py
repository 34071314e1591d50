"""S0 and R2* from echo magnitudes."""

from ._corrected import DEPHASING_UNCERTAINTY, CorrectedDecay, fit_corrected
from ._dephasing import acquired_fractions
from ._fit import MAX_T2STAR, Decay, fit_decay, fit_quality, max_rate, t2star
from ._noise import at_noise_floor, noise_from_roughness
from ._undersampled import without_steep_excess

__all__ = ["Decay", "fit_decay", "fit_quality", "t2star"]
