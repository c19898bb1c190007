"""Karhunen-Loève image projection on a band around every ring."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ...core import checks
from ...core.docstrings import documented
from ..forward.modes import LinearFit, library_modes, projection_coefficients
from ..subtraction.bands import JointBandSubtraction
from .base import BandTechnique


@documented
@dataclass(frozen=True)
class KLIP(BandTechnique):
    """KLIP (Soummer et al. 2012), fitted afresh around each ring. The plain PSF is looked for.

    Parameters
    ----------
    {ncomp, delta_rot, max_frames_lib, highpass, pixel_noise}

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.KLIP(ncomp=10))  # for techniques=, as an object or as this text
    klip:ncomp=10,delta_rot=0.5,max_frames_lib=200,highpass=0.0,pixel_noise=False
    """

    name = "klip"
    _joint_subtraction = JointBandSubtraction
    _with_wavelengths = _with_references = True
    ncomp: int | None = None
    delta_rot: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("ncomp", checks.integer, 1)

    def adapted(self, n_frames: int, fwhm: float) -> Self:
        return self._with_rank("ncomp", n_frames)

    def has_forward_model(self, ring: float) -> bool:
        return False

    def fit(self, frames: np.ndarray, science: np.ndarray, libraries: np.ndarray) -> LinearFit:
        assert self.ncomp is not None, "call adapted() first"
        centred = frames - frames.mean(axis=1, keepdims=True)
        gram = centred @ centred.T
        modes = library_modes(gram, libraries, len(gram) if self._needs_all_modes else self.ncomp)
        modes = modes._replace(kept=min(self.ncomp, modes.kept))
        return LinearFit(projection_coefficients(modes, gram[science]), modes)

    @property
    def _needs_all_modes(self) -> bool:
        return False


@documented
@dataclass(frozen=True)
class KLIPFM(KLIP):
    """KLIP with its forward model (Pueyo 2016): it looks for what KLIP leaves of a planet.

    Parameters
    ----------
    {ncomp, delta_rot}
    expansion : {"truncated", "full"}
        "full" is exact for a faint planet. "truncated", as in VIP's ``fmmf``, drops the coupling
        of kept to discarded components, and is faster.
    {max_frames_lib, highpass, pixel_noise, fm_max_r}

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.KLIPFM(ncomp=10))  # doctest: +ELLIPSIS
    klip-fm:ncomp=10,...
    """

    name = "klip-fm"
    expansion: str = "truncated"
    fm_max_r: int | None = field(default=None, kw_only=True)

    has_forward_model = BandTechnique.has_forward_model

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("expansion", checks.choice, ("truncated", "full"))

    @property
    def _needs_all_modes(self) -> bool:
        return self.expansion == "full"
