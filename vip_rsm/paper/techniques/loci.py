"""Locally optimised combination of images, by VIP."""

from dataclasses import dataclass

import numpy as np

from ...core import checks
from ...core.docstrings import documented
from ...core.geometry import (
    framed,
)
from ...core.vip_bridge import NO_DEROTATION, vip
from .annular import AnnularTechnique


@documented
@dataclass(frozen=True)
class LOCI(AnnularTechnique):
    """VIP's ``xloci``: each frame is fitted by the others, on annuli.

    Parameters
    ----------
    {tol, delta_rot, asize}

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.LOCI(tol=0.001))  # for techniques=, as an object or as this text
    loci:tol=0.001,delta_rot=0.5
    """

    name = "loci"
    _takes_gains = True
    tol: float = 1e-2
    delta_rot: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("tol", checks.number, 0, 0.99)
        self._check("delta_rot", checks.number, 0)

    def fit_limit(self, inner: int) -> int:
        return inner + 2 * self.width

    def subtract_annulus(
        self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float, inner: int
    ) -> np.ndarray:
        # VIP works out its last annulus's threshold one pixel further in.
        inwards = 1 - 1 / (inner + self.width / 2)
        with vip("psfsub") as psfsub:
            return psfsub.xloci(
                # The widest frame in which VIP still finds a single annulus.
                framed(cube, self.fit_limit(inner) - 1),
                angle_list,
                radius_int=inner,
                fwhm=fwhm,
                asize=self.asize,
                n_segments=1,
                delta_rot=self._capped(self.delta_rot, angle_list, fwhm, inner) * inwards,
                tol=self.tol,
                **NO_DEROTATION,
            )[0]
