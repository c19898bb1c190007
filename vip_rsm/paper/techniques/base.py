"""The contracts that techniques fulfil."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from keyword import iskeyword
from typing import ClassVar, Self

import numpy as np

from ...core import checks
from ...core.docstrings import documented
from ...data.sequence import Sequence
from ..forward.modes import LinearFit
from ..subtraction.bands import BandSubtraction
from ..subtraction.base import Subtraction
from ..subtraction.channels import ChannelSubtraction, Cubes
from ..subtraction.zones import FrameSubtraction


@dataclass(frozen=True)
class Technique:
    """Base class for your own way to subtract the speckles.

    A subclass is a frozen dataclass with a `name` and a `subtract` method. Its fields are its
    options.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> class MeanSub(vip_rsm.Technique):
    ...     name = "mean"
    ...
    ...     def subtract(self, cube, angle_list, fwhm):
    ...         return cube - cube.mean(axis=0)
    >>> vip_rsm.rsm(data.observation, techniques=MeanSub(), verbose=False).shape
    (41, 41)
    """

    name: ClassVar[str]
    #: How this kind of technique is run, ring by ring.
    _subtraction: ClassVar[type[Subtraction]] = FrameSubtraction
    #: The same on a sequence with several channels or references, and whether it then uses them.
    _joint_subtraction: ClassVar[type[Subtraction]] = ChannelSubtraction
    _with_wavelengths: ClassVar[bool] = False
    _with_references: ClassVar[bool] = False
    #: Whether `subtract` fits each frame's scale, so that noisy frames may be scaled down for it.
    _takes_gains: ClassVar[bool] = False
    #: Whether a bright source that departs from its model can be taken for noise, and removed.
    _learns_sources: ClassVar[bool] = False

    @documented
    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        """Subtract the speckles.

        Parameters
        ----------
        cube : ndarray
            Your own float64 copy, with odd square frames, the star at their centre, values of order
            1, and 0 where data are missing.
        angle_list : ndarray
            The derotation angles in degrees, rising from 0.
        fwhm : float
            In pixels.

        Returns
        -------
        ndarray
            The residuals, of the same shape, and not derotated.
        """
        raise NotImplementedError(f"technique {self.name!r} does not define subtract()")

    @documented
    def adapted(self, n_frames: int, fwhm: float) -> Self:
        """Choose the options that were left as None, to suit a sequence.

        Parameters
        ----------
        n_frames : int
            The sequence's length.
        fwhm : float
            In pixels.

        Returns
        -------
        Technique
        """
        return self

    @documented
    def has_forward_model(self, ring: float) -> bool:
        """Say whether a forward model is looked for at a ring, or else the plain PSF.

        Parameters
        ----------
        ring : int
            Its radius, in pixels.

        Returns
        -------
        bool
        """
        return False

    def __str__(self) -> str:
        """Return the text that names this technique, such as ``pca:ncomp=5``."""
        options = ",".join(
            f"{item.name}={_as_text(value)}"
            for item in sorted(fields(self), key=lambda item: item.kw_only is True)
            if (value := getattr(self, item.name)) is not None
        )
        return f"{self.name}:{options}" if options else self.name

    def _by_wavelength(self, cubes: Cubes) -> tuple[np.ndarray, bool] | None:
        """Return residuals, per channel or as their mean, and whether time has been used too."""
        return None

    def _by_references(self, cubes: Cubes) -> np.ndarray:
        """Return the residuals (time, y, x) of the one channel."""
        raise NotImplementedError

    def _library_size(self, sequence: Sequence) -> int:
        """Return the number of frames that `adapted` should count on."""
        frames = len(sequence) + sequence.n_references * self._with_references
        return frames * len(sequence.scales) if self._with_wavelengths else frames

    def _check(self, parameter: str, validator: Callable[..., object], *limits: object) -> None:
        """Validate a parameter and store it as a plain Python value; None may be its default."""
        value = getattr(self, parameter)
        if value is not None or getattr(type(self), parameter) is not None:
            value = validator(f"{type(self).__name__}'s {parameter}", value, *limits)
            object.__setattr__(self, parameter, value)

    def _with_rank(self, parameter: str, n_frames: int, most: int = 20) -> Self:
        """Default to one mode per six frames, and refuse more modes than the frames can give."""
        rank = getattr(self, parameter) or min(most, max(1, round(n_frames / 6)))
        label = f"{type(self).__name__}'s {parameter}"
        checks.integer(label, rank, 1, n_frames - 1, f" for a cube of {n_frames} frames")
        return replace(self, **{parameter: rank})


@documented
@dataclass(frozen=True)
class BandTechnique(Technique):
    """Base class for a subtraction that is a weighted sum of frames, and so gets a forward model.

    A subclass has a `name` and a `fit` method, which is called for a band around each ring, from
    several threads. A field ``delta_rot`` limits the frames that may be used, and a field
    ``fm_max_r`` the rings with a forward model.

    Parameters
    ----------
    {max_frames_lib, highpass, pixel_noise}

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> class OthersMean(vip_rsm.BandTechnique):
    ...     name = "others-mean"
    ...
    ...     def fit(self, frames, science, libraries):
    ...         return vip_rsm.LinearFit(libraries / libraries.sum(axis=1, keepdims=True))
    >>> flux, _ = vip_rsm.fmmf(data.observation, technique=OthersMean(), verbose=False)
    >>> bool(abs(flux[32, 20] / 9000 - 1) < 0.1)
    True
    """

    max_frames_lib: int = field(default=200, kw_only=True)
    highpass: float = field(default=0.0, kw_only=True)
    pixel_noise: bool = field(default=False, kw_only=True)

    #: Width, in FWHM, of the band on which `fit` sees the frames.
    fit_width: ClassVar[int] = 1
    _subtraction = BandSubtraction

    def __post_init__(self) -> None:
        for parameter in {"delta_rot", "fm_max_r"}.intersection(vars(self)):
            self._check(parameter, checks.number, 0)
        self._check("highpass", checks.number, 0, 2)
        self._check("pixel_noise", checks.flag)
        self._check("max_frames_lib", checks.integer, 1)

    @documented
    def fit(self, frames: np.ndarray, science: np.ndarray, libraries: np.ndarray) -> LinearFit:
        """Model the speckles of some frames.

        Parameters
        ----------
        frames : ndarray
            The band's values, as (frame, pixel).
        science : ndarray
            The rows to model.
        libraries : ndarray of bool
            Row i marks the frames that may model ``science[i]``.

        Returns
        -------
        LinearFit
        """
        raise NotImplementedError(f"technique {self.name!r} does not define fit()")

    def has_forward_model(self, ring: float) -> bool:
        """Say yes out to ``fm_max_r``.

        :meta private:
        """
        limit = getattr(self, "fm_max_r", None)
        return ring <= (math.inf if limit is None else limit)


def _as_text(value: object) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    is_word = isinstance(value, str) and re.fullmatch("[a-z]+", value) and not iskeyword(value)
    return str(value) if is_word else ascii(value)
