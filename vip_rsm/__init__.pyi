from . import datasets
from .assessment.astrometry import AstrometryStudy, astrometry_study
from .assessment.auto import auto_rsm
from .assessment.contrast import ContrastCurve, contrast_curve
from .assessment.detectors import Detector
from .assessment.roc import ROC, compare, roc_curve, select_techniques
from .characterization.base import Characterizer, Measurement
from .characterization.companion import Companion, characterize
from .checks import RSMWarning
from .detection.inspection import forward_model
from .detection.likelihoods import LikelihoodCube, likelihoods, probability_map
from .detection.matched_filter import fmmf
from .detection.result import AutoResult, RSMResult
from .detection.rsm import RSM_Params, rsm
from .detection.snr import snr_map
from .hookspecs import hookimpl
from .io.orbitize import write_orbitize
from .io.results import load
from .io.sequence_files import read_sequence
from .objects import PPRSM, RSMBuilder
from .registry import available_techniques, plugin_manager
from .techniques.base import BandTechnique, LinearFit, Technique
from .techniques.klip import KLIP, KLIPFM
from .techniques.loci import LOCIFM
from .techniques.whitening import Whitening
from .techniques.wrappers import LLSG, LOCI, NMF, PCA, AnnularPCA, MedianSub

__version__: str

__all__ = [
    "KLIP",
    "KLIPFM",
    "LLSG",
    "LOCI",
    "LOCIFM",
    "NMF",
    "PCA",
    "PPRSM",
    "ROC",
    "AnnularPCA",
    "AstrometryStudy",
    "AutoResult",
    "BandTechnique",
    "Characterizer",
    "Companion",
    "ContrastCurve",
    "Detector",
    "LikelihoodCube",
    "LinearFit",
    "Measurement",
    "MedianSub",
    "RSMBuilder",
    "RSMResult",
    "RSMWarning",
    "RSM_Params",
    "Technique",
    "Whitening",
    "astrometry_study",
    "auto_rsm",
    "available_techniques",
    "characterize",
    "compare",
    "contrast_curve",
    "datasets",
    "fmmf",
    "forward_model",
    "hookimpl",
    "likelihoods",
    "load",
    "plugin_manager",
    "probability_map",
    "read_sequence",
    "roc_curve",
    "rsm",
    "select_techniques",
    "snr_map",
    "write_orbitize",
]
