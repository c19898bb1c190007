"""Median subtraction, by VIP."""

from dataclasses import dataclass

import numpy as np

from ...core import checks
from ...core.docstrings import documented
from ...core.geometry import (
    central_square,
    framed,
    half_size,
)
from ...core.vip_bridge import NO_DEROTATION, vip
from ..subtraction.channels import Cubes
from .base import Technique
from .spectral import RESCALING


@documented
@dataclass(frozen=True)
class MedianSub(Technique):
    """VIP's annular ``median_sub``: the median of some nearby frames is subtracted.

    Parameters
    ----------
    {delta_rot}
    nframes : int
        How many frames go into that median.

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.MedianSub(nframes=6))  # for techniques=, as an object or as this text
    median:delta_rot=0.5,nframes=6
    """

    name = "median"
    _with_wavelengths = _with_references = True
    delta_rot: float = 0.5
    nframes: int = 4

    def __post_init__(self) -> None:
        self._check("delta_rot", checks.number, 0.01)
        self._check("nframes", checks.integer, 2)
        if self.nframes % 2:
            raise ValueError(f"MedianSub's nframes={self.nframes} must be even")

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        asize, half = max(3, round(fwhm)), half_size(cube.shape)
        with vip("psfsub") as psfsub:
            residuals = psfsub.median_sub(
                framed(cube, asize * (half // asize + 2)),  # VIP's last annulus is out of line
                angle_list,
                mode="annular",
                fwhm=fwhm,
                asize=asize,
                delta_rot=self.delta_rot,
                nframes=self.nframes,
                **NO_DEROTATION,
            )[0]
        return central_square(residuals, half)

    def _by_wavelength(self, cubes: Cubes) -> tuple[np.ndarray, bool] | None:
        if cubes.references is not None:
            return None
        options = {"scale_list": cubes.scales, "sdi_only": True, "collapse": "mean", **RESCALING}
        with vip("psfsub") as psfsub:
            return psfsub.median_sub(cubes.science, np.zeros(len(cubes.angles)), **options)[0][
                None
            ], False

    def _by_references(self, cubes: Cubes) -> np.ndarray:
        assert cubes.references is not None
        with vip("psfsub") as psfsub:
            return psfsub.median_sub(
                cubes.science[0], cubes.angles, cube_ref=cubes.references[0], **NO_DEROTATION
            )[0]
