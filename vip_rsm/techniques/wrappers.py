"""VIP's own subtractions, with their derotation made trivial: ours serves every technique."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .. import checks
from ..geometry import annulus, central_square, half_size, radius_image, rotation_threshold
from ..vip_bridge import vip
from .base import Technique

_CHEAP = {"imlib": "skimage", "interpolation": "nearneig", "full_output": True, "verbose": False}


@dataclass(frozen=True)
class MedianSub(Technique):
    """VIP's ``median_sub``: the median frame is subtracted."""

    name = "median"

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        with vip("psfsub") as psfsub:
            return psfsub.median_sub(cube, angle_list, fwhm=fwhm, **_CHEAP)[0]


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
        # By default VIP would drop each pixel that is not positive in every frame.
        with vip("psfsub") as psfsub:
            return psfsub.nmf(
                cube, angle_list, ncomp=self.ncomp, handle_neg="subtr_min", random_state=0, **_CHEAP
            )[2]


@dataclass(frozen=True)
class AnnularTechnique(Technique):
    """A subtraction on adjacent annuli, `asize` pixels wide, each a problem of its own."""

    asize: int | None = field(default=None, kw_only=True)
    n_segments: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        self._check("asize", checks.integer, 2)
        self._check("n_segments", checks.integer, 1, 16)

    def adapted(self, n_frames: int, fwhm: float) -> Self:
        return replace(self, asize=self.asize or max(2, round(fwhm)))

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

    def _framed(self, cube: np.ndarray, half: int) -> np.ndarray:
        """Crop or pad the frames: VIP fills whatever it is given with annuli."""
        missing = max(0, half - half_size(cube.shape))
        return np.pad(central_square(cube, half - missing), [(0, 0), *[(missing, missing)] * 2])

    def _capped(self, delta_rot: float, angle_list: np.ndarray, fwhm: float, inner: int) -> float:
        """Lower `delta_rot` where it would leave a frame without references."""
        radius = max(inner + self.width / 2, 0.5)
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
                self._framed(cube, inner + self.width + 1),
                angle_list,
                radius_int=inner + 1,  # VIP moves its last annulus one pixel inwards
                fwhm=fwhm,
                asize=self.asize,
                n_segments=self.n_segments,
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
        with vip("psfsub") as psfsub:
            return psfsub.xloci(
                # The widest frame in which VIP still finds a single annulus.
                self._framed(cube, self.fit_limit(inner) - 1),
                angle_list,
                radius_int=inner,
                fwhm=fwhm,
                asize=self.asize,
                n_segments=self.n_segments,
                delta_rot=self._capped(self.delta_rot, angle_list, fwhm, inner - 1),
                tol=self.tol,
                **_CHEAP,
            )[0]


@dataclass(frozen=True)
class LLSG(AnnularTechnique):
    """The sparse term of VIP's ``llsg``.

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
    thresh: float = 0.5
    max_iter: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("rank", checks.integer, 1)
        self._check("thresh", checks.number, 0)
        self._check("max_iter", checks.integer, 0)

    def adapted(self, n_frames: int, fwhm: float) -> Self:
        return super().adapted(n_frames, fwhm)._with_rank("rank", n_frames, most=5)

    def subtract_annulus(
        self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float, inner: int
    ) -> np.ndarray:
        frames = self._framed(cube, inner + self.width)
        radius = radius_image(frames.shape)
        values = frames[:, (radius >= inner) & (radius < inner + self.width) & frames.any(axis=0)]
        # VIP's threshold is the root of a flux, so its result depends on the unit: use the noise.
        speckles = np.linalg.eigh(values @ values.T).eigenvectors[:, ::-1][:, : self.rank]
        noise = np.median(np.abs(values - speckles @ (speckles.T @ values))) if values.size else 0
        if not noise > 1e-12:
            return np.zeros_like(frames)
        with vip("psfsub") as psfsub:
            sparse = psfsub.llsg(
                frames / noise,
                np.zeros(len(frames)),  # VIP returns this term only after derotation
                fwhm=fwhm,
                rank=self.rank,
                thresh=self.thresh,
                max_iter=self.max_iter,
                radius_int=inner,
                asize=self.asize,
                n_segments=self.n_segments,
                random_seed=0,
                **_CHEAP,
            )[1][0]
        return sparse * noise
