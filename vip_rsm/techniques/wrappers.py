"""VIP's own subtractions, with their derotation made trivial: ours serves every technique."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .. import checks
from ..geometry import annulus, central_square, framed, half_size, radius_image, rotation_threshold
from ..vip_bridge import vip
from .base import Technique

_CHEAP = {
    "imlib": "skimage",
    "interpolation": "nearneig",
    "collapse": "mean",
    "full_output": True,
    "verbose": False,
}


@dataclass(frozen=True)
class MedianSub(Technique):
    """VIP's annular ``median_sub``, of the `nframes` nearest frames beyond `delta_rot`."""

    name = "median"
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
                **_CHEAP,
            )[0]
        return central_square(residuals, half)


@dataclass(frozen=True)
class _LowRank(Technique):
    ncomp: int | None = None

    def __post_init__(self) -> None:
        self._check("ncomp", checks.integer, 1)

    def adapted(self, n_frames: int, fwhm: float) -> Self:
        return self._with_rank("ncomp", n_frames)


@dataclass(frozen=True)
class PCA(_LowRank):
    """VIP's full-frame ``pca``, with `ncomp` components (default: as for `KLIP`)."""

    name = "pca"

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        with vip("psfsub") as psfsub:
            return psfsub.pca(cube, angle_list, ncomp=self.ncomp, check_memory=False, **_CHEAP)[3]


@dataclass(frozen=True)
class NMF(_LowRank):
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
                **_CHEAP,
            )[2]


@dataclass(frozen=True)
class AnnularTechnique(Technique):
    """A subtraction on adjacent annuli, `asize` pixels wide, each a problem of its own.

    VIP fills its frames with annuli, so it is given frames that have room for just one.
    """

    asize: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check("asize", checks.integer, 3)

    def adapted(self, n_frames: int, fwhm: float) -> Self:
        return replace(self, asize=self.asize or max(3, round(fwhm)))

    @property
    def width(self) -> int:
        assert self.asize is not None, "call adapted() first"
        return self.asize

    def fit_limit(self, inner: int) -> int:
        """Return the radius beyond which pixels play no part in the annulus from `inner`."""
        return inner + self.width

    def subtract_annulus(
        self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float, inner: int
    ) -> np.ndarray:
        """Return residuals that hold from `inner` to ``inner + asize``."""
        raise NotImplementedError

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        residuals = np.zeros_like(cube)
        half = half_size(cube.shape)
        for inner in range(0, half + 1, self.width):
            pixels = annulus(inner, min(inner + self.width, half + 1))
            rows, columns = pixels.index(cube.shape)
            residuals[:, rows, columns] = pixels.take(
                self.subtract_annulus(cube, angle_list, fwhm, inner)
            )
        return residuals

    def _capped(self, delta_rot: float, angle_list: np.ndarray, fwhm: float, inner: int) -> float:
        """Lower `delta_rot` where it would leave a frame without references."""
        radius = inner + self.width / 2
        widest = 0.999 * rotation_threshold(angle_list, radius, fwhm, math.inf)
        return min(delta_rot, 2 * radius * math.tan(math.radians(widest / 2)) / fwhm)


@dataclass(frozen=True)
class AnnularPCA(AnnularTechnique, _LowRank):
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
                **_CHEAP,
            )[0]


@dataclass(frozen=True)
class LOCI(AnnularTechnique):
    """VIP's ``xloci``; `tol` and `delta_rot` are as for `LOCIFM`."""

    name = "loci"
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
                **_CHEAP,
            )[0]


@dataclass(frozen=True)
class LLSG(Technique):
    """The sparse term of VIP's ``llsg``, on annuli one FWHM wide.

    Parameters
    ----------
    rank : int, optional
        Rank of the speckle model. By default one per six frames, at most 5.
    thresh : float
        Soft threshold, in units of the median absolute residual of each annulus.
    max_iter : int
    """

    name = "llsg"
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
                **_CHEAP,
            )[1][0]
        return central_square(sparse * noise, half_size(cube.shape))

    def _noise(self, values: np.ndarray) -> float:
        if not values.size:
            return 1.0
        speckles = np.linalg.eigh(values @ values.T).eigenvectors[:, ::-1][:, : self.rank]
        return max(float(np.median(np.abs(values - speckles @ (speckles.T @ values)))), 1e-9)
