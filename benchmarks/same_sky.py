"""Changes to a real night that should not matter, and how far they move the search's answer."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import skies
from numpy.typing import ArrayLike
from scipy import ndimage
from skies import RealSky, polar, real_sky

import vip_rsm
from vip_rsm import Observation

WIDEST = 22  # FWHM from the star, to which a frame is cropped so that its searches are quick
PLANTED = 12  # score of the source that each night is given
AWAY = 5  # FWHM from a neighbour, within which nothing is compared


class Change(NamedTuple):
    """A `night`, which may have gained a `neighbour` at an offset, and `options` for its search."""

    what: str
    night: Observation
    options: dict | None = None
    neighbour: complex = np.inf


class Difference(NamedTuple):
    """The worst that a change has done: counts, moves in errors and pixels, and shares."""

    false: int
    lost: int
    place_errors: float
    place_pixels: float
    flux_errors: float
    flux_share: float
    limit_share: float


class Stage(NamedTuple):
    """A `sky` with a source planted in it, and the `result` of its default search.

    Sources are drawn with `psf`: the night's own, or if it has none the one that is fitted to it.
    """

    sky: RealSky
    result: vip_rsm.AutoResult
    psf: np.ndarray
    fwhm: float

    @property
    def half(self) -> int:
        return min(self.sky.night.cube.shape[1:]) // 2


def search(night: Observation, **options: object) -> vip_rsm.AutoResult:
    with warnings.catch_warnings(action="ignore", category=vip_rsm.RSMWarning):
        return vip_rsm.auto_rsm(night, verbose=False, nproc=1, **options)


def place_of(companion: vip_rsm.Companion) -> complex:
    return polar(companion.r, companion.theta)


def limits(result: vip_rsm.AutoResult, radii: np.ndarray | None = None) -> dict[float, float]:
    with warnings.catch_warnings(action="ignore", category=vip_rsm.RSMWarning):
        curve = result.limits(radii=radii)
    return dict(zip(np.asarray(curve["radius"]), np.asarray(curve["flux"]), strict=True))


@cache
def stage(name: str) -> Stage:
    sky = real_sky(name)
    psf, fwhm = skies.template(sky.night)
    rim = min(sky.night.cube.shape[1:]) // 2 - round(WIDEST * fwhm)
    night = skies.cropped(sky.night, rim) if rim > 0 else sky.night
    empty = search(night)
    radius = np.median(list(limits(empty))) * 0.9
    places = polar(radius, np.arange(0, 360, 30))
    places = [each for each in places if not sky.disk(each) and _at(empty.noise, empty, each)]
    place = max(places, key=lambda each: min((abs(each - e) for e in sky.sources), default=0))
    if night.psf is None:
        psf = empty._sources.with_their_psf(empty._provenance.sequence(None)).psf.image
    night = skies.with_source(night, place, PLANTED * _at(empty.noise, empty, place), psf=psf)
    sky = sky._replace(night=night, sources=(*sky.sources, place))
    return Stage(sky, search(night), psf, fwhm)


def rings(at: Stage, rng: np.random.Generator) -> Change:
    inner, *_, outer = limits(at.result)
    low, high = np.sort(rng.uniform(inner, outer - 2 * at.fwhm, 2)) + np.array([0, 2 * at.fwhm])
    options = {"min_r": int(low), "max_r": int(high)}
    return Change(f"rings {int(low)} to {int(high)}", at.sky.night, options)


def crop(at: Stage, rng: np.random.Generator) -> Change:
    rim = int(rng.integers(1, at.half // 3))
    return Change(f"{rim} px cut off", skies.cropped(at.sky.night, rim))


def psf_cut(at: Stage, rng: np.random.Generator) -> Change:
    across = rng.uniform(2.3, 4)
    return Change(f"{across:.1f} FWHM across", skies.with_psf_cut(at.sky.night, across))


def narrow_psf(at: Stage, rng: np.random.Generator) -> Change:
    factor = rng.uniform(0.9, 0.92)
    return Change(f"× {factor:.2f}", skies.with_psf_stretched(at.sky.night, factor))


def wide_psf(at: Stage, rng: np.random.Generator) -> Change:
    factor = rng.uniform(1.08, 1.1)
    return Change(f"× {factor:.2f}", skies.with_psf_stretched(at.sky.night, factor))


def star_shift(at: Stage, rng: np.random.Generator) -> Change:
    shift = polar(rng.uniform(1, 3), rng.uniform(0, 360))
    return Change(f"{shift:.1f}", skies.shifted(at.sky.night, shift.real, shift.imag))


def bright_neighbour(at: Stage, rng: np.random.Generator) -> Change:
    return _neighbour(at, rng, 10 ** rng.uniform(1.5, 3))


def saturated_neighbour(at: Stage, rng: np.random.Generator) -> Change:
    ceiling = np.nanmax(at.sky.night.cube)
    flux = rng.uniform(1.5, 4) * ceiling / at.psf.max()
    change = _neighbour(at, rng, flux / _typical_noise(at))
    return change._replace(night=skies.saturated(change.night, ceiling))


def resolved_neighbour(at: Stage, rng: np.random.Generator) -> Change:
    widening = rng.uniform(1.3, 2.2)
    score = widening**2 * 10 ** rng.uniform(1.3, 2.3)
    return _neighbour(at, rng, score, skies.blur_for(at.fwhm, widening))


CHANGES = {
    each.__name__.replace("_", " "): each
    for each in (
        *(rings, crop, psf_cut, narrow_psf, wide_psf, star_shift),
        *(bright_neighbour, saturated_neighbour, resolved_neighbour),
    )
}


def applies(kind: str, night: Observation) -> bool:
    """A star that is given is not sought, and a PSF that is not given cannot be cut."""
    if kind == "star shift":
        return night.star_xy is None and night.cube_ref is None
    return kind != "psf cut" or night.psf is not None


def difference(at: Stage, change: Change) -> Difference:
    result = search(change.night, **change.options or {})
    before, after = at.result.companions(), result.companions()
    known = np.array([*at.sky.sources, *map(place_of, before)])
    false = [
        each
        for each in map(place_of, after)
        if np.abs(known - each).min() > at.fwhm
        and abs(each - change.neighbour) > at.fwhm
        and not at.sky.disk(each)
    ]
    lost, moves = 0, [np.zeros(4)]
    for old in before:
        place = place_of(old)
        sure = _at(at.result.score, at.result, place) > PLANTED * 2 / 3
        if not (sure and _at(result.searched, result, place)) or old.flags:
            continue
        new = min(after, key=lambda each: abs(place_of(each) - place), default=None)
        if new is None or abs(place_of(new) - place) > at.fwhm:
            lost += 1
            continue
        step = place_of(new) - place
        errors = max(abs(step.real) / new.x_err, abs(step.imag) / new.y_err)
        gain = abs(new.flux - old.flux)
        moves.append([errors, abs(step), gain / new.flux_err, gain / old.flux])
    return Difference(len(false), lost, *np.max(moves, axis=0), _limit_share(at, change, result))


def _limit_share(at: Stage, change: Change, result: vip_rsm.AutoResult) -> float:
    """Return the largest change of the limits' map in any ring that is two FWHM wide."""
    y, x = np.indices((2 * at.half + 1,) * 2) - at.half
    places = (x + 1j * y)[np.abs(x + 1j * y - change.neighbour) > AWAY * at.fwhm]
    before, after = (_at(_sensitivity(each), each, places) for each in (at.result, result))
    both = (before > 0) & (after > 0)
    zones = np.abs(places[both]) // (2 * at.fwhm)
    means = ndimage.mean(np.log(after[both] / before[both]), zones, np.unique(zones))
    return float(np.abs(np.expm1(means)).max())


def _sensitivity(result: vip_rsm.AutoResult) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=vip_rsm.RSMWarning):
        return np.nan_to_num(result.limits().sensitivity, posinf=0)


def _neighbour(at: Stage, rng: np.random.Generator, score: float, blur: float = 0) -> Change:
    """Put one anywhere out to the frame's corners, but not on a source."""
    places = polar(rng.uniform(0.3, 1.5, 50) * at.half, rng.uniform(0, 360, 50))
    apart = np.abs(places[:, None] - at.sky.sources).min(axis=1) > AWAY * at.fwhm
    place, flux = places[apart.argmax()], score * _typical_noise(at)
    what = f"({abs(place):.0f}, {np.angle(place, deg=True) % 360:.0f}, {flux:.2g})"
    night = skies.with_source(at.sky.night, place, flux, blur, at.psf)
    return Change(what, night, neighbour=place)


def _typical_noise(at: Stage) -> float:
    return float(np.median(at.result.noise[at.result.searched]))


def _at(image: np.ndarray, result: vip_rsm.AutoResult, places: ArrayLike) -> np.ndarray:
    pixels = np.atleast_1d(places) + complex(*result.star_xy)
    values = ndimage.map_coordinates(image, [pixels.imag, pixels.real], order=0)
    return values.reshape(np.shape(places))
