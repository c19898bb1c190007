"""The fewest belts and points that explain a likelihood.

The best ellipse of a bank is the start. Then whichever would lower χ² most is added, for as long as
that is significant: further parameters of the plane, a further belt, a point on the belts, or the
width of a point, which may make it a knot.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .belt_fit import WIDER, BeltFit
from .belts import THICKNESS, TURN, Belts
from .likelihood import Likelihood

SQUASHES, TURNS = np.linspace(0.05, 0.95, 7), np.arange(24) * np.pi / 24  # of the bank
RADIUS_STEP = 1.12  # the ratio of its radii
INNERMOST, NARROWEST = 1.4, 0.4  # its least radius and σ, in FWHM
# Falls of χ²: for which the start is tried, and the belts are kept in the end;
HINT, SURE = 15.0, 33.0
PARAMETER, BELT, POINT, KNOT = 6.0, 16.0, 12.0, 7.0  # and for which each of these is added
MOST_STEPS, MOST_POINTS = 12, 4
HOPE = 5.0  # times the next step's gain, that all further ones are taken to add up to at most
OVERFIT = 2.0  # the most by which a free image lowers true belts' χ², per effective parameter
NUDGE = 0.02  # radians, for a slope
DOUBTFUL = (
    0.35  # of their flux: an error from which belts rest on light that the frames hardly show
)


def best_ellipse(likelihood: Likelihood, passed: np.ndarray) -> tuple[Belts, float]:
    """Return the bank's best belt, for light of which a share is `passed`, and its fall of χ²."""
    # The noise is the same all round the star, so the dirty image turns in place of the belts.
    dirty, best = likelihood.dirty, []
    turned = np.array([ndimage.rotate(dirty, each, reshape=False) for each in np.degrees(TURNS)])
    for squash in SQUASHES:
        bank = replace(Belts.even(squash, 0), belts=_trial_belts(likelihood))
        images = bank.each_belt(likelihood.waves) * passed
        norms = np.sum(images * likelihood.normal(images), axis=(1, 2)).clip(1e-30)[:, None]
        fluxes = np.tensordot(images, turned, ((1, 2), (1, 2))).clip(0) / norms
        belt, turn = np.unravel_index(np.argmax(gains := fluxes**2 * norms), gains.shape)
        belts = bank.belts[[belt]] * [fluxes[belt, turn], 1, 1]
        best.append((replace(Belts.even(squash, TURNS[turn]), belts=belts), float(gains.max())))
    return max(best, key=lambda each: each[1])


def simplest_belts(fit: BeltFit, rival: float, freedom: float) -> BeltFit | None:
    """Grow a first fit. Return None if it is lumpy or twisted, or worse than a free image.

    That has the χ² `rival`, and so many effective parameters, with which it follows the noise.
    """
    fit = _refined(fit)
    for _ in range(MOST_STEPS):
        if not len(fit.model.belts) or _is_lumpy(fit):
            return None
        allowed = rival + OVERFIT * freedom * fit.noise_excess
        options = _with_parameters(fit), _with_belt(fit), _with_point(fit), _with_knot(fit)
        worth, grown = max(options, key=lambda each: each[0])
        if worth <= 0 or fit.chi_square - HOPE * (worth + BELT) > allowed:
            break
        fit = _refined(grown)
    price = fit.free.sum() + POINT * len(fit.model.points)
    sure = fit.gain > SURE and fit.flux_error < DOUBTFUL
    sure &= fit.chi_square + price < allowed and _twist(fit) < POINT
    return fit if sure else None


def _refined(fit: BeltFit) -> BeltFit:
    """Refine it, and drop the points that the belts have taken over."""
    fit = fit.refined()
    kept = fit.point_scores**2 > POINT / 2
    if kept.all():
        return fit
    return replace(fit, model=replace(fit.model, points=fit.model.points[kept])).refined()


def _with_parameters(fit: BeltFit) -> tuple[float, BeltFit]:
    """Free several at a time, as a bright disk needs many."""
    steps, gains = fit.tried(fit.slopes[:, : fit.model.plane.size])
    gains[list(fit.freed)] = 0
    gains[THICKNESS] *= steps[THICKNESS] > 0
    chosen = np.flatnonzero(gains > max(PARAMETER, gains.max() / 3)).tolist()
    return gains.max() - PARAMETER, replace(fit, freed=(*fit.freed, *chosen))


def _with_belt(fit: BeltFit) -> tuple[float, BeltFit]:
    model, trials = fit.model, _trial_belts(fit.likelihood)
    trials = np.r_[trials, trials * [1, 1, WIDER]]
    images = replace(model, belts=trials).each_belt(fit.likelihood.waves) * fit.passed
    fluxes, gains = fit.tried(fit.slopes_of(images))
    best = np.argmax(gains := gains * (fluxes > 0))
    model = replace(model, belts=np.r_[model.belts, trials[[best]] * [fluxes[best], 1, 1]])
    return gains[best] - BELT, replace(fit, model=model)


def _with_point(fit: BeltFit) -> tuple[float, BeltFit]:
    scores = fit.scores * (fit.heights > 1)
    y, x = np.subtract(np.unravel_index(scores.argmax(), scores.shape), len(scores) // 2)
    trial = replace(fit.model, points=np.array([[1.0, x, y, 0]]))
    (flux,), (gain,) = fit.tried(fit.slopes_of(trial.of_points(fit.likelihood.waves)[None]))
    model = replace(fit.model, points=np.r_[fit.model.points, [[flux, x, y, 0]]])
    return gain * (flux > 0) - POINT, replace(fit, model=model)


def _with_knot(fit: BeltFit) -> tuple[float, BeltFit]:
    """Free the width of a point."""
    model, points = fit.model, fit.model.points.copy()
    steps, gains = fit.tried(fit.slopes[:, model.plane.size + model.belts.size + 3 :: 4])
    gains *= (steps > 0) & (points[:, 0] > 0) & (points[:, 3] == 0)
    if gains.any():
        points[gains.argmax(), 3] = min(steps[gains.argmax()], fit.likelihood.waves.fwhm**2 / 4)
    return gains.max(initial=0) - KNOT, replace(fit, model=replace(model, points=points))


def _is_lumpy(fit: BeltFit) -> bool:
    """Say whether so many peaks lie on the belts that they are the disk's own."""
    places = fit.model.points.T[[2, 1]] + len(fit.heights) // 2
    return bool(np.sum(ndimage.map_coordinates(fit.heights, places, order=1) > 1) > MOST_POINTS)


def _twist(fit: BeltFit) -> float:
    """Return the fall of χ² if the belts' axes could turn with the radius, as a spiral's do."""
    model, slope = fit.model, np.zeros_like(fit.light)
    for outwards, onwards in itertools.product((-1, 1), repeat=2):
        plane, belts = model.plane.copy(), model.belts.copy()
        plane[TURN] += onwards * NUDGE
        belts[:, 1] += outwards * np.sqrt(belts[:, 2] + 0.1) / 2
        slope += outwards * onwards * Belts(plane, belts, model.points).light(fit.likelihood.waves)
    return fit.tried(fit.slopes_of(slope[None] * fit.passed))[1].item()


def _trial_belts(likelihood: Likelihood) -> np.ndarray:
    """Return rows for belts with a flux of 1, that cover the field."""
    waves = likelihood.waves
    first, last = max(waves.zones[0].radii[0], INNERMOST * waves.fwhm), waves.shape[0] / 2
    radii = np.geomspace(first, last, 2 + math.ceil(abs(math.log(last / first, RADIUS_STEP))))
    sigmas = np.maximum(NARROWEST * waves.fwhm, (RADIUS_STEP - 1) / 2 * radii)
    return np.c_[np.ones(len(radii)), radii, sigmas**2]
