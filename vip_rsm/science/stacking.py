"""Planets that no single night shows, found by adding the nights along their orbits."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy import units
from astropy.table import QTable, vstack
from scipy import ndimage, stats

from ..core import checks
from ..core.docstrings import documented
from ..core.epoch import Epoch
from ..core.execution import Runner
from ..core.parallel import progress
from ..core.quantities import positive_quantity
from ..core.tables import rounded_for_display
from ..io.astrometry import Astrometry
from ..noise.false_alarms import SIGNIFICANT
from ..output.orbitize import write_orbitize
from ..results.candidates import Candidates
from .epochs import ResultOrPath, Search, dates_of, searches_of
from .orbit_bank import Bank, Joined
from .orbit_search import EpochMap, OrbitSearch
from .orbits import GM_SUN, YEAR, Orbits
from .star import Star, require_star

if TYPE_CHECKING:
    from ..output.figure import Figure

MOST_PLANETS = 10
MASS_SIGMAS, LEAST_SLACK = 1.5, 0.015  # within which an orbit's a must obey the star's mass
TAU_EPOCH = 58849.0  # the MJD from which orbitize! counts the time of periastron


class Found(NamedTuple):
    """An `orbit`, in au and years from the middle epoch, and the `peaks` that lie on it."""

    orbit: Orbits
    statistic: float
    false_alarm_probability: float
    peaks: Astrometry


@dataclass(frozen=True, eq=False)
class Stack:
    """What `stack_epochs` returns.

    Attributes
    ----------
    epochs : ndarray
        Each result's MJD.
    scrambled_scores : ndarray
        The best score in each set of scrambled epochs, for the first candidate.

    Examples
    --------
    >>> import vip_rsm
    >>> nights = [vip_rsm.datasets.simulate(size=41, n_frames=12, seed=k) for k in range(3)]
    >>> results = [vip_rsm.auto_rsm(each.observation, verbose=False) for each in nights]
    >>> star = vip_rsm.Star(parallax="50 mas", mass="1.5 Msun")
    >>> stack = vip_rsm.stack_epochs(results, star, epochs=[57000, 57300, 57700], verbose=False)
    >>> len(stack.scrambled_scores)
    100
    """

    epochs: np.ndarray
    scrambled_scores: np.ndarray = field(repr=False)
    _found: list[Found] = field(repr=False)
    _searches: list[Search] = field(repr=False)
    _parallax: float = field(repr=False)

    def candidates(self) -> QTable:
        """List the orbits found, best first, down to the first that is not significant.

        Returns
        -------
        QTable
            ``false_alarm_probability`` is the chance that noise gives such a ``score`` on any orbit
            tried. ``x``, ``y`` and ``scores`` have a value for each epoch, in that result's pixels.
            ``sma``, ``ecc``, ``inc``, ``aop``, ``pan``, ``tau``, ``plx`` and ``mtot`` are the
            arguments of orbitize!'s ``calc_orbit``, in its units: one orbit through the peaks, of
            the many that a short arc allows. ``flags`` says if it "rests on one epoch".
        """
        shape = len(self._found), len(self.epochs)
        pixels = np.reshape([self._pixels(each.orbit) for each in self._found], shape)
        scores = np.transpose(
            [_scores(s, p) for s, p in zip(self._searches, pixels.T, strict=True)]
        )
        orbits = Orbits(*(np.array([f.orbit[k] for f in self._found]) for k in range(5)))
        a, *angles = orbits.elements()
        start = (TAU_EPOCH - _middle(self.epochs)) / YEAR
        squares = np.sort(scores.clip(0) ** 2, axis=1)
        table = Candidates(
            {
                "false_alarm_probability": [f.false_alarm_probability for f in self._found],
                "score": np.sqrt([each.statistic for each in self._found]),
                **{"x": pixels.real, "y": pixels.imag, "scores": scores, "sma": a, "ecc": orbits.e},
                **dict(zip(("inc", "aop", "pan"), angles, strict=True)),
                "tau": -(orbits.phase + orbits.motion * start) / (2 * math.pi) % 1,
                "plx": np.full(len(a), self._parallax),
                "mtot": orbits.motion**2 * a**3 / GM_SUN,
                "flags": np.where(squares[:, -1] > 4 * squares[:, -2], "rests on one epoch", ""),
            },
            meta={"epochs": self.epochs.tolist(), "tau_ref_epoch": TAU_EPOCH},
        )
        return rounded_for_display(table)

    @documented
    def astrometry(self, threshold: float = SIGNIFICANT) -> QTable:
        """Return the positions of the peaks on the significant orbits.

        Parameters
        ----------
        threshold : float
            The highest false-alarm probability of an orbit that is included.

        Returns
        -------
        QTable
            Each peak's ``epoch``, ``object``, ``separation`` and ``position_angle``, with the
            errors that its own epoch's noise gives. An epoch with no peak near the orbit has no
            row.
        """
        tables, threshold = [], checks.number("threshold", threshold, 0, 1)
        for number, found in enumerate(self._found, 1):
            if found.false_alarm_probability <= threshold:
                tables.append(found.peaks.table())
                tables[-1].add_column(number, 1, "object")
        if not tables:
            raise ValueError(f"no orbit has a false-alarm probability under {threshold=}")
        return vstack(tables)

    @documented
    def write_orbitize(self, path: str | PathLike, *, overwrite: bool = False) -> None:
        """Write the `astrometry` of the significant orbits, for orbitize! to fit.

        Parameters
        ----------
        path : path
            The file to write.
        {overwrite}
        """
        write_orbitize(self.astrometry(), path, overwrite=overwrite)

    def plot(self) -> "Figure":
        """Draw the best orbit on each epoch's score, and its own beside the scrambled ones.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.motion_plots import plot_stack

        best = self._found[0] if self._found else None
        path = (
            np.zeros(0) if best is None else np.linspace(0, 2 * math.pi / best.orbit.motion, 2000)
        )
        maps = []
        for search, time in zip(self._searches, self._times, strict=True):
            places = path if best is None else best.orbit.places(np.r_[time, path])
            score = np.where(search.result.searched, search.result.score, np.nan)
            maps.append((score, search.pixels(places * self._parallax / 1000), search.result._fwhm))
        top = math.sqrt(best.statistic) if best else 0
        return plot_stack(maps, self.epochs, self.scrambled_scores, top)

    @property
    def _times(self) -> np.ndarray:
        return (self.epochs - _middle(self.epochs)) / YEAR

    def _pixels(self, orbit: Orbits) -> list[np.ndarray]:
        places = orbit.places(self._times) * self._parallax / 1000
        return list(map(Search.pixels, self._searches, places))


@documented
def stack_epochs(
    results: Sequence[ResultOrPath],
    star: Star,
    *,
    epochs: Sequence[Epoch] | None = None,
    semi_major_axes: units.Quantity | None = None,
    n_scrambles: int = 100,
    seed: int = 0,
    executor: Executor | None = None,
    nproc: int | None = None,
    verbose: bool = True,
) -> Stack:
    """Search the maps of several epochs along Keplerian orbits, for planets too faint for one.

    The whole search is repeated on scrambled epochs: each map is turned about the star by a random
    angle. That tells how often unrelated peaks line up as well, on any of the orbits tried.

    Parameters
    ----------
    results : list of AutoResult, or of their files
        Searches of one star, each with a pixel scale and an epoch. Instruments and bands may
        differ. Search a star with a disk with ``disk=True``, or the disk's knots add up too.
    star : Star
        With its ``parallax`` and ``mass``. Orbits may need a mass within 1.5 errors of that.
    epochs : list of dates, optional
        One for each result, in place of their own.
    semi_major_axes : Quantity, optional
        The least and the greatest. By default from the innermost searched separation to twice the
        outermost. Eccentricities go up to 0.9.
    n_scrambles : int
        Sets of scrambled epochs. With 100, a probability near 0.01 is good to a factor of 1.5.
    seed : int
        Of the scrambling.
    executor : concurrent.futures.Executor, optional
        Runs the scrambled searches, for example on a cluster. By default local processes do.
    nproc : int, optional
        The number of those; by default one for each core.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    Stack
        With ``candidates()``, ``astrometry()``, ``write_orbitize(path)`` and ``plot()``.

    Examples
    --------
    >>> import vip_rsm
    >>> nights = [vip_rsm.datasets.simulate(size=41, n_frames=12, seed=k) for k in range(3)]
    >>> results = [vip_rsm.auto_rsm(each.observation, verbose=False) for each in nights]
    >>> star = vip_rsm.Star(parallax="50 mas", mass="1.5 Msun")
    >>> stack = vip_rsm.stack_epochs(results, star, epochs=[57000, 57300, 57700], verbose=False)
    >>> stack.candidates()["x"].shape  # the best orbit through noise, at each epoch
    (1, 3)
    """
    searches, parallax = searches_of(results), require_star(star)._value("parallax")
    mjd, first = dates_of(searches, epochs), checks.integer("seed", seed, 0) << 20
    seeds = range(first, first + checks.integer("n_scrambles", n_scrambles, 20, 1 << 20))
    search = _orbit_search(searches, mjd, star, semi_major_axes)
    found, nulls = list[Found](), list[np.ndarray]()
    with Runner(executor, nproc, search.bank.factors.nbytes) as runner:
        while len(found) < MOST_PLANETS and (best := search.best()).statistic:
            # Peaks that may be noise stay in, or the scrambled epochs would lack the highest ones.
            noise = replace(
                search, epochs=list(map(EpochMap.without_source, search.epochs, best.places))
            )
            bar = progress("scrambled epochs", len(seeds), verbose, "search")
            nulls.append(np.array(runner.map(noise.scrambled, seeds, bar)))
            orbit = search.bank.orbit(int(best.index), *best.constants)
            peaks = _peaks(search, best.places, mjd, parallax)
            found.append(Found(orbit, float(best.statistic), _chance(best, nulls[-1]), peaks))
            search = replace(search, epochs=list(map(EpochMap.without, search.epochs, best.places)))
            if found[-1].false_alarm_probability > SIGNIFICANT:
                break
    return Stack(mjd, np.sqrt(nulls[0] if nulls else []), found, searches, parallax)


def _orbit_search(
    searches: list[Search], mjd: np.ndarray, star: Star, axes: units.Quantity | None
) -> OrbitSearch:
    parallax, mass = star._value("parallax"), star._value("mass")
    maps = [EpochMap.of(each, parallax) for each in searches]
    if axes is None:
        inner = min(s.result.settings["min_r"] * s.setting("pixel_scale") for s in searches)
        outer = max(s.result.settings["max_r"] * s.setting("pixel_scale") for s in searches)
        span = np.array([inner, 2 * outer]) * 1000 / parallax
    else:
        span = positive_quantity("semi_major_axes", axes, units.au).value
        if span.shape != (2,) or span[0] >= span[1]:
            raise ValueError(f"semi_major_axes={axes} must be the least and the greatest")
    # Fluxes compare within a band: as contrasts, or else in one camera's counts.
    kinds = [
        (each.band, each.result.settings["star_flux"] is None and each.setting("pixel_scale"))
        for each in searches
    ]
    times, slack = (mjd - _middle(mjd)) / YEAR, max(MASS_SIGMAS * star._mass_doubt / 3, LEAST_SLACK)
    bank = Bank.of(times, mass, slack, span, min(each.fwhm / each.scale for each in maps))
    groups = np.array(list(map(kinds.index, kinds)))
    return OrbitSearch(maps, times, groups, bank, mass * math.exp(3 * slack))


def _chance(best: Joined, null: np.ndarray) -> float:
    """Return the false-alarm probability by Gumbel's law of maxima, fitted to the scrambles."""
    place, scale = stats.gumbel_r.fit(null) if np.ptp(null) > 1e-6 else (null[0], 0)
    # The tail of a χ², and so that of the statistic, falls no faster than exp(−x / 2).
    fitted = stats.gumbel_r.sf(best.statistic, place, max(scale, 2))
    return float(max(fitted, np.mean(null >= best.statistic)))  # bright sources break that law


def _peaks(search: OrbitSearch, places: np.ndarray, mjd: np.ndarray, parallax: float) -> Astrometry:
    near = map(EpochMap.peaks_near, search.epochs, places[:, None])
    places, _, precisions = map(np.concatenate, zip(*near, strict=True))
    seen = precisions > 0
    covariances = np.eye(2) * parallax**2 / precisions[seen, None, None]
    return Astrometry(mjd[seen], places[seen] * parallax, covariances)


def _scores(search: Search, pixels: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(search.result.score, [pixels.imag, pixels.real], output=float)


def _middle(mjd: np.ndarray) -> float:
    return float(mjd.min() + mjd.max()) / 2
