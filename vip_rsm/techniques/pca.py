"""Principal components, by VIP, on whole frames or on annuli."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core import checks
from ..core.geometry import (
    framed,
)
from ..core.vip_bridge import NO_DEROTATION, vip
from .annular import AnnularTechnique
from .base import Technique


@dataclass(frozen=True)
class LowRank(Technique):
    """A technique that models the speckles with `ncomp` components."""

    ncomp: int | None = None

    _takes_gains = True

    def __post_init__(self) -> None:
        self._check("ncomp", checks.integer, 1)

    def adapted(self, n_frames: int, fwhm: float) -> Self:
        return self._with_rank("ncomp", n_frames)


@dataclass(frozen=True)
class PCA(LowRank):
    """VIP's full-frame ``pca``, with `ncomp` components (default: as for `KLIP`)."""

    name = "pca"

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        with vip("psfsub") as psfsub:
            return psfsub.pca(
                cube, angle_list, ncomp=self.ncomp, check_memory=False, **NO_DEROTATION
            )[3]


@dataclass(frozen=True)
class AnnularPCA(AnnularTechnique, LowRank):
    """VIP's ``pca_annular``; `ncomp` and `delta_rot` are as for `KLIP`."""

    name = "annular-pca"
    delta_rot: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("ncomp", checks.integer, 1)
        self._check("delta_rot", checks.number, 0)

    def adapted(self, n_frames: int, fwhm: float) -> Self:
        return super().adapted(n_frames, fwhm)._with_rank("ncomp", n_frames)

    def subtract_annulus(
        self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float, inner: int
    ) -> np.ndarray:
        with vip("psfsub") as psfsub:
            return psfsub.pca_annular(
                framed(cube, inner + self.width + 1),
                angle_list,
                radius_int=inner + 1,  # VIP moves its last annulus one pixel inwards
                fwhm=fwhm,
                asize=self.asize,
                n_segments=1,
                delta_rot=self._capped(self.delta_rot, angle_list, fwhm, inner),
                ncomp=self.ncomp,
                min_frames_lib=1,
                **NO_DEROTATION,
            )[0]
