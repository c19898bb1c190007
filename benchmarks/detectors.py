"""Cosmic rays, a PSF of the wrong width, masks fixed to the detector, and fields like JWST's."""

import cProfile
import math
import pstats
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from astropy.table import QTable
from common import planet_free, quietly, run_sections, show, show_false_alarms
from scipy import ndimage
from vip_hci.fm import cube_inject_companions

import vip_rsm
from vip_rsm import Observation
from vip_rsm.core.geometry import radius_image
from vip_rsm.datasets import blemishes, simulate

SEEDS = range(80000, 80300)  # no constant was set on these
SHARE = 1e-3
SETUPS = {
    "ground": {"size": 61, "n_frames": 30},
    "space": {"instrument": "space", "n_references": 12},
}
FLUXES = {"ground": 300, "space": 1000}
GROUND = ("naco", "sphere", "lmircam")


def search(night: Observation) -> vip_rsm.AutoResult:
    return vip_rsm.auto_rsm(night, verbose=False, nproc=1)


def simulated(where: str, seed: int, **options) -> vip_rsm.datasets.Example:
    return simulate(**{"instrument": GROUND[seed % 3]} | SETUPS[where], seed=seed, **options)


def chance(where: str, share: float, seed: int) -> float:
    night = simulated(where, seed, cosmic_rays=share).observation
    return search(night).false_alarm_probability.min()


def kept(where: str, seed: int) -> float:
    """Return a planet's S/N with cosmic rays, over that without."""
    planet = [(18, seed * 137.5 % 360, FLUXES[where] * (1, 2, 2)[seed % 3 * (where == "ground")])]
    nights = (
        simulated(where, seed, companions=planet, cosmic_rays=e).observation for e in (SHARE, 0)
    )
    dirty, clean = (search(each).candidates()["score"][0] for each in nights)
    return dirty / clean


def kept_if_wide(where: str, seed: int) -> float:
    """Return the same, if the pipeline has spread each hit over a FWHM of two pixels."""
    planet = [(18, seed * 137.5 % 360, FLUXES[where] * (1, 2, 2)[seed % 3 * (where == "ground")])]
    hit, clean = (simulated(where, seed, companions=planet, cosmic_rays=e) for e in (SHARE, 0))
    hits = ndimage.gaussian_filter(hit.cube - clean.cube, 0.85, axes=(1, 2))
    wide = replace(clean, cube=clean.cube + hits)
    return search(wide.observation).score.max() / search(clean.observation).score.max()


def with_source(data, flux: float, r: float, theta: float, passed=1.0) -> np.ndarray:
    blank = np.zeros(data.cube.shape)
    source = cube_inject_companions(blank, data.psf, -data.angle_list, flux, [r], theta=theta)
    return data.cube + np.reshape(passed, (-1, 1, 1)) * source


def kept_in_beta_pic(seed: int) -> float:
    data, rng = planet_free("betapic"), np.random.default_rng(seed)
    cube = with_source(data, 150, 25, seed * 137.5)
    hits = blemishes.cosmic_rays(rng, np.broadcast_to(data.cube.var(axis=0), cube.shape), SHARE)
    nights = (
        Observation(each, -data.angle_list, data.psf, data.fwhm) for each in (cube + hits, cube)
    )
    dirty, clean = (search(each).candidates()["score"][0] for each in nights)
    return dirty / clean


def outliers(pool) -> None:
    rows = []
    for name, job, count in (
        *((w, partial(kept, w), 30) for w in SETUPS),
        *((f"{w}, spread", partial(kept_if_wide, w), 30) for w in SETUPS),
        ("β Pic", kept_in_beta_pic, 10),
    ):
        ratios = list(pool.map(partial(quietly, job), SEEDS[:count]))
        rows.append((name, count, np.mean(ratios), np.min(ratios)))
    show(
        "S/N with 0.1 % of the pixels hit",
        QTable(rows=rows, names=("data", "planets", "mean", "least")),
    )
    for where, share in (("ground", SHARE), ("space", SHARE), ("space", 0)):
        chances = pool.map(partial(quietly, chance, where, share), SEEDS, chunksize=10)
        show_false_alarms(f"From {where}, {share:.1%} hit", np.array(list(chances)))


def hit_on_source(where: str, snr: float, fault: str, seed: int) -> tuple[float, float]:
    """Return the change of a source's flux in errors, and the share of its S/N that is kept."""
    r, theta, empty = 18, seed * 137.5 % 360, simulated(where, seed)
    noise = search(empty.observation).noise
    flux = snr * np.median(noise[np.rint(radius_image(noise.shape)) == r])
    data, rng = simulated(where, seed, companions=[(r, theta, flux)]), np.random.default_rng(seed)
    light, cube = data.cube - empty.cube, data.cube.copy()
    for frame in rng.choice(len(cube), math.ceil(len(cube) / 4), replace=False):
        y, x = np.unravel_index(light[frame].argmax(), noise.shape) + rng.integers(-1, 2, 2)
        if fault == "dead":
            cube[:, y, x] = 0
        else:
            cube[frame, y, x] += light[frame].max() * rng.uniform(0.3, 3)
    clean, hit = (
        search(each.observation).companions()[0] for each in (data, replace(data, cube=cube))
    )
    shift = (hit.flux - clean.flux) / clean.flux_err
    return abs(shift), hit.flux / hit.flux_err / (clean.flux / clean.flux_err)


def on_sources(pool) -> None:
    rows = []
    for case in product(SETUPS, (30, 300), ("rays", "dead")):
        shifts, shares = np.transpose(
            list(pool.map(partial(quietly, hit_on_source, *case), SEEDS[:12]))
        )
        rows.append((*case, np.median(shifts), shifts.max(), shares.mean(), shares.min()))
    names = "data", "S/N", "fault", "median shift", "worst", "S/N kept", "least"
    show("Bad pixels on a source's core", QTable(rows=rows, names=names))


def cost(_) -> None:
    def share_of_search(data) -> float:
        """It includes any cycles of the fit that are repeated without an outlier."""
        profile = cProfile.Profile()
        quietly(profile.runcall, search, data.observation)
        rows = {key[2]: row for key, row in pstats.Stats(profile).stats.items()}
        callers = rows["reject_outliers"][4].items()
        own = sum(row[3] for key, row in callers if "hidden_outliers" not in key[0])
        own += rows["without_flashes"][3] + rows["_reject_outliers"][3]
        return own / rows["auto_rsm"][3]

    rows = []
    for name in ("naco", "sphere", "space", "jwst"):
        cases = (
            simulate(name, cosmic_rays=share, companions=planets, n_galaxies=0)
            for planets, share in product(([], [(18, 60, 2000)]), (0, SHARE))
        )
        rows.append((name, *(np.median([share_of_search(e) for _ in range(3)]) for e in cases)))
    names = "data", "clean", "hit", "with a planet: clean", "and hit"
    show("Rejection's share of the search", QTable(rows=rows, names=names))


def wrong_width(name: str, snr: float, place: int) -> list[tuple[float, int]]:
    """Return the flux over that with the right PSF, and the candidates, for two wrong widths."""
    data, theta = planet_free(name), 75 + 137.5 * place
    angles, r, middle = -data.angle_list, (17, 23, 29)[place % 3], len(data.psf) // 2
    empty = search(Observation(data.cube, angles, data.psf, data.fwhm))
    radius = np.hypot(*(np.indices(empty.map.shape) - len(empty.map) // 2))
    cube, found = (
        with_source(data, snr * np.median(empty.noise[np.rint(radius) == r]), r, theta),
        [],
    )
    for factor in (1, 0.85, 1.15):
        pixels = (np.indices(data.psf.shape) - middle) / factor + middle
        psf = ndimage.map_coordinates(data.psf, pixels, order=5)
        sources = search(Observation(cube, angles, psf, data.fwhm * factor)).companions()
        found.append((sources[0].flux, len(sources)))
    return [(flux / found[0][0], count) for flux, count in found[1:]]


def widths(pool) -> None:
    rows = []
    for snr in (20, 50, 150, 500):
        cases = [
            (name, snr, place) for name in ("betapic", "sphere", "lmircam") for place in range(3)
        ]
        found = pool.map(partial(quietly, wrong_width), *zip(*cases, strict=True))
        ratios, counts = np.reshape(list(found), (-1, 2)).T
        errors = np.abs(ratios - 1)
        rows.append((snr, len(ratios), np.sum(errors < 0.05), errors.max(), np.sum(counts == 1)))
    names = "S/N", "cases", "flux within 5 %", "worst", "one candidate"
    show("Templates 15 % too narrow and too wide", QTable(rows=rows, names=names))


def through_mask(name: str, kind: str, place: int) -> tuple[float, float]:
    data, r, theta = planet_free(name), (12, 18, 24, 30)[place % 4], 137.5 * place
    y, x = (np.indices(data.cube.shape[1:]) - data.cube.shape[1] // 2) / (2.5 * data.fwhm)
    mask = (1 - np.exp(-(y**2))) * (1 if kind == "bar" else 1 - np.exp(-(x**2)))
    track = r * np.exp(1j * np.radians(theta + data.angle_list)) + len(mask) // 2 * (1 + 1j)
    passed = ndimage.map_coordinates(mask, [track.imag, track.real], order=1)
    flux = 4e5 / r / max(passed.mean(), 0.2)
    cube = with_source(data, flux, r, theta, passed)
    night = Observation(cube, -data.angle_list, data.psf, data.fwhm, transmission=mask)
    return passed.mean(), search(night).companions()[0].flux / flux


def masks(pool) -> None:
    rows = []
    for kind in ("bar", "quadrants"):
        cases = [(name, kind, place) for name in ("betapic", "sphere") for place in range(10)]
        passed, ratios = np.transpose(
            list(pool.map(partial(quietly, through_mask), *zip(*cases, strict=True)))
        )
        errors = np.abs(ratios - 1)[passed > 0.2]
        rows.append((kind, len(errors), passed[passed > 0.2].min(), errors.max()))
    names = "mask", "sources", "least passed", "worst error"
    show("Fluxes where a fifth of the light passes", QTable(rows=rows, names=names))


def hard_field(seed: int) -> tuple[float, int, int, int]:
    """Return the planet's miss in errors; the galaxy's candidates, and flagged ones; and others."""
    fwhm, rng = 1.9 + 0.1 * (seed % 5), np.random.default_rng(seed)
    r, theta = rng.uniform(15, 24), rng.uniform(0, 360)
    data = simulate("jwst", fwhm=fwhm, companions=[(r, theta, 2000)], seed=seed)
    found = search(data.observation).companions()

    def near(r: float, theta: float, reach: float) -> list[vip_rsm.Companion]:
        place = r * np.exp(1j * np.radians(theta))
        return [
            e for e in found if abs(e.r * np.exp(1j * np.radians(e.theta)) - place) < reach * fwhm
        ]

    planet, galaxy = near(r, theta, 0.5), near(*data.galaxies[0][:2], 3)
    miss = (planet[0].flux - 2000) / planet[0].flux_err if planet else np.nan
    flagged = sum("extended" in each.flags for each in galaxy)
    return miss, len(galaxy), flagged, len(found) - len(planet) - len(galaxy)


def jwst(pool) -> None:
    misses, parts, flagged, others = np.transpose(
        list(pool.map(partial(quietly, hard_field), SEEDS[:20]))
    )
    row = (
        np.isfinite(misses).sum(),
        np.sqrt(np.nanmean(misses**2)),
        np.sum(parts > 0),
        np.sum((parts == 1) & (flagged == 1)),
        others.sum(),
    )
    names = "planets", "rms miss", "galaxies", "one and flagged", "other candidates"
    show("20 fields like NIRCam's", QTable(rows=[row], names=names))


if __name__ == "__main__":
    run_sections(__doc__, outliers, on_sources, cost, widths, masks, jwst)
