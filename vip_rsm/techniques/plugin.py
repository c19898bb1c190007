"""The built-in techniques, registered as any plugin's are."""

from ..hookspecs import hookimpl
from .base import Technique
from .klip import KLIP, KLIPFM
from .loci import LOCIFM
from .whitening import Whitening
from .wrappers import LLSG, LOCI, NMF, PCA, AnnularPCA, MedianSub


@hookimpl
def vip_rsm_techniques() -> list[type[Technique]]:
    return [AnnularPCA, PCA, MedianSub, NMF, LLSG, LOCI, KLIP, KLIPFM, LOCIFM, Whitening]
