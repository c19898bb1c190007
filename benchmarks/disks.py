"""Disks: their images against VIP's, errors, planets on them, knots, rings, and the cost."""

import time
import tracemalloc
import warnings
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from astropy.table import QTable
from common import planet_free, quietly, run_sections, show
from scipy import signal
from vip_hci.fm import ScatteredLightDisk, cube_inject_companions
from vip_hci.greedy import ipca, ipca_fullfr
from vip_hci.preproc import cube_derotate
from vip_hci.psfsub import pca

import vip_rsm
from vip_rsm.core.geometry import radius_image
from vip_rsm.datasets import disks, ring, simulate

# The constants were chosen on other rings, a spiral with other arms, and other seeds.
SHAPES = ("inclined ring", "open ring", "edge-on", "spiral", "gap", "VIP's ring")
LEVELS = (1, 4, 30)  # times barely visible
RANGES = ((1, 3), (3, 10), (10, 30))
FIRST_SEED = 900
GROUND = ("naco", "sphere", "lmircam")
BY_VIP = {"imlib": "opencv", "verbose": False, "nproc": 1}


def search(data, **options) -> vip_rsm.AutoResult:
    return vip_rsm.auto_rsm(data.observation, verbose=False, nproc=1, **options)


def scattered(
    size: int,
    radius: float,
    width: float,
    inclination: float,
    position_angle: float,
    asymmetry: float,
) -> np.ndarray:
    """Return a ring that our models do not hold: it is thick, flared, and has power-law edges."""
    slope = 2.4 * radius / width
    density = {"name": "2PowerLaws", "ain": 1.3 * slope, "aout": -0.8 * slope, "a": radius}
    options = {
        "density_dico": density | {"ksi0": 0.025 * radius},
        "spf_dico": {"name": "HG", "g": asymmetry, "polar": False},
    }
    disk = ScatteredLightDisk(
        size, size, 20, inclination, pxInArcsec=0.05, pa=position_angle, **options
    )
    return disk.compute_scattered_light()


def shape(name: str, size: int) -> np.ndarray:
    def thin(radius: float, width: float, **tilt: float) -> np.ndarray:
        return ring(size, radius * size, width * size, 1, **tilt)

    if name == "VIP's ring":
        return scattered(size, 0.31 * size, 0.08 * size, 70, 155, 0.3)
    y, x = (np.indices((size, size)) - size // 2) / size
    r, theta = np.hypot(x, y), np.arctan2(y, x)
    gap = {"inclination": 55, "position_angle": 100}
    return {
        "inclined ring": thin(0.3, 0.06, inclination=63, position_angle=75, asymmetry=0.2),
        "open ring": thin(0.28, 0.05, inclination=35, position_angle=10, asymmetry=0.3),
        "face-on ring": thin(0.26, 0.06),
        "edge-on": thin(0.28, 0.18, inclination=87, position_angle=50),
        "spiral": np.exp(3 * np.cos(2 * theta + 4 * np.log(r + 0.01)) - ((r - 0.27) / 0.11) ** 2),
        "gap": thin(0.21, 0.06, **gap) + 1.2 * thin(0.38, 0.06, **gap),
    }[name]


def empty(name: str, seed: int = FIRST_SEED, size: int = 91) -> vip_rsm.datasets.Example:
    if name == "betapic":
        return replace(data := planet_free(name), angle_list=-data.angle_list)
    frames = {"n_references": 20} if name == "space" else {"n_frames": 40, "rotation": 70}
    return simulate(name, size=size, seed=seed, **frames)


def zone(data) -> np.ndarray:
    radius = radius_image(data.cube.shape) / data.cube.shape[-1]
    return (radius >= 0.1) & (radius <= 0.44)


def by_pca(data, count: int) -> np.ndarray:
    return pca(data.cube, data.angle_list, cube_ref=data.cube_ref, ncomp=count, **BY_VIP)


def by_ipca(data) -> np.ndarray:
    """Return the image of each iteration: five for each number of components from 1 to 10."""
    options = {
        "mode": "Christiaens24",
        "ncomp": 10,
        "nit": 5,
        "full_output": True,
        "rtol": 0,
        "atol": 0,
    }
    return ipca(cube=data.cube, angle_list=data.angle_list, **options, **BY_VIP)[1]


def barely_visible(data) -> float:
    """Return the top of a point of 16σ; a search sees a ring that bright at about 3σ."""
    circle = np.rint(radius_image(data.cube.shape)) == round(0.28 * data.cube.shape[-1])
    return 16 * np.median(search(data).noise[circle]) * data.psf.max()


def with_disk(data, image: np.ndarray, level: float) -> vip_rsm.datasets.Example:
    middle, psf = (len(image) // 2,) * 2, data.psf / data.psf.sum()
    image = image * level * barely_visible(data) / disks.blurred(image, psf).max()
    frames = [
        signal.fftconvolve(disks.turned(image, a, middle), psf, "same") for a in data.angle_list
    ]
    # The PSF is fixed to the pupil, so north up it is the mean of its turned copies.
    turned = cube_derotate(np.array([psf] * len(frames)), data.angle_list, imlib="opencv")
    truth = disks.blurred(image, turned.mean(axis=0))
    return replace(data, cube=data.cube + np.float32(frames), disk=truth)


def miss(image: np.ndarray, data) -> float:
    return np.linalg.norm((image - data.disk)[zone(data)]) / np.linalg.norm(data.disk[zone(data)])


def imaged(name: str, kind: str, level: float, peers: bool = False) -> tuple:
    data = with_disk(empty(name), shape(kind, empty(name).cube.shape[-1]), level)
    found, on = search(data, disk=True).disk, zone(data) & (data.disk > 0.1 * data.disk.max())
    flux = found.image[zone(data)].sum() / data.disk[zone(data)].sum()
    row = (
        miss(found.image, data),
        flux,
        np.mean((np.abs(found.image - data.disk) < found.error)[on]),
    )
    if not peers:
        return name, kind, level, *row
    # ipca does not pass imlib on to this, which then takes nine tenths of its time.
    quick = partial(ipca_fullfr.inverse_stim_map, imlib="opencv")
    with mock.patch.object(ipca_fullfr, "inverse_stim_map", quick):
        theirs = [*(by_pca(data, count) for count in (1, 2, 3, 5, 10, 20)), *by_ipca(data)]
    best = min(miss(each, data) for each in theirs)
    return name, kind, level, *row, best, row[0] / best


def _images(pool, names, kinds, peers: bool) -> None:
    cases = [(name, kind, level, peers) for name in names for kind in kinds for level in LEVELS]
    rows = list(pool.map(partial(quietly, imaged), *zip(*cases, strict=True)))
    names = "data", "disk", "level", "rms error", "flux", "covered", "VIP's best", "ratio"
    show("Images", table := QTable(rows=rows, names=names[: len(rows[0])]))
    print(f"Mean coverage {table['covered'].mean():.2f}", flush=True)


def peers(pool) -> None:
    _images(pool, ["betapic"], SHAPES, True)


def images(pool) -> None:
    _images(pool, ["naco", "sphere"], SHAPES, False)
    _images(pool, ["space"], ("inclined ring", "face-on ring", "edge-on"), False)


def random_ring(seed: int) -> tuple[vip_rsm.datasets.Example, dict, float]:
    """Odd seeds give VIP's rings."""
    rng, data = np.random.default_rng(seed), empty(GROUND[seed % 3], seed, 71)
    given = {
        "radius": rng.uniform(17, 26),
        "width": rng.uniform(3, 8),
        "inclination": rng.uniform(45, 80),
        "position_angle": rng.uniform(10, 170),
        "asymmetry": rng.uniform(-0.4, 0.4),
    }
    level = LEVELS[0] * (LEVELS[-1] / LEVELS[0]) ** rng.random()
    image = scattered(71, **given) if seed % 2 else ring(71, flux=1, **given)
    return with_disk(data, image, level), given, level


def noticed(data) -> bool:
    with warnings.catch_warnings(record=True, action="always") as caught:
        search(data)
    return any("disk=True" in str(each.message) for each in caught)


def smooth(seed: int) -> tuple[float, float]:
    data, _, level = random_ring(seed)
    return level, search(data, disk=True).false_alarm_probability.min()


def nothing(seed: int) -> tuple[float, bool, bool]:
    data = empty((*GROUND, "space")[seed % 4], seed, 71)
    found = search(data, disk=True).disk
    return (
        np.mean((found.image > 3 * found.error)[found.error > 0]),
        found.image.any(),
        noticed(data),
    )


def knots(pool) -> None:
    _, chances = np.transpose(list(pool.map(partial(quietly, smooth), FIRST_SEED + np.arange(100))))
    over, lit, warned = np.transpose(
        list(pool.map(partial(quietly, nothing), FIRST_SEED + np.arange(40)))
    )
    row = np.sum(chances < 0.01), over.max(), lit.sum(), warned.sum()
    names = "rings with a candidate", "most of an empty field over 3σ", "with light", "warned"
    show("100 smooth rings, and 40 empty fields", QTable(rows=[row], names=names))


def in_ansa(seed: int) -> tuple:
    """Return the level, the rise of the noise, and the miss in errors of a planet of 10σ."""
    data, given, level = random_ring(seed)
    r, theta = given["radius"], given["position_angle"] + 90
    place = tuple(
        np.rint(35 + r * np.array([np.sin(np.radians(theta)), np.cos(np.radians(theta))])).astype(
            int
        )
    )
    plain, on_disk = search(empty(GROUND[seed % 3], seed, 71)), search(data, disk=True)
    flux = 10 * plain.noise[place]
    planet = cube_inject_companions(
        0 * data.cube, data.psf, data.angle_list, flux, [r], theta=theta, imlib="opencv"
    )
    found = search(replace(data, cube=data.cube + planet), disk=True).companions()
    near = [each for each in found if np.hypot(each.y - place[0], each.x - place[1]) < 3]
    miss = (near[0].flux - flux) / near[0].flux_err if near else np.nan
    return level, on_disk.noise[place] / plain.noise[place], miss


def planets(pool) -> None:
    found = np.array(list(pool.map(partial(quietly, in_ansa), FIRST_SEED + np.arange(30))))
    rows = []
    for low, high in RANGES:
        own = found[(found[:, 0] >= low) & (found[:, 0] < high)]
        count, rms = np.isfinite(own[:, 2]).sum(), np.sqrt(np.nanmean(own[:, 2] ** 2))
        rows.append((f"{low} to {high}", len(own), np.median(own[:, 1]), count, rms))
    names = "level", "rings", "noise", "found", "rms miss"
    show("Planets in an ansa", QTable(rows=rows, names=names))


def fitted(seed: int) -> list[float]:
    data, given, level = random_ring(seed)
    disk = search(data, disk=True).disk
    if not disk.image.any():
        return [level, noticed(data), *[np.nan] * (len(given) + 1)]
    row, given = disk.fit_ring()[0], given | {"flux": data.disk.sum()}
    return [
        level,
        noticed(data),
        *((row[name] - given[name]) / row[f"{name}_err"] for name in given),
    ]


def rings(pool) -> None:
    found = np.array(list(pool.map(partial(quietly, fitted), FIRST_SEED + 2 * np.arange(30))))
    rows = []
    for low, high in RANGES:
        own = found[(found[:, 0] >= low) & (found[:, 0] < high)]
        misses = np.abs(own[np.isfinite(own[:, 2]), 2:])
        rows.append(
            (
                f"{low} to {high}",
                len(own),
                own[:, 1].sum(),
                len(misses),
                np.mean(misses < 1),
                misses.max(),
            )
        )
    names = "level", "rings", "noticed", "imaged", "within 1σ", "worst"
    show("The plain search's warning, and the ring's parameters", QTable(rows=rows, names=names))


def cost(_) -> None:
    def measured(function) -> tuple[float, float]:
        quietly(function)
        started = time.perf_counter()
        quietly(function)
        seconds = time.perf_counter() - started
        tracemalloc.start()
        quietly(function)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return seconds, peak / 1e6

    rows = []
    for name, data in (("no planet", empty("betapic")), ("β Pic b", vip_rsm.datasets.beta_pic())):
        ringed = with_disk(data, shape("inclined ring", 101), LEVELS[1])
        plain, with_it = (
            measured(partial(search, data)),
            measured(partial(search, ringed, disk=True)),
        )
        rows.append((name, *plain, *with_it))
    show(
        "Cost", QTable(rows=rows, names=("frames", "plain (s)", "MB", "with a ring (s)", "its MB"))
    )
    started = time.perf_counter()
    quietly(by_ipca, ringed)
    print(f"ipca: {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    run_sections(__doc__, peers, images, knots, planets, rings, cost)
