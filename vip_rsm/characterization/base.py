"""The contract that characterisation methods fulfil."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg

from ..core import checks
from ..core.docstrings import documented
from ..core.geometry import to_polar
from ..data.coverage import Coverage
from ..data.sequence import Sequence
from ..model.instrument import Instrument
from ..model.sky import Sky
from ..model.source import Source

SEARCH_RADIUS = 0.75  # FWHM around the caller's position


@documented
class Measurement(NamedTuple):
    """What a `Characterizer` returns.

    Parameters
    ----------
    x, y : float
        The position, in the pixels of the sequence that it was given.
    flux : float
        Counts within one FWHM.
    covariance : ndarray, optional
        The 3 × 3 covariance of x, y and the flux, if it was measured.

    Examples
    --------
    >>> from vip_rsm import Measurement
    >>> Measurement(x=20.1, y=31.9, flux=900).covariance is None
    True
    """

    x: float
    y: float
    flux: float | np.ndarray
    covariance: np.ndarray | None = None


class Polar(NamedTuple):
    """A place, each channel's flux before the coronagraph, their covariance, and any flags."""

    r: float
    theta: float
    flux: np.ndarray
    covariance: np.ndarray | None
    flags: str = ""


@dataclass(frozen=True)
class Characterizer:
    """Base class for your own way to measure a companion, which `characterize` can then use.

    A subclass is a frozen dataclass with a `name` and a `measure` method. Its fields are its
    options.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> class Nearest(vip_rsm.Characterizer):
    ...     name = "nearest"
    ...
    ...     def measure(self, sequence, x, y):
    ...         return vip_rsm.Measurement(round(x), round(y), flux=1.0)
    >>> round(vip_rsm.characterize(data.observation, xy=(20.2, 31.9), method=Nearest()).r)
    12
    """

    name: ClassVar[str]
    #: Whether the method allows for smear and for missing pixels.
    _models_exposures: ClassVar[bool] = False
    #: Whether it takes a 4-D sequence whole, and may return a flux per channel.
    _takes_channels: ClassVar[bool] = False

    @documented
    def measure(self, sequence: Sequence, x: float, y: float) -> Measurement:
        """Measure the companion near a pixel.

        Parameters
        ----------
        sequence : object
            With ``cube``, ``angles`` in degrees, ``fwhm`` in pixels, ``psf.image``, and
            ``references``. Its star is at the central pixel, and its frames are equally
            transparent. A 4-D cube is given channel by channel.
        x, y : float
            The pixel, in that cube.

        Returns
        -------
        Measurement
            It is then converted to the caller's pixels, and corrected for the coronagraph.
        """
        raise NotImplementedError(f"method {self.name!r} does not define measure()")

    def _measured(self, sequences: list[Sequence], x: float, y: float) -> Polar:
        """Return what `measure` gives, as it is before the coronagraph."""
        sequence, *others = sequences
        if others:
            raise ValueError(
                f"method={self.name!r} cannot fit several sequences; 'forward-model' can"
            )
        whole = self._takes_channels or len(sequence.channels) == 1
        x, y, flux, covariance = (self.measure if whole else partial(_by_channel, self))(
            sequence, x, y
        )
        r, theta = to_polar(x, y, sequence.shape)
        if not self._models_exposures:
            _warn_of_unmodelled(next(sequence.by_channel()), self.name, r, theta)
        passed, slope = sequence.transmission.at(r), Instrument(sequence).throughput(r)[1]
        shading = sequence.shading(r * np.exp(1j * np.radians([theta])))[0]
        passed, slope = passed * shading, slope * shading
        fluxes = np.atleast_1d(flux) / passed
        if covariance is not None:
            # Where the transmission rises, an error in the radius is one in the flux too.
            correction = np.diag(np.r_[1, 1, np.full(len(fluxes), 1 / passed)])
            correction[2:, 0] = -fluxes * slope / passed
            correction = correction @ np.linalg.inv(polar_jacobian(r, theta, len(fluxes)))
            covariance = correction @ covariance @ correction.T
        return Polar(r, theta, fluxes, covariance)


def polar_jacobian(r: float, theta: float, n_fluxes: int = 1) -> np.ndarray:
    """Return d(x, y, flux) / d(r, theta, flux), theta in degrees."""
    cosine, sine, arc = np.cos(np.radians(theta)), np.sin(np.radians(theta)), np.radians(r)
    return linalg.block_diag([[cosine, -arc * sine], [sine, arc * cosine]], np.eye(n_fluxes))


def _by_channel(method: Characterizer, sequence: Sequence, x: float, y: float) -> Measurement:
    """Measure each channel by itself; the position is the mean of those that show the source."""
    if not (sequence.rotates or sequence.n_references):
        raise ValueError(
            f"method={method.name!r} takes one channel at a time, and cube has too few frames or "
            "no rotation; use 'forward-model'"
        )
    found = []
    for channel in sequence.by_channel():
        try:
            found.append(method.measure(channel, x, y))
        except checks.NoSourceError:
            found.append(Measurement(x, y, 0.0))
    fluxes = np.array([each.flux for each in found])
    if not (weights := fluxes.clip(0) ** 2).any():
        raise checks.NoSourceError(f"xy=({x:g}, {y:g}) has no positive flux in any channel")
    weights /= weights.sum()
    x, y = weights @ [each[:2] for each in found]
    covariances = [each.covariance for each in found if each.covariance is not None]
    if len(covariances) < len(found):
        return Measurement(x, y, fluxes)
    covariance = np.diag(np.r_[0, 0, [each[2, 2] for each in covariances]])
    covariance[:2, :2] = np.tensordot(weights, covariances, 1)[
        :2, :2
    ]  # the channels share speckles
    return Measurement(x, y, fluxes, covariance)


def _warn_of_unmodelled(sequence: Sequence, method: str, r: float, theta: float) -> None:
    sky = Sky.of([Source(r, theta, 1)], sequence)
    whole = sequence.mapped(partial(replace, coverage=Coverage(sequence.inner, sequence.outer)))
    seen, full = (next(Instrument(each).render(sky, False)).sum() for each in (sequence, whole))
    for cause, matters in (
        ("exposure_rotation", r * np.radians(sequence.smear.mean()) > sequence.fwhm / 3),
        (f"the {sequence.coverage.cause} pixels of cube", seen < 0.97 * full),
    ):
        if matters:
            checks.warn(
                f"method={method!r} does not allow for {cause}, so its flux is too low; use "
                "'forward-model'"
            )
