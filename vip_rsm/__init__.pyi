from . import datasets
from .assessment.astrometry import AstrometryStudy, astrometry_study
from .assessment.contrast import contrast_curve
from .assessment.detectors import Detector
from .assessment.roc import ROC, compare, roc_curve, select_techniques
from .characterization.base import Characterizer, Measurement
from .characterization.companion import Companion, characterize
from .core.checks import RSMWarning
from .core.hookspecs import hookimpl
from .core.plugins import plugin_manager
from .detection.inspection import forward_model
from .detection.likelihoods import LikelihoodCube, likelihoods, probability_map
from .detection.matched_filter import fmmf
from .detection.params import RSM_Params
from .detection.result import RSMResult
from .detection.rsm import rsm
from .detection.snr import snr_map
from .forward.modes import LinearFit
from .instruments.base import Reader
from .instruments.reading import read_observation
from .observation.observation import Observation
from .output.orbitize import write_orbitize
from .readers.saved import load
from .readers.sequence_files import read_sequence
from .search.auto import auto_rsm
from .search.limits import ContrastCurve
from .search.result import AutoResult
from .surveys.running import survey
from .techniques.base import BandTechnique, Technique
from .techniques.klip import KLIP, KLIPFM
from .techniques.llsg import LLSG
from .techniques.loci import LOCI
from .techniques.loci_fm import LOCIFM
from .techniques.median import MedianSub
from .techniques.nmf import NMF
from .techniques.pca import PCA, AnnularPCA
from .techniques.registry import available_techniques
from .techniques.space_time import SpaceTime
from .techniques.whitening import Whitening
from .vip.postproc import PPRSM, RSMBuilder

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
    "Observation",
    "RSMBuilder",
    "RSMResult",
    "RSMWarning",
    "RSM_Params",
    "Reader",
    "SpaceTime",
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
    "read_observation",
    "read_sequence",
    "roc_curve",
    "rsm",
    "select_techniques",
    "snr_map",
    "survey",
    "write_orbitize",
]
