"""The flux that is recovered above the frame's first false positive."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ..core import checks
from ..core.docstrings import documented
from ..core.geometry import half_size, radius_image
from ..core.tables import Scale, add_physical_columns
from ..data.night.observation import Frames
from ..data.optics.transmission import OPEN, Transmission, read_transmission
from ..noise.false_alarms import FalseAlarms
from ..noise.profile import FINEST, clipped_rms
from ..noise.realisations import null_speeds
from ..paper.workspace import Workspace
from ..results.limits import ContrastCurve, Threshold
from .campaign import Campaign, CampaignOptions, night_of
from .checkpoint import MissingTrialError
from .detectors import DetectorLike, Prepared, label_of

TOLERANCE = 0.05  # of the completeness, as in the paper
BRACKET_FACTORS = (2, 2, 2, 4, 4, 16, 16, 64)
MAX_INTERPOLATIONS = 6
NULLS = 4


class Limit(NamedTuple):
    flux: float
    flux_err: float
    completeness: float
    converged: bool


@documented
def contrast_curve(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    detector: DetectorLike = "rsm",
    radii: ArrayLike | None = None,
    completeness: float | ArrayLike = 0.5,
    sigma: float | None = None,
    false_alarm_probability: float | None = None,
    transmission: ArrayLike | None = None,
    pixel_scale: Scale | None = None,
    star_flux: float | None = None,
    **campaign: Unpack[CampaignOptions],
) -> ContrastCurve:
    """Measure a contrast curve by injecting companions, for any detector.

    At each radius it finds the flux at which a share of the injections beats every false positive.
    Real companions count as false positives, so give them as `known`. `AutoResult.limits` gives
    the curve of `auto_rsm` with no injections.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm, detector}
    radii : list of float, optional
        In pixels. By default every FWHM from 2 to 8, then every other one.
    completeness : float or list of float
        The share to be recovered. A list gives a row for each, with its ``target``, from
        injections that they share.
    sigma, false_alarm_probability : float, optional
        A threshold in σ, or as the chance of a false alarm anywhere in the frame, in place of each
        frame's highest false positive.
        The detector's map must rise with a source's flux, which that of "rsm" does not.
    transmission : array_like, optional
        The coronagraph's, as ``[radii in pixels, values]``. The curve's fluxes are
        then those before the coronagraph; this keyword does not apply to those in `known`.
    {pixel_scale, star_flux}
    **campaign
        The other parameters, below.

    Returns
    -------
    ContrastCurve
        A table with ``radius``, ``flux``, ``flux_err`` (1σ, from the number of azimuths), the
        ``completeness`` measured there, and ``converged``. A radius that did not converge gets a
        warning, and a NaN flux if no bracket was found or the cube has no data there. Where
        part of a circle is missing, the limit is that of the rest.

    Other Parameters
    ----------------
    {campaign}

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> quick = {"radii": [12], "azimuths": 4, "verbose": False}
    >>> curve = vip_rsm.contrast_curve(data.observation, detector="snr", **quick)
    >>> bool(0 < curve["contrast"][0] < 0.01)
    True
    """
    scales = {"pixel_scale": pixel_scale, "star_flux": star_flux}
    night = night_of(cube, angle_list, psf, fwhm, options=campaign, **scales)
    targets = [
        checks.number("completeness", each, 0.01, 0.99)
        for each in checks.vector("completeness", completeness)
    ]
    fixed = sigma is not None or false_alarm_probability is not None
    threshold = Threshold(sigma, false_alarm_probability) if fixed else None
    trials = Campaign(night, radii, campaign)
    if radii is None:
        steps = np.round(np.r_[2:8, 8:1000:2] * trials.sequence.fwhm, 1)
        trials.radii = np.union1d(
            trials.radii[:1], steps[(steps >= trials.rings[0]) & (steps < trials.rings[-1])]
        )
    throughput = _throughput(trials, transmission, night.pixel_scale)
    # The limit is found behind the coronagraph, and divided by its transmission once, below.
    trials.sequence = replace(trials.sequence, transmission=OPEN)
    label = label_of(detector)

    prepared, levels = (
        trials.prepared({label: detector})[label],
        list[float | None]([None] * len(trials.radii)),
    )
    identity: dict[str, object] = {"completeness": targets if np.ndim(completeness) else targets[0]}
    if threshold is not None:
        prepared, levels = _fixed_levels(trials, prepared, threshold)
    limits = []
    with trials.scoring({label: prepared}, identity) as score:
        for radius, level in zip(trials.radii, levels, strict=True):
            if trials.blind(radius):
                limits += [Limit(math.nan, math.nan, math.nan, False)] * len(targets)
                continue

            @cache
            def rate(flux: float, radius: float = radius, level: float | None = level) -> float:
                scores = score(trials.sources(radius, flux))[label]
                return float(
                    np.mean([s.recovered if level is None else s.peak > level for s in scores])
                )

            count = len(trials.sources(radius, 1))
            limits += _limits(rate, trials.first_guesses(radius), targets, count)

    meta = {"detector": f"{label}, {threshold}" if threshold else label, **identity}
    table = ContrastCurve(rows=limits, names=Limit._fields, meta=meta)
    table.add_column(trials.radii.repeat(len(targets)), 0, "radius")
    if np.ndim(completeness):
        table.add_column(np.tile(targets, len(trials.radii)), 1, "target")
    table["flux"] /= throughput.repeat(len(targets))
    table["flux_err"] /= throughput.repeat(len(targets))
    blind = np.array([trials.blind(radius) for radius in trials.radii])
    converged = np.reshape(table["converged"], (len(blind), -1)).all(axis=1)
    if blind.any():
        cause = trials.sequence.coverage.cause
        checks.warn(
            f"there is no limit at radii {trials.radii[blind].tolist()}: cube is {cause} there"
        )
    if stuck := trials.radii[~converged & ~blind].tolist():
        checks.warn(f"the contrast curve did not converge at radii {stuck}")
    return add_physical_columns(table, "radius", **night._scales)


def _limits(
    rate: Callable[[float], float], guesses: list[float], targets: list[float], count: int
) -> list[Limit]:
    """Start from the first of the `guesses` for which no trial is missing."""
    for guess in guesses[:-1]:
        with suppress(MissingTrialError):
            return [find_limit(rate, guess, target, count) for target in targets]
    return [find_limit(rate, guesses[-1], target, count) for target in targets]


def find_limit(rate: Callable[[float], float], guess: float, target: float, count: int) -> Limit:
    """Solve ``rate(flux) = target`` for a rate measured on `count` injections."""
    near = (guess, rate(guess))
    rising = near[1] < target
    for factor in BRACKET_FACTORS:
        flux = near[0] * factor if rising else near[0] / factor
        far = (flux, rate(flux))
        if (far[1] < target) != rising:
            break
        near = far
    else:
        return Limit(math.nan, math.nan, near[1], False)

    low, high = sorted([near, far])
    while high[0] > 2.5 * low[0]:  # a straight line is a poor guide across a wide bracket
        flux = math.sqrt(low[0] * high[0])
        found = (flux, rate(flux))
        low, high = (found, high) if found[1] < target else (low, found)
    tolerance = max(TOLERANCE, 0.5 / count) + 1e-9  # a rate moves in steps of 1 / count
    spans: list[float] = []
    for _ in range(MAX_INTERPOLATIONS):
        # The slope is only worth measuring between rates that differ by more than their noise.
        if not spans or high[1] - low[1] >= 1 / math.sqrt(count):
            spans.append((high[0] - low[0]) / (high[1] - low[1]))
        share = min(max((target - low[1]) / (high[1] - low[1]), 0.1), 0.9)
        flux = low[0] + share * (high[0] - low[0])
        found = (flux, rate(flux))
        # The rate may also step over the target, where two injections have the same limit.
        if converged := abs(found[1] - target) <= tolerance or high[0] < 1.02 * low[0]:
            break
        low, high = (found, high) if found[1] < target else (low, found)
    return Limit(flux, spans[-1] * math.sqrt(target * (1 - target) / count), found[1], converged)


def _throughput(trials: Campaign, table: ArrayLike | None, pixel_scale: float | None) -> np.ndarray:
    sequence = trials.sequence
    transmission = sequence.transmission
    if table is not None:
        transmission = Transmission(*read_transmission(table, pixel_scale))
        transmission.require_pixels(sequence.fwhm, half_size(sequence.shape))
    for radius in trials.radii:
        transmission.require(radius, radius)
    return transmission(trials.radii)


def _fixed_levels(
    trials: Campaign, detector: Prepared, threshold: Threshold
) -> tuple[Prepared, list[float | None]]:
    """Return the detector's linear map, and the value that it must pass at each radius."""
    if detector.linear is None:
        raise ValueError(
            f"a threshold of {threshold} needs a map that rises with a source's flux, and a "
            "probability does not; use detector='auto', 'fmmf' or 'snr'"
        )
    sequence, law, scatter = trials.sequence, detector.false_alarms, np.ones(len(trials.radii))
    if law is None:
        # As in the search: the nulls give the noise at each radius, and the map its level.
        radius = radius_image(sequence.shape)
        own, *nulls = (
            detector.linear(Workspace(each)) * trials.scored
            for each in (sequence, *map(sequence.scrambled, null_speeds(NULLS)))
        )
        ring = radius.astype(int).ravel()
        squares, counts = (
            ndimage.gaussian_filter1d(np.bincount(ring, each.ravel()), FINEST * sequence.fwhm)
            for each in (np.sum(np.square(nulls), axis=0), np.count_nonzero(nulls, axis=0))
        )
        profile = np.sqrt(np.maximum(squares, 1e-300) / np.maximum(counts, 1e-9))
        noise = profile[ring].reshape(radius.shape)
        law = FalseAlarms.measured([null / noise for null in nulls], trials.scored)
        scatter = profile[trials.radii.astype(int)] * clipped_rms((own / noise)[trials.scored])
    levels = scatter * threshold.score(trials.radii, sequence.fwhm, law)
    linear = Prepared(
        detector.linear, detector.identity + " linear" * (detector.false_alarms is not None)
    )
    return linear, levels.tolist()
