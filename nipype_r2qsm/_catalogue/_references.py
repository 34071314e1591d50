"""The sources that the methods text cites, by the "Author year" under which a method's sentence names them."""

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
    "doi:10.1006/nimg.2001.0978. The atlas is the Neurofunctional Imaging Group's (Bordeaux).",
    "Rolls 2015": "Rolls ET, Joliot M, Tzourio-Mazoyer N. Implementation of a new parcellation of the orbitofrontal "
    "cortex in the automated anatomical labeling atlas. NeuroImage 2015. doi:10.1016/j.neuroimage.2015.07.075.",
    "Pauli 2018": "Pauli WM, Nili AN, Tyszka JM. A high-resolution probabilistic in vivo atlas of human subcortical "
    "brain nuclei. Sci Data 2018;5:180063. doi:10.1038/sdata.2018.63.",
}
