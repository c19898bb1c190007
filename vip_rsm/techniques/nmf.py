"""Non-negative matrix factorisation, by VIP."""

from dataclasses import dataclass

import numpy as np

from ..core.vip_bridge import NO_DEROTATION, vip
from .pca import LowRank


@dataclass(frozen=True)
class NMF(LowRank):
    """VIP's full-frame ``nmf``, with `ncomp` components (default: as for `KLIP`)."""

    name = "nmf"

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
