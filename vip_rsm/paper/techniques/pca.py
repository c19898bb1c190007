"""Principal components, on whole frames or on annuli, as VIP finds them."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...core import checks
from ...core.docstrings import documented
from ...core.geometry import (
    annulus,
    central_square,
    half_size,
    radius_image,
    reference_libraries,
    rotation_threshold,
)
from ...core.vip_bridge import NO_DEROTATION, vip
from ...data.sequence import Sequence
from ..subtraction.channels import Cubes
from .annular import AnnularTechnique
from .base import Technique
from .spectral import IMLIB, RESCALING, padded, separations

MOST_REFERENCES = 200  # VIP's max_frames_lib


@dataclass(frozen=True)
class LowRank(Technique):
    """A technique that models the speckles with `ncomp` components."""

    ncomp: int | None = None

    _takes_gains = True

    def __post_init__(self) -> None:
        self._check("ncomp", checks.integer, 1)

    def adapted(self, n_frames: int, fwhm: float) -> Self:
        return self._with_rank("ncomp", n_frames)


@documented
@dataclass(frozen=True)
class PCA(LowRank):
    """VIP's ``pca``: principal components of the whole frames.

    Parameters
    ----------
    {ncomp}

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.PCA(ncomp=5))  # for techniques=, as an object or as this text
    pca:ncomp=5
    """

    name = "pca"
    _with_wavelengths = _with_references = True

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        with vip("psfsub") as psfsub:
            return psfsub.pca(
                cube, angle_list, ncomp=self.ncomp, check_memory=False, **NO_DEROTATION
            )[3]

    def _by_wavelength(self, cubes: Cubes) -> tuple[np.ndarray, bool]:
        options = _from_references(cubes, self.ncomp, "ARSDI", "RSDI")
        with vip("psfsub") as psfsub:
            return psfsub.pca(
                cubes.science,
                np.zeros(len(cubes.angles)),
                scale_list=cubes.scales,
                adimsdi="single",
                crop_ifs=False,
                imlib2=IMLIB,
                check_memory=False,
                **options | RESCALING,
            )[2], True

    def _by_references(self, cubes: Cubes) -> np.ndarray:
        options = _from_references(cubes, self.ncomp, "ARDI", "RDI")
        options |= {"cube_ref": options["cube_ref"][0], **NO_DEROTATION}
        with vip("psfsub") as psfsub:
            return psfsub.pca(cubes.science[0], cubes.angles, check_memory=False, **options)[3]


def _from_references(cubes: Cubes, ncomp: int | None, both: str, alone: str) -> dict[str, Any]:
    """Return VIP's options; the science frames join the library only if the field turns."""
    assert ncomp is not None, "call adapted() first"
    if cubes.references is None:
        return {"ncomp": ncomp}
    count = math.prod(cubes.references.shape[:2]) + cubes.turns * len(cubes.angles)
    strategy = both if cubes.turns else alone
    return {"ncomp": min(ncomp, count), "cube_ref": cubes.references, "ref_strategy": strategy}


@documented
@dataclass(frozen=True)
class AnnularPCA(AnnularTechnique, LowRank):
    """VIP's ``pca_annular``: principal components on annuli, from frames that have turned enough.

    Parameters
    ----------
    {ncomp, delta_rot, asize}

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.AnnularPCA(ncomp=10))  # for techniques=, as an object or as this text
    annular-pca:ncomp=10,delta_rot=0.5
    """

    name = "annular-pca"
    _with_wavelengths = _with_references = True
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
        """Equal VIP's residuals, from the frames' products: far sooner, and without its import."""
        pixels, count = (
            annulus(inner, min(inner + self.width, half_size(cube.shape) + 1)),
            len(cube),
        )
        threshold = rotation_threshold(angle_list, inner + self.width / 2, fwhm, self.delta_rot)
        libraries = reference_libraries(angle_list, np.arange(count), threshold, MOST_REFERENCES)
        if not threshold:  # VIP then leaves a frame in its own library
            libraries[:] = True
        rows, columns = pixels.index(cube.shape)
        frames = cube[:, rows, columns]
        products, weights = frames @ frames.T, np.eye(count)
        distinct, kinds = np.unique(libraries, axis=0, return_inverse=True)
        for kind, library in enumerate(map(np.flatnonzero, distinct)):
            variances, modes = np.linalg.eigh(products[np.ix_(library, library)])
            kept = np.flatnonzero(variances > 1e-14 * variances[-1])[-(self.ncomp or 1) :]
            own = np.ix_(np.flatnonzero(kinds.ravel() == kind), library)
            weights[own] -= products[own] @ (modes[:, kept] / variances[kept]) @ modes[:, kept].T
        residuals = np.zeros_like(cube)
        residuals[:, rows, columns] = weights @ frames
        return residuals

    def _by_wavelength(self, cubes: Cubes) -> tuple[np.ndarray, bool] | None:
        if cubes.references is not None:
            return None
        ncomp = min(self.ncomp or 1, math.ceil(len(cubes.scales) / 6))
        with vip("psfsub") as psfsub:
            residuals = psfsub.pca_annular(
                padded(cubes),
                np.zeros(len(cubes.angles)),
                scale_list=cubes.scales,
                fwhm=cubes.fwhm,
                asize=self.asize,
                delta_sep=separations(cubes, self.width),
                ncomp=(ncomp, None),
                **RESCALING,
            )[0]
        return central_square(residuals, half_size(cubes.science.shape))[None], False

    def _by_references(self, cubes: Cubes) -> np.ndarray:
        # VIP's annular mode puts a frame in its own library when there is no rotation.
        zones = radius_image(cubes.science.shape) // self.width
        residuals, references = np.zeros_like(cubes.science[0]), cubes.references
        assert references is not None
        for zone in (zones == number for number in range(int(zones[0].min()) + 1)):
            masked = cubes._replace(science=cubes.science * zone, references=references * zone)
            residuals += PCA(self.ncomp)._by_references(masked) * zone
        return residuals

    def _library_size(self, sequence: Sequence) -> int:
        # Wavelength and time are two stages, and the rank is that of the second if there is one.
        alone = len(sequence) + sequence.n_references
        return (
            alone if sequence.rotates or sequence.n_references else super()._library_size(sequence)
        )
