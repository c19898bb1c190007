"""Whether a source orbits its star, or lies far behind it."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy import units
from astropy.table import QTable
from scipy import optimize, special

from ..core import checks
from ..core.docstrings import documented
from ..core.tables import rounded_for_display
from ..io.astrometry import Astrometry, read_astrometry
from ..io.named_tables import TableOrPath
from .evidence import log_evidence
from .star import Star, require_star
from .tracks import Background, Bound, FixedBackground, Host, Track

if TYPE_CHECKING:
    from ..output.figure import Figure

HYPOTHESES: dict[str, tuple[type[Track], int]] = {  # each with the parameters that it fits
    "bound": (Bound, 6),
    "background": (Background, 4),
    "fixed background": (FixedBackground, 2),
    "comoving": (Track, 2),
}
DECIDED = 0.99
FREEDOM = 6.0  # of Student's law for each position, as calibrations differ between instruments
MISFIT = 25.0  # χ² per epoch above which errors cannot be the cause
START_DOUBT = 10.0  # errors: wide enough for the prior place to be flat


class Fitted(NamedTuple):
    """A `track`, with `samples` of its posterior, and its `best` parameters and their `chi2`."""

    track: Track
    log_evidence: float
    samples: np.ndarray
    best: np.ndarray
    chi2: float

    @classmethod
    def of(cls, track: Track, data: Astrometry) -> "Fitted":
        whitening = np.linalg.inv(np.linalg.cholesky(data.covariances))

        def residuals(normals: np.ndarray) -> np.ndarray:
            misses = track.places(normals, data.mjd) - data.places[:, None]
            return whitening @ np.stack([misses.real, misses.imag], axis=1)

        def log_likelihood(normals: np.ndarray) -> np.ndarray:
            squares = (residuals(normals) ** 2).sum(axis=1)
            return -(FREEDOM / 2 + 1) * np.log1p(squares / FREEDOM).sum(axis=0)

        evidence, samples = log_evidence(log_likelihood, track.n_parameters)
        start = samples[:, np.argmax(log_likelihood(samples) - (samples**2).sum(axis=0) / 2)]
        # The prior holds only what the data leave open, and not the place.
        best = optimize.least_squares(
            lambda normals: np.r_[residuals(normals[:, None]).ravel(), normals[2:]], start
        ).x[:, None]
        return cls(track, evidence, samples, best, float(np.sum(residuals(best) ** 2)))


@dataclass(frozen=True, eq=False)
class Motion:
    """What `classify_motion` returns. It prints as a sentence.

    Attributes
    ----------
    probability_bound : float
        That the source orbits the star, if it either does so or is a background star.
    verdict : {"bound", "background", "undecided", "neither"}
        The first two need a probability of 0.99. "neither" means that both miss the positions by
        far more than their errors.
    fits : QTable
        For each ``hypothesis``, its ``chi2``, ``degrees_of_freedom`` and ``log_evidence``.
        "background" has a motion of its own, "fixed background" has none, and "comoving" keeps its
        place beside the star.
    proper_motion : Quantity
        The source's own, east and north, if it is a background star.
    astrometry : QTable
        The positions, by date.

    Examples
    --------
    >>> import astropy.units as u, vip_rsm
    >>> from astropy.coordinates import SkyCoord
    >>> from astropy.table import QTable
    >>> motion = {"pm_ra_cosdec": 0 * u.mas / u.yr, "pm_dec": 200 * u.mas / u.yr}
    >>> star = vip_rsm.Star(parallax="20 mas", coordinates=SkyCoord(80, -50, unit="deg", **motion))
    >>> rows = [("2020-01-01", 900, 3, 45.0, 0.2), ("2022-01-01", 905, 3, 45.6, 0.2)]
    >>> table = QTable(rows=rows, names=("epoch", "sep", "sep_err", "pa", "pa_err"))
    >>> print(vip_rsm.classify_motion(table, star))
    It moves with the star: it is bound with a probability over 0.99.
    """

    probability_bound: float
    verdict: str
    fits: QTable = field(repr=False)
    proper_motion: units.Quantity = field(repr=False)
    astrometry: QTable = field(repr=False)
    _data: Astrometry = field(repr=False)
    _fitted: dict[str, Fitted] = field(repr=False)

    def __str__(self) -> str:
        chance = self.probability_bound
        return {
            "bound": f"It moves with the star: it is bound with a probability over {DECIDED}.",
            "background": f"It is a background star, with a probability over {DECIDED}.",
            "undecided": f"These epochs cannot decide: it is bound with a probability of "
            f"{chance:.2f}. A later epoch may.",
            "neither": "Neither an orbit nor a background star fits: check the positions, their "
            "errors and the star's data.",
        }[self.verdict]

    def plot(self) -> "Figure":
        """Draw the positions on the sky and against time, with the track of each hypothesis.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.motion_plots import plot_motion

        first, last = self._data.mjd[[0, -1]]
        mjd = np.linspace(first, last, 400)
        tracks = {name: f.track.places(f.best, mjd)[:, 0] for name, f in self._fitted.items()}
        # As it is always drawn: from the first position.
        tracks["fixed background"] += self._data.places[0] - tracks["fixed background"][0]
        del tracks["comoving"]
        return plot_motion(*self._data, mjd, tracks, str(self))

    @classmethod
    def _of(cls, data: Astrometry, host: Host, prior: float) -> "Motion":
        errors = np.sqrt(np.trace(data.covariances, axis1=1, axis2=2))
        k = errors.argmin()
        start = host, data.mjd[k], data.places[k], START_DOUBT * errors[k]
        fitted = {name: Fitted.of(kind(*start), data) for name, (kind, _) in HYPOTHESES.items()}
        bound, behind = fitted["bound"], fitted["background"]
        odds = bound.log_evidence - behind.log_evidence + math.log(prior / (1 - prior))
        chance = float(special.expit(odds))
        verdict = (
            "bound" if chance > DECIDED else "background" if chance < 1 - DECIDED else "undecided"
        )
        if min(bound.chi2, behind.chi2) > MISFIT * len(data.mjd):
            verdict = "neither"
        rows = [
            (name, f.chi2, max(2 * len(data.mjd) - HYPOTHESES[name][1], 0), f.log_evidence)
            for name, f in fitted.items()
        ]
        fits = QTable(rows=rows, names=("hypothesis", "chi2", "degrees_of_freedom", "log_evidence"))
        own = Background(*start).motion(behind.best)[0]
        motion = [own.imag, own.real] * (units.mas / units.yr)
        return cls(chance, verdict, rounded_for_display(fits), motion, data.table(), data, fitted)


@documented
def classify_motion(
    astrometry: TableOrPath, star: Star, *, object: int | str | None = None, prior: float = 0.5
) -> Motion:
    """Weigh a bound orbit against a background star that has a motion and a parallax of its own.

    Parameters
    ----------
    astrometry : Table or path
        With ``epoch``; and with ``separation`` and ``position_angle`` with their units, or in
        either of orbitize!'s layouts. Each coordinate needs its ``_err``, which should include the
        errors of centring, plate scale and north.
    star : Star
        With its ``parallax``, and ``coordinates`` with the proper motion. Without a ``mass``, one
        solar mass is taken, give or take a factor of two.
    object : int or str, optional
        Which one, if the column ``object`` has several. `classify_field` takes them all.
    prior : float
        The probability that the source is bound, before its motion is known.

    Returns
    -------
    Motion
        With ``probability_bound``, ``verdict``, ``fits`` and ``plot()``.

    Examples
    --------
    >>> import astropy.units as u, vip_rsm
    >>> from astropy.coordinates import SkyCoord
    >>> from astropy.table import QTable
    >>> motion = {"pm_ra_cosdec": 0 * u.mas / u.yr, "pm_dec": 200 * u.mas / u.yr}
    >>> star = vip_rsm.Star(parallax="20 mas", coordinates=SkyCoord(80, -50, unit="deg", **motion))
    >>> rows = [("2020-01-01", 900, 3, 45.0, 0.2), ("2022-01-01", 905, 3, 45.6, 0.2)]
    >>> table = QTable(rows=rows, names=("epoch", "sep", "sep_err", "pa", "pa_err"))
    >>> vip_rsm.classify_motion(table, star).verdict
    'bound'
    """
    host, prior = Host.of(require_star(star)), checks.number("prior", prior, 1e-12, 1 - 1e-12)
    objects = read_astrometry(astrometry)
    if object is None and len(objects) > 1:
        raise ValueError(
            f"astrometry has the objects {', '.join(objects)}; choose one with object=, or give "
            "it to classify_field"
        )
    name = next(iter(objects)) if object is None else checks.choice("object", str(object), objects)
    if len(objects[name].mjd) < 2:
        raise ValueError("astrometry has one epoch; a motion needs two or more")
    motion = Motion._of(objects[name], host, prior)
    if motion.verdict == "neither":
        checks.warn(str(motion))
    return motion
