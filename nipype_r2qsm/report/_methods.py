"""The methods paragraph, written from the records of the stages that ran."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..io import Record

REFERENCES = {
    "Gorgolewski 2011": "Gorgolewski K et al. Nipype: a flexible, lightweight and extensible neuroimaging data "
    "processing framework in Python. Front Neuroinform 2011;5:13.",
    "Huang 2022": "Huang S, Lah JJ, Allen JW, Qiu D. A probabilistic Bayesian approach to recover R2* map and phase "
    "images for quantitative susceptibility mapping. Magn Reson Med 2022. doi:10.1002/mrm.29303.",
    "Uecker 2014": "Uecker M et al. ESPIRiT, an eigenvalue approach to autocalibrating parallel MRI: where SENSE "
    "meets GRAPPA. Magn Reson Med 2014;71:990-1001.",
    "Zhang 2013": "Zhang T et al. Coil compression for accelerated imaging with Cartesian sampling. Magn Reson Med "
    "2013;69:571-582. doi:10.1002/mrm.24267.",
    "Eckstein 2018": "Eckstein K et al. Computationally efficient combination of multi-channel phase data from "
    "multi-echo acquisitions (ASPIRE). Magn Reson Med 2018;79:2996-3006. doi:10.1002/mrm.26963.",
    "Schofield 2003": "Schofield MA, Zhu Y. Fast phase unwrapping algorithm for interferometric applications. Opt "
    "Lett 2003;28:1194-1196.",
    "Zhou 2014": "Zhou D et al. Background field removal by solving the Laplacian boundary value problem. NMR Biomed "
    "2014;27:312-319. doi:10.1002/nbm.3064.",
    "Wu 2012": "Wu B et al. Whole brain susceptibility mapping using compressed sensing. Magn Reson Med "
    "2012;67:137-147. doi:10.1002/mrm.23000.",
    "Liu 2011": "Liu T et al. A novel background field removal method for MRI using projection onto dipole fields "
    "(PDF). NMR Biomed 2011;24:1129-1136. doi:10.1002/nbm.1670.",
    "Liu 2013": "Liu T et al. Nonlinear formulation of the magnetic field to source relationship for robust "
    "quantitative susceptibility mapping. Magn Reson Med 2013;69:467-476. doi:10.1002/mrm.24272.",
    "Milovic 2019": "Milovic C et al. Weak-harmonic regularization for quantitative susceptibility mapping. Magn "
    "Reson Med 2019;81:1399-1411. doi:10.1002/mrm.27483.",
    "Shmueli 2009": "Shmueli K et al. Magnetic susceptibility mapping of brain tissue in vivo using MRI phase data. "
    "Magn Reson Med 2009;62:1510-1522. doi:10.1002/mrm.22135.",
    "Haacke 2004": "Haacke EM et al. Susceptibility weighted imaging (SWI). Magn Reson Med 2004;52:612-618. "
    "doi:10.1002/mrm.20198.",
    "Shin 2021": "Shin HG et al. χ-separation: magnetic susceptibility source separation toward iron and myelin "
    "mapping in the brain. NeuroImage 2021;240:118371. doi:10.1016/j.neuroimage.2021.118371.",
    "Dimov 2022": "Dimov AV et al. Susceptibility source separation from gradient echo data using magnitude decay "
    "modeling. J Neuroimaging 2022;32:852-859. doi:10.1111/jon.13014.",
    "Fonov 2011": "Fonov VS et al. Unbiased average age-appropriate atlases for pediatric studies. NeuroImage 2011;54. "
    "doi:10.1016/j.neuroimage.2010.07.033. The template is the McConnell Brain Imaging Centre's (MNI, McGill).",
    "Tzourio-Mazoyer 2002": "Tzourio-Mazoyer N et al. Automated anatomical labeling of activations in SPM using a "
    "macroscopic anatomical parcellation of the MNI MRI single-subject brain. NeuroImage 2002;15:273-289. "
    "doi:10.1006/nimg.2001.0978. The atlas is the Neurofunctional Imaging Group's (Bordeaux), under the GNU GPL.",
    "Rolls 2015": "Rolls ET, Joliot M, Tzourio-Mazoyer N. Implementation of a new parcellation of the orbitofrontal "
    "cortex in the automated anatomical labeling atlas. NeuroImage 2015. doi:10.1016/j.neuroimage.2015.07.075.",
    "Pauli 2018": "Pauli WM, Nili AN, Tyszka JM. A high-resolution probabilistic in vivo atlas of human subcortical "
    "brain nuclei. Sci Data 2018;5:180063. doi:10.1038/sdata.2018.63. The atlas is under CC BY 4.0.",
}
_SEPARATION = (
    "It was split into paramagnetic and diamagnetic parts by χ = χ₊ + χ₋ and R2′ = Dr (|χ₊| + |χ₋|), with Dr = "
    "{Relaxivity:.0f} Hz/ppm (Shin 2021). "
)
_REGISTRATION = (
    " was registered to a blend of the scan's magnitude and maps, affinely and then by diffeomorphic demons in "
    "SimpleITK."
)
# By stage and method. The fields are the record's parameters.
_SENTENCES = {
    "coil combination": {
        "mcpc-3d-s": "The images of {Coils} coils were combined by MCPC-3D-S (Eckstein 2018).",
        "sum-of-squares": "The images of {Coils} coils were combined by their root-sum-of-squares.",
    },
    "coil maps": {
        "espirit": "Coil maps were estimated by ESPIRiT (Uecker 2014).",
    },
    "reconstruction": {
        "lsq": "The echoes were reconstructed by least squares ({Iterations} conjugate-gradient steps).",
        "l1": "The echoes were reconstructed with an ℓ1 penalty on {Wavelet} wavelets (κ = {Kappa:.3g}, from the "
        "{KappaFrom}; ξ = {Xi:.3g}, from the {XiFrom}; Huang 2022).",
        "amp-pe": "The echoes were reconstructed by AMP-PE with the {Prior} prior on {Wavelet} wavelets (Huang 2022).",
        "joint": "The echoes were reconstructed jointly, with locally adaptive wavelet thresholds on their principal "
        "components (smoothness {Smoothness:g}).",
    },
    "sign": {
        "": "The phase's sign was reversed.",
    },
    "mask": {
        "brain": "The brain was masked from the echoes' intensity and decay.",
        "threshold": "The tissue was masked by a threshold on the magnitude.",
        "user": "A given mask was resampled to the scan.",
    },
    "decay fit": {
        "least-squares": "S0 and R2* were fitted to the magnitudes by nonlinear least squares.",
        "reconstruction": "S0 and R2* are those that the reconstruction estimated.",
    },
    "field fit": {
        "path": "The phase was unwrapped along a quality-guided path, and the field fitted with magnitude weights.",
        "laplacian": "The phase was unwrapped with its Laplacian (Schofield 2003), and the field fitted with magnitude"
        " weights.",
    },
    "unwrapping": {
        "laplacian-per-echo": "Each echo, less the phase at an echo time of 0, was unwrapped by its Laplacian "
        "(Schofield 2003), and the echoes' fields were averaged.",
    },
    "background removal": {
        "lbv": "The background field was removed by LBV (Zhou 2014).",
        "vsharp": "The background field was removed by V-SHARP with radii up to {Radius:g} mm (Wu 2012).",
        "pdf": "The background field was removed by PDF (Liu 2011).",
    },
    "inversion": {
        "tv": "Susceptibility was found with edge-weighted total variation (weight {Weight:.2g}) and a residual "
        "harmonic field (Milovic 2019).",
        "medi": "Susceptibility was found by nonlinear MEDI (weight {Weight:.2g}, ζ = {Fidelity:.3g}, "
        "{EdgeShare:.0%} edges; Liu 2013).",
        "tkd": "Susceptibility was found by k-space division at a threshold of {Threshold:g} (Shmueli 2009).",
    },
    "reference": {
        "brain": "It is given in ppm against {Reference}.",
        "csf": "It is given in ppm against {Reference}.",
        "region": "It is given in ppm against {Reference}.",
    },
    "swi": {
        "homodyne": "A susceptibility-weighted image was made from the echo at {EchoTime:g} s (Haacke 2004).",
    },
    "separation": {
        "measured-r2": _SEPARATION + "R2′ was R2* less the R2 of {R2}.",
        "share-of-r2star": _SEPARATION + "With no R2 map, R2′ was taken as {R2primeShare:g} of R2* (Dimov 2022), so "
        "the split is approximate.",
    },
    "registration": {
        "icbm152": "The ICBM152 2009c template (Fonov 2011)" + _REGISTRATION,
        "own-template": "The template {Template}" + _REGISTRATION,
    },
    "atlas": {
        "aal": "Regional values were taken in the AAL2 atlas (Tzourio-Mazoyer 2002; Rolls 2015).",
        "cit168": "Regional values were taken in the CIT168 atlas (Pauli 2018).",
        "own": "Regional values were taken in the atlas {Atlas} ({Labels}).",
    },
    "template space": {
        "linear": "The maps were resampled linearly to MNI152NLin2009cAsym.",
    },
    "label registration": {
        "rigid": "The labels of {Labels} were moved rigidly, by the mutual information of {T1w} and the first echo.",
    },
    "regions": {
        "": "Regional values were taken in the labels of {Labels}, resampled by the nearest voxel.",
    },
}


def methods_text(records: Sequence[Record], version: str) -> tuple[str, list[str]]:
    """Return the paragraph and the references that it cites."""
    sentences = [f"The maps were made with nipype_r2qsm {version}, which is built on Nipype (Gorgolewski 2011)."]
    per_echo = any(record["Stage"] == "unwrapping" for record in records)
    for record in records:
        stage = record["Stage"]
        sentence = _SENTENCES.get(stage, {}).get(record["Method"])
        gave_only_weights = per_echo and stage == "field fit"
        if stage == "reading":
            sentences += _reading(record["Parameters"])
        elif sentence and not gave_only_weights:
            sentences.append(sentence.format(**record["Parameters"]))
            sentences += _additions(record["Parameters"])

    text = " ".join(sentences)
    return text, [entry for name, entry in REFERENCES.items() if name in text]


def _additions(values: Mapping[str, Any]) -> list[str]:
    """Return the sentences for what only some runs of a method do."""
    sentences = []
    if values.get("Corrections"):
        sentences.append(f"They were corrected for {' and '.join(values['Corrections'])}.")
    if values.get("Filled"):
        sentences.append(
            "The edges of k-space that were not measured were filled by a wavelet prior shared by the echoes."
        )
    if "GentleSlope" in values:
        sentences.append(
            "The penalty was Huber's, and the field that it left was inverted by a Wiener filter and added."
        )
    if "ConeError" in values:
        sentences.append("The field was down-weighted near the magic-angle cone, by the model error measured there.")
    return sentences


def _reading(values: Mapping[str, Any]) -> list[str]:
    times = ", ".join(f"{1000 * time:.4g}" for time in values["EchoTimes"])
    matrix = "×".join(str(length) for length in values["Matrix"])
    voxel = "×".join(f"{size:.4g}" for size in values["VoxelSize"])
    sentences = [f"The scan has {matrix} voxels of {voxel} mm, at echo times of {times} ms."]
    if "Echoes" in values:
        sentences.append(f"These are its echoes {', '.join(map(str, values['Echoes']))}; no other was used.")
    if "Coils" in values:
        sentences.append(f"It sampled {values['SamplingRate']:.0%} of k-space with {values['Coils']} coil(s).")
        if values["VirtualCoils"] < values["Coils"]:
            sentences.append(f"These were compressed geometrically to {values['VirtualCoils']} (Zhang 2013).")
    return sentences
