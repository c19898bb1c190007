"""Several epochs: planets stacked along orbits, common motion, and completeness."""

import time
from functools import partial

import numpy as np
import orbitize.kepler
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from common import planet_free, quietly, run_sections, show, show_false_alarms
from vip_hci.fm import cube_inject_companions

import vip_rsm
from vip_rsm.science.tracks import Host

PARALLAX, MASS = 50.93, 1.75  # β Pic's
STAR = vip_rsm.Star(parallax=PARALLAX * units.mas, mass=MASS * units.Msun)
FIRST_SEED = 1000  # the search's constants were chosen on lower ones
EMPTY_SETS, PLANETS = 200, 100


def orbit(rng, mjd, nearest=0.22, farthest=1.1):
    """Return e, the inclination, and north + i east in arcseconds, of an orbit in view."""
    while True:
        e, tilt = rng.uniform(0, 0.8), np.arccos(rng.uniform(-1, 1))
        elements = 5 * 5 ** rng.random(), e, tilt, *rng.uniform(0, 2 * np.pi, 2), rng.random()
        mass = MASS * (1 + 0.05 * rng.standard_normal())
        east, north, _ = orbitize.kepler.calc_orbit(mjd, *elements, PARALLAX, mass)
        places = (north + 1j * east) / 1000
        if nearest < np.abs(places).min() and np.abs(places).max() < farthest:
            return e, tilt, places


def night(kind, seed, companions=()):
    """Return a simulation; or a run of β Pic's frames, turned backwards at another speed."""
    if kind != "betapic":
        options = {"n_frames": 24, "size": 101, "seed": seed, "companions": companions}
        return vip_rsm.datasets.simulate(kind, **options).observation
    data, rng = planet_free(kind), np.random.default_rng(seed)
    frames = slice(first := rng.integers(37), first + 24)
    angles = data.angle_list[frames] - data.angle_list[first]
    angles, cube = (
        rng.uniform(0, 360) - rng.uniform(40, 120) * angles / np.ptp(angles),
        data.cube[frames],
    )
    for r, theta, flux in companions:
        cube = cube_inject_companions(cube, data.psf, angles, flux, r, theta=theta, imlib="opencv")
    scales = {"pixel_scale": data.pixel_scale, "star_flux": data.star_flux}
    return vip_rsm.Observation(cube, angles, data.psf, data.fwhm, **scales)


def searches(kind, seed, with_planet):
    """Return five dates, their empty searches, those with 3.8σ in each, and that planet's orbit."""
    rng = np.random.default_rng(seed)
    mjd = 57000 + 365.25 * rng.uniform(2, 8) * (np.arange(5) + rng.uniform(-0.3, 0.3, 5)) / 4
    search = partial(vip_rsm.auto_rsm, verbose=False, nproc=1)
    empty = [search(night(kind, 5 * seed + k)) for k in range(5)]
    if not with_planet:
        return mjd, empty, None, None
    e, tilt, places = orbit(rng, mjd)
    pixels, full = 1j * places / empty[0].settings["pixel_scale"], []
    for k, pixel in enumerate(pixels):
        noise = empty[k].noise[round(50 + pixel.imag), round(50 + pixel.real)]
        full.append(
            search(
                night(kind, 5 * seed + k, [(abs(pixel), np.angle(pixel, deg=True), 3.8 * noise)])
            )
        )
    return mjd, empty, full, (e, tilt, pixels + 50 + 50j)


def stacked(kind, seed, with_planet):
    """Return the empty set's probability; then the planet's, e, inclination and median miss."""
    mjd, empty, full, truth = searches(kind, seed, with_planet)
    stack = partial(vip_rsm.stack_epochs, star=STAR, epochs=mjd, verbose=False, nproc=1, seed=seed)
    chance = stack(empty).candidates()["false_alarm_probability"][0]
    if not with_planet:
        return chance, np.nan, np.nan, np.nan, np.nan
    best = stack(full).candidates()[0]
    miss = np.median(np.abs(best["x"] + 1j * best["y"] - truth[2]))
    return chance, best["false_alarm_probability"], *truth[:2], miss


def _stacks(pool, kind, n_empty, n_planets):
    jobs = [
        pool.submit(quietly, stacked, kind, FIRST_SEED + k, k < n_planets) for k in range(n_empty)
    ]
    empty, *planets = np.transpose([job.result() for job in jobs])
    show_false_alarms(f"Empty sets of five epochs, {kind}", empty)
    chance, e, tilt, miss = np.array(planets)[:, :n_planets]
    groups = {
        "all": e >= 0,
        "e over 0.5": e > 0.5,
        "inclined by over 70°": np.abs(np.cos(tilt)) < 0.34,
    }
    found = (chance < 0.01) & (miss < 2.4)
    rows = [
        (name, own.sum(), found[own].sum(), np.median(miss[own & found]))
        for name, own in groups.items()
    ]
    names = "orbits", "planets", "found under 0.01", "median miss (px)"
    show(f"Five epochs at 3.8σ, {kind}", QTable(rows=rows, names=names))


def simulated(pool):
    _stacks(pool, "naco", EMPTY_SETS, PLANETS)


def real(pool):
    _stacks(pool, "betapic", 40, 20)


def classified(seed):
    """Return whether a random source is bound, and its probability of being so."""
    rng, bound = np.random.default_rng(seed), seed % 2
    mjd = 57000 + np.sort(rng.uniform(0, 30 * 100 ** rng.random(), rng.integers(2, 6)))
    pace = rng.normal(0, 40, 2) * units.mas / units.yr
    place = rng.uniform(0, 360) * units.deg, rng.uniform(-80, 80) * units.deg
    coordinates = SkyCoord(*place, pm_ra_cosdec=pace[0], pm_dec=pace[1])
    star = vip_rsm.Star(parallax=STAR.parallax, mass=STAR.mass, coordinates=coordinates)
    places = 1000 * orbit(rng, mjd)[2]
    if not bound:
        track = Host.of(star).fixed_background(mjd) + complex(*rng.normal(0, 6, 2)) * mjd / 365.25
        places = places[0] + track - track[0]
    error = np.full(len(mjd), rng.uniform(2, 10))
    east, north = (each + rng.normal(0, error) for each in (places.imag, places.real))
    columns = {"raoff": east, "raoff_err": error, "decoff": north, "decoff_err": error}
    motion = vip_rsm.classify_motion(QTable({"epoch": mjd, **columns}), star)
    return "bound" if bound else "background", motion.verdict


def motion(pool):
    found = list(pool.map(partial(quietly, classified), range(FIRST_SEED, FIRST_SEED + 200)))
    verdicts = "bound", "background", "undecided", "neither"
    rows = [(truth, *(found.count((truth, each)) for each in verdicts)) for truth in verdicts[:2]]
    show("2 to 5 epochs over a month to 8 years", QTable(rows=rows, names=("truth", *verdicts)))


def seconds(_):
    mjd, results, *_ = quietly(searches, "naco", FIRST_SEED, False)
    star = vip_rsm.Star(
        parallax=STAR.parallax, mass=STAR.mass, age="20 Myr", magnitude=3.45, band="L'"
    )
    jobs = {
        "completeness, 100 x 100, one epoch": lambda: vip_rsm.completeness(results[0], star),
        "completeness, five epochs": lambda: vip_rsm.completeness(results, star, epochs=mjd),
        "stack of five maps of 101 px": lambda: vip_rsm.stack_epochs(results, star, epochs=mjd),
    }
    rows = []
    for name, job in jobs.items():
        started = time.perf_counter()
        job()
        rows.append((name, time.perf_counter() - started))
    show("The first call of each", QTable(rows=rows, names=("work", "seconds")))


if __name__ == "__main__":
    run_sections(__doc__, seconds, motion, simulated, real)
