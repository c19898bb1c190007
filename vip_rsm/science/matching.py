"""Which sources of several epochs are the same, in a field where the host moves past the rest."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..io.astrometry import Astrometry
from .orbits import GM_SUN, YEAR
from .tracks import FIELD_MOTION, FIELD_SPEED, Host

# Gaussian stand-ins for the priors of the tracks: a share, and a speed over the usual one.
FIELD_STARS = ((0.78, 1.0), (0.2, 3.0), (0.02, 10.0))
COMPANIONS = ((0.25, 0.5), (0.25, 1.0))  # shared by all sources: a crowd brings no more planets
NEWCOMERS = 0.1  # share of an epoch's sources that are expected to match none before
NEIGHBOURS = 5
SAME_FLUX, ANY_FLUX = 0.3, 2.0  # σ of the change in log contrast: of one source, and between two


class Sighting(NamedTuple):
    """A source's `position` in the epoch `index`, in which it is the candidate `rank`."""

    index: int  # type: ignore[assignment]
    rank: int
    position: Astrometry
    contrast: float
    band: str | None


def matched(epochs: list[list[Sighting]], host: Host) -> list[list[Sighting]]:
    """Return each object's sightings. The `epochs`, in order of date, are assigned one by one."""
    reach = max((abs(each.position.places[0]) for epoch in epochs for each in epoch), default=1)
    objects: list[list[Sighting]] = []
    for epoch in filter(None, epochs):
        new = Astrometry(*map(np.concatenate, zip(*(e.position for e in epoch), strict=True)))
        # The density of sources around each, from its fifth neighbour or else the field's edge.
        apart = np.sort(np.abs(new.places[:, None] - new.places), axis=1)
        radius = apart[:, NEIGHBOURS] if len(epoch) > NEIGHBOURS else np.full(len(epoch), reach)
        chance = np.log(NEWCOMERS * min(len(epoch), NEIGHBOURS) / (math.pi * radius**2))
        gains = np.reshape(
            [
                _log_density(Astrometry.joined([each.position for each in seen]), new, host)
                + [_flux_odds(seen[-1], each) for each in epoch]
                for seen in objects
            ],
            (len(objects), len(epoch)),
        )
        gains = (gains - chance).clip(0)
        pairs = zip(*optimize.linear_sum_assignment(gains, maximize=True), strict=True)
        owners = {column: objects[row] for row, column in pairs if gains[row, column] > 0}
        for column, sighting in enumerate(epoch):
            if column in owners:
                owners[column].append(sighting)
            else:
                objects.append([sighting])
    return objects


def _log_density(past: Astrometry, new: Astrometry, host: Host) -> np.ndarray:
    """Return that of each `new` place, all of one date, given an object's `past`."""
    mjd = np.r_[past.mjd, new.mjd[0]]
    years, earth = (mjd - mjd[0]) / YEAR, host.earth(mjd)
    separation = abs(past.places[0]) / host.parallax
    rate = math.sqrt(GM_SUN * host.mass / separation**3)
    speed = abs(past.places[0]) * rate
    shift = np.real(np.outer(earth - earth[0], (earth - earth[0]).conj())) / FIELD_SPEED**2
    drift, bend = np.outer(years, years), np.outer(years**2, years**2) * rate**2 / 4
    fixed, still = host.fixed_background(mjd), np.zeros(len(mjd))
    kinds = [(w, fixed, (k * FIELD_MOTION) ** 2 * (drift + shift)) for w, k in FIELD_STARS]
    kinds += [(w / len(new.mjd), still, (k * speed) ** 2 * (drift + bend)) for w, k in COMPANIONS]
    before, after = (np.trace(each.covariances, axis1=1, axis2=2) / 2 for each in (past, new))

    weights, densities = [], []
    for share, track, covariance in kinds:
        # Steps from the first place, whose error they all share.
        steps = past.places[1:] - past.places[0] - (track[1:-1] - track[0])
        covariance = covariance[1:, 1:] + np.diag(np.r_[before[1:], 0]) + before[0]
        inverse = np.linalg.inv(covariance[:-1, :-1])
        misfit = np.real(steps.conj() @ inverse @ steps)
        weights.append(math.log(share) - misfit / 2 + np.linalg.slogdet(inverse)[1])
        gain = covariance[-1, :-1] @ inverse
        expected = past.places[0] + track[-1] - track[0] + gain @ steps
        variance = covariance[-1, -1] - gain @ covariance[-1, :-1] + after
        densities.append(
            -(np.abs(new.places - expected) ** 2) / 2 / variance - np.log(2 * math.pi * variance)
        )
    return special.logsumexp(special.log_softmax(weights)[:, None] + densities, axis=0)


def _flux_odds(old: Sighting, new: Sighting) -> float:
    """Return the log odds, from their contrasts in one band, that two sightings are one source."""
    if old.band != new.band or not (old.contrast > 0 and new.contrast > 0):
        return 0.0
    change = math.log(new.contrast / old.contrast)
    ratio = ANY_FLUX / SAME_FLUX * math.exp(change**2 * (ANY_FLUX**-2 - SAME_FLUX**-2) / 2)
    return math.log(0.98 * ratio + 0.02)  # a source may vary, or be blended
