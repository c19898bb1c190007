"""Locally optimised combination of images on a band around every ring."""

from dataclasses import dataclass, field

import numpy as np

from ...core import checks
from ...core.docstrings import documented
from ..forward.modes import LinearFit, library_modes, projection_coefficients
from ..subtraction.bands import JointBandSubtraction
from .base import BandTechnique


@documented
@dataclass(frozen=True)
class LOCIFM(BandTechnique):
    """LOCI (Lafrenière et al. 2007) with its forward model.

    Each frame is fitted by the others, by least squares, on a band three FWHM wide.

    Parameters
    ----------
    {tol, delta_rot, max_frames_lib, highpass, pixel_noise, fm_max_r}

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.LOCIFM(tol=0.001))  # for techniques=, as an object or as this text
    loci-fm:tol=0.001,delta_rot=0.5,max_frames_lib=200,highpass=0.0,pixel_noise=False
    """

    name = "loci-fm"
    fit_width = 3
    _joint_subtraction = JointBandSubtraction
    _with_wavelengths = _with_references = True
    tol: float = 1e-2
    delta_rot: float = 0.5
    fm_max_r: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("tol", checks.number, 0, 0.99)

    def fit(self, frames: np.ndarray, science: np.ndarray, libraries: np.ndarray) -> LinearFit:
        gram = frames @ frames.T
        modes = library_modes(gram, libraries, len(gram), floor=self.tol**2)
        return LinearFit(projection_coefficients(modes, gram[science]))
