"""Non-negative matrix factorisation, by VIP."""

from dataclasses import dataclass

import numpy as np

from ...core.docstrings import documented
from ...core.vip_bridge import NO_DEROTATION, vip
from ..subtraction.channels import Cubes
from .pca import LowRank


@documented
@dataclass(frozen=True)
class NMF(LowRank):
    """VIP's ``nmf``: non-negative matrix factorisation of the whole frames.

    Parameters
    ----------
    {ncomp}

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.NMF(ncomp=5))  # for techniques=, as an object or as this text
    nmf:ncomp=5
    """

    name = "nmf"
    _with_references = True

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        with vip("psfsub") as psfsub:
            return psfsub.nmf(
                cube,
                angle_list,
                ncomp=self.ncomp,
                handle_neg="subtr_min",  # by default, a pixel that is ever negative is dropped
                init_svd="nndsvda",  # the default start has zeros that the solver cannot leave
                random_state=0,
                **NO_DEROTATION,
            )[2]

    def _by_references(self, cubes: Cubes) -> np.ndarray:
        assert cubes.references is not None and self.ncomp is not None
        (science,), (references,) = cubes.science, cubes.references
        floor = min(science.min(), references.min())  # VIP would raise only the science
        with vip("psfsub") as psfsub:
            return psfsub.nmf(
                science - floor,
                cubes.angles,
                cube_ref=references - floor,
                ncomp=min(self.ncomp, len(references)),
                handle_neg="null",
                init_svd="nndsvda",
                random_state=0,
                **NO_DEROTATION,
            )[2]
