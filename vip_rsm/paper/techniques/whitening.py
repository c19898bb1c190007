"""Speckle subtraction by whitening in time: every mode is damped, none is cut."""

from dataclasses import dataclass, field

import numpy as np

from ...core import checks
from ...core.docstrings import documented
from ..forward.modes import LinearFit
from ..subtraction.bands import JointBandSubtraction
from .base import BandTechnique


@documented
@dataclass(frozen=True)
class Whitening(BandTechnique):
    """Whitening in time alone, x = (C + εI)^(-1/2) D, with its exact forward model.

    C is the covariance between the frames D, measured on a band two FWHM wide. Where KLIP removes a
    few components, this damps each by its own noise. It needs no rank and no rotation threshold.

    Parameters
    ----------
    shrinkage : float
        ε, in units of the median eigenvalue of C. More trusts the measured covariance less.
    {max_frames_lib, highpass, pixel_noise}

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.Whitening(shrinkage=2))  # for techniques=, as an object or as this text
    whitening:shrinkage=2.0,max_frames_lib=200,highpass=0.5,pixel_noise=True
    """

    name = "whitening"
    fit_width = 2
    _learns_sources = True
    _joint_subtraction = JointBandSubtraction
    _with_wavelengths = _with_references = True
    shrinkage: float = 1.0
    highpass: float = field(default=0.5, kw_only=True)
    pixel_noise: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("shrinkage", checks.positive)

    def fit(self, frames: np.ndarray, science: np.ndarray, libraries: np.ndarray) -> LinearFit:
        varying = frames - frames.mean(axis=0)
        values, vectors = np.linalg.eigh(varying @ varying.T)
        # A band with fewer pixels than frames has null modes, which say nothing of the noise.
        typical = np.median(values[values >= 1e-12 * values[-1]]) or 1.0
        gains = (values.clip(0) / typical + self.shrinkage) ** -0.5
        whitener = (vectors[science] * gains) @ vectors.T
        whitener -= whitener.mean(axis=1, keepdims=True)
        return LinearFit(np.eye(len(frames))[science] - whitener)
