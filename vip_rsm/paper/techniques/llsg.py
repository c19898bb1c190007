"""Local low-rank, sparse and Gaussian decomposition, by VIP."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core import checks
from ...core.docstrings import documented
from ...core.geometry import (
    central_square,
    framed,
    half_size,
    radius_image,
)
from ...core.vip_bridge import NO_DEROTATION, vip
from .base import Technique


@documented
@dataclass(frozen=True)
class LLSG(Technique):
    """The sparse term of VIP's ``llsg``, on annuli one FWHM wide.

    Parameters
    ----------
    rank : int
        The rank of the speckle model. By default one for every six frames, up to 5.
    thresh : float
        The soft threshold, in units of each annulus's median absolute residual.
    max_iter : int
        The number of iterations.

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.LLSG(rank=3))  # for techniques=, as an object or as this text
    llsg:rank=3,thresh=0.1,max_iter=10
    """

    name = "llsg"
    _takes_gains = True
    rank: int | None = None
    thresh: float = 0.1
    max_iter: int = 10

    def __post_init__(self) -> None:
        self._check("rank", checks.integer, 1)
        self._check("thresh", checks.number, 0)
        self._check("max_iter", checks.integer, 0)

    def adapted(self, n_frames: int, fwhm: float) -> Self:
        return self._with_rank("rank", n_frames, most=5)

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        asize = max(3, round(fwhm))
        frames = framed(cube, asize * (half_size(cube.shape) // asize + 1))
        zones = radius_image(frames.shape) // asize
        # VIP's threshold is the root of a flux, so its result depends on the unit: use the noise.
        noise = np.ones(zones.shape)
        for zone in range(half_size(frames.shape) // asize):
            noise[zones == zone] = self._noise(frames[:, (zones == zone) & frames.any(axis=0)])
        with vip("psfsub") as psfsub:
            sparse = psfsub.llsg(
                frames / noise,
                np.zeros(len(frames)),  # VIP returns this term only after derotation
                fwhm=fwhm,
                rank=self.rank,
                thresh=self.thresh,
                max_iter=self.max_iter,
                asize=asize,
                n_segments=1,
                random_seed=0,
                **NO_DEROTATION,
            )[1][0]
        return central_square(sparse * noise, half_size(cube.shape))

    def _noise(self, values: np.ndarray) -> float:
        if not values.size:
            return 1.0
        speckles = np.linalg.eigh(values @ values.T).eigenvectors[:, ::-1][:, : self.rank]
        return max(float(np.median(np.abs(values - speckles @ (speckles.T @ values)))), 1e-9)
