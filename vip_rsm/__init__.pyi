from . import datasets
from .api.auto import auto_rsm
from .api.characterize import characterize
from .api.params import RSM_Params
from .api.postproc import PPRSM, RSMBuilder
from .api.rsm import rsm
from .api.surveys.running import survey
from .assessment.astrometry import AstrometryStudy, astrometry_study
from .assessment.contrast import contrast_curve
from .assessment.detectors import Detector
from .assessment.roc import ROC, compare, roc_curve, select_techniques
from .characterization.base import Characterizer, Measurement
from .core.checks import RSMWarning
from .core.hookspecs import hookimpl
from .core.plugins import plugin_manager
from .data.night.observation import Observation
from .io.instruments.base import Reader
from .io.instruments.reading import read_observation
from .io.saved import load
from .io.sequence_files import read_sequence
from .output.orbitize import write_orbitize
from .paper.forward.modes import LinearFit
from .paper.inspection import forward_model
from .paper.likelihoods import LikelihoodCube, likelihoods, probability_map
from .paper.matched_filter import fmmf
from .paper.snr import snr_map
from .paper.techniques.base import BandTechnique, Technique
from .paper.techniques.klip import KLIP, KLIPFM
from .paper.techniques.llsg import LLSG
from .paper.techniques.loci import LOCI
from .paper.techniques.loci_fm import LOCIFM
from .paper.techniques.median import MedianSub
from .paper.techniques.nmf import NMF
from .paper.techniques.pca import PCA, AnnularPCA
from .paper.techniques.registry import available_techniques
from .paper.techniques.space_time import SpaceTime
from .paper.techniques.whitening import Whitening
from .results.auto_result import AutoResult
from .results.companion import Companion
from .results.disk import Disk
from .results.limits import ContrastCurve
from .results.rsm_result import RSMResult
from .science.completeness import Completeness, completeness
from .science.field import FieldMotion, classify_field
from .science.masses import masses
from .science.models import EvolutionaryModel
from .science.motion import Motion, classify_motion
from .science.stacking import Stack, stack_epochs
from .science.star import Star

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
    "Completeness",
    "ContrastCurve",
    "Detector",
    "Disk",
    "EvolutionaryModel",
    "FieldMotion",
    "LikelihoodCube",
    "LinearFit",
    "Measurement",
    "MedianSub",
    "Motion",
    "Observation",
    "RSMBuilder",
    "RSMResult",
    "RSMWarning",
    "RSM_Params",
    "Reader",
    "SpaceTime",
    "Stack",
    "Star",
    "Technique",
    "Whitening",
    "astrometry_study",
    "auto_rsm",
    "available_techniques",
    "characterize",
    "classify_field",
    "classify_motion",
    "compare",
    "completeness",
    "contrast_curve",
    "datasets",
    "fmmf",
    "forward_model",
    "hookimpl",
    "likelihoods",
    "load",
    "masses",
    "plugin_manager",
    "probability_map",
    "read_observation",
    "read_sequence",
    "roc_curve",
    "rsm",
    "select_techniques",
    "snr_map",
    "stack_epochs",
    "survey",
    "write_orbitize",
]
