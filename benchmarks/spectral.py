"""Spectral cubes and references: depth against VIP, spectra, false alarms and speed."""

import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import QTable
from common import injected, quietly, run_sections, searched, show, show_false_alarms
from loky import ProcessPoolExecutor
from scipy import ndimage
from speed import peak_gigabytes, seconds

import vip_rsm
from vip_rsm import Observation
from vip_rsm.core.geometry import ring_pixels, to_polar
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.data.optics.psf import aperture
from vip_rsm.datasets import simulate
from vip_rsm.model.source import Source

SEPARATIONS = (2.5, 4.5, 8)
SEEDS = range(100, 104)
SDI = {"imlib2": "opencv", "crop_ifs": False}
# The instrument, what is changed of it, and the settings of VIP's pca, of which the best counts.
DEPTHS = {
    "two bands, 40 frames": (
        "dual-band",
        {},
        [{"adimsdi": "single", "ncomp": n, **SDI} for n in (5, 10, 20, 40)]
        + [{"adimsdi": "double", "ncomp": (1, n), **SDI} for n in (5, 10, 20)],
    ),
    "12 channels, 16 frames": (
        "ifs",
        {},
        [{"adimsdi": "single", "ncomp": n, **SDI} for n in (10, 20, 40, 80)]
        + [{"adimsdi": "double", "ncomp": n, **SDI} for n in ((1, 4), (2, 2), (3, 2))],
    ),
    "references, two rolls": ("space", {}, [{"ncomp": n} for n in (2, 5, 10, 20, 36)]),
    "references, one frame": ("space", {"n_frames": 1}, [{"ncomp": n} for n in (2, 5, 10, 20, 36)]),
}
BAND = np.array([1, 1, 1, 1, 0.9, 0.3, 0.1, 0.1, 0.4, 1, 1, 1])


def whitened(data) -> np.ndarray:
    return searched(sequence_of(data.observation))


def by_vip(options: dict, data) -> np.ndarray:
    from vip_hci.psfsub import pca

    fwhm = np.mean(data.fwhm)
    cube, cube_ref = (
        None if each is None else each - ndimage.gaussian_filter(each, fwhm / 2, axes=(-2, -1))
        for each in (data.cube, data.cube_ref)
    )
    scales = None if data.wavelengths is None else data.wavelengths.max() / data.wavelengths
    given = {"cube_ref": cube_ref, "scale_list": scales, "imlib": "opencv", "collapse": "mean"}
    frame = pca(cube, data.angle_list, verbose=False, nproc=1, **given, **options)
    return ndimage.correlate(np.nan_to_num(frame), aperture(4, fwhm))


def noise_and_rise(label: str, seed: int) -> np.ndarray:
    """Return each map's variance on three rings, and its rise per unit of simulated flux."""
    instrument, changes, settings = DEPTHS[label]
    empty = simulate(instrument, seed=seed, **changes)
    shape, fwhm = empty.cube.shape[-2:], np.mean(empty.fwhm)
    rings = [np.array(ring_pixels(int(r * fwhm)).index(shape)) for r in SEPARATIONS]
    noise = vip_rsm.auto_rsm(empty.observation, verbose=False, nproc=1).noise
    fluxes = np.array([5 * np.median(noise[tuple(ring)]) for ring in rings])
    rows, columns = np.transpose(
        [r[:, int((0.382 * seed + k / 3) % 1 * r.shape[1])] for k, r in enumerate(rings)]
    )
    sequence = sequence_of(empty.observation)
    sources = map(Source, *to_polar(columns, rows, shape), fluxes)
    added = injected(sequence, sources, True).as_given()[0] - sequence.as_given()[0]
    full = replace(empty, cube=empty.cube + added)
    outcomes = []
    for draw in (whitened, *(partial(by_vip, options) for options in settings)):
        before, after = draw(empty), draw(full)
        variances = [np.var(before[tuple(ring)]) for ring in rings]
        outcomes.append([variances, (after - before)[rows, columns] / fluxes])
    return np.array(outcomes)


def depth(pool) -> None:
    rows = []
    for label in DEPTHS:
        found = np.mean(list(pool.map(partial(quietly, noise_and_rise, label), SEEDS)), axis=0)
        own, *peers = 5 * np.sqrt(found[:, 0]) / np.abs(found[:, 1])
        rows.append((label, *own, *np.min(peers, axis=0) / own))
    columns = [f"{kind} at {r}" for kind in ("5σ flux", "gain") for r in SEPARATIONS]
    show("Against the best of VIP's PCA", QTable(rows=rows, names=("sequence", *columns)))


def misses(seed: int) -> np.ndarray:
    r, theta = (10, 16, 24)[seed % 3], seed * 137.5
    flux = {10: 3000, 16: 600, 24: 200}[r]
    data = simulate("ifs", size=71, seed=seed, companions=[(r, theta, flux * BAND)])
    place = 35 + r * np.array([np.cos(np.radians(theta)), np.sin(np.radians(theta))])
    spectrum = vip_rsm.characterize(data.observation, xy=place.round()).spectrum
    return np.array([spectrum["flux"] / flux - BAND, spectrum["flux_err"] / flux])


def spectra(pool) -> None:
    found = np.array(list(pool.map(partial(quietly, misses), range(30))))
    rows = [
        (name, 1 / np.median(errors), np.sqrt(np.mean(off**2)), np.mean(np.abs(off) < errors))
        for name, part in {
            **{f"{r} px": found[k::3] for k, r in enumerate((10, 16, 24))},
            "all": found,
        }.items()
        for off, errors in [part.swapaxes(0, 1)]
    ]
    show("Spectra", QTable(rows=rows, names=("radius", "S/N a channel", "rms error", "covered")))


def chance(kind: str, seed: int) -> float:
    rng = np.random.default_rng(seed)
    options = {"size": rng.integers(45, 60), "seed": seed, "rotation": rng.uniform(10, 80)}
    options |= {
        "two bands": {"instrument": "dual-band", "n_frames": rng.integers(8, 41)},
        "IFS": {
            "instrument": "ifs",
            "n_frames": rng.integers(5, 13),
            "n_channels": rng.integers(5, 13),
        },
        "IFS, no rotation": {"instrument": "ifs", "n_frames": rng.integers(1, 5), "rotation": 0},
        "IFS, three templates": {"instrument": "ifs", "n_frames": 6, "n_channels": 6},
        "IFS, holes": {"instrument": "ifs", "n_frames": 6, "n_channels": 6},
        "references": {
            "instrument": "space",
            "n_frames": rng.choice([1, 2, 6]),
            "n_references": rng.integers(5, 41),
            "rotation": rng.choice([0, 10]),
        },
    }[kind]
    night = simulate(**options).observation
    if kind.endswith("holes"):
        y, x = np.indices(night.cube.shape[2:]) - options["size"] // 2
        lost = np.hypot(x - rng.uniform(5, 15), y - rng.uniform(-10, 10)) < rng.uniform(2, 5)
        lost |= x + rng.uniform(-1, 1) * y < -rng.uniform(14, 22)
        night = replace(night, cube=np.where(lost, np.nan, night.cube))
    if kind.endswith("templates"):
        result = vip_rsm.auto_rsm(night, verbose=False, nproc=1, spectrum=["flat", "methane", 700])
        return result.false_alarm_probability.min()
    return -np.expm1(1 - 1 / vip_rsm.Detector("auto")(night).max())


def false_alarms(pool, first_seed: int = 50000, count: int = 300) -> None:
    seeds = range(first_seed, first_seed + count)
    kinds = ("IFS", "IFS, no rotation", "IFS, three templates", "IFS, holes")
    for kind in ("two bands", *kinds, "references"):
        show_false_alarms(
            kind, np.array(list(pool.map(partial(quietly, chance, kind), seeds, chunksize=10)))
        )


def timed(path: Path, cores: int) -> tuple[float, float]:
    """Return the seconds and GB of the search on so many cores; with none, of VIP's pca."""
    with np.load(path) as stored:
        cube, angles, psf, wavelengths = (stored[f"arr_{number}"] for number in range(4))
    if cores:
        vip_rsm.auto_rsm(
            simulate("ifs", size=41, n_frames=6).observation, verbose=False
        )  # compiles
        night = Observation(cube, angles, psf, wavelengths=wavelengths)
        work = partial(vip_rsm.auto_rsm, night, nproc=cores)
    else:
        import cv2
        from vip_hci.psfsub import pca

        cv2.setNumThreads(1)
        scales = {"scale_list": wavelengths.max() / wavelengths, "imlib2": "opencv"}
        work = partial(
            pca, cube, angles, adimsdi="single", ncomp=20, imlib="opencv", nproc=1, **scales
        )
    started = time.perf_counter()
    work(verbose=False)
    return time.perf_counter() - started, peak_gigabytes()


def write_ifs(path: Path, shape: tuple[int, int, int], flux: float) -> None:
    options = dict(zip(("n_channels", "n_frames", "size"), shape, strict=True))
    data = simulate("ifs", companions=[(40, 60, flux)], **options)
    np.savez(path, data.cube, data.angle_list, data.psf, data.wavelengths)


def alone(function, *arguments):
    """Run in a fresh process, whose peak memory is its own."""
    with ProcessPoolExecutor(1) as fresh:
        return fresh.submit(quietly, function, *arguments).result()


def against_pca(title: str, write, *arguments) -> None:
    works = {"auto_rsm": 1, "auto_rsm, two cores": 2, "VIP's pca": 0}
    with tempfile.TemporaryDirectory() as folder:
        alone(write, path := Path(folder) / "night.npz", *arguments)
        rows = [(name, *alone(timed, path, cores)) for name, cores in works.items()]
    show(title, QTable(rows=rows, names=("work", "seconds", "GB")))


def spectrum_over_search() -> np.ndarray:
    night = simulate("ifs", companions=[(16, 0, 600)]).observation
    search = partial(vip_rsm.auto_rsm, night, verbose=False, nproc=1)
    measure = partial(vip_rsm.characterize, night, xy=(61, 45))
    works = search, measure, measure().plot
    searching, *others = np.min([list(map(seconds, works)) for _ in range(3)], axis=0)
    return np.divide(others, searching)


def speed(_) -> None:
    spectrum, figure = alone(spectrum_over_search)
    print(f"characterize, for a spectrum: {spectrum:.2f} searches; its figure: {figure:.2f}")
    against_pca("20 x 24 frames of 181 px, with a planet of 40σ", write_ifs, (20, 24, 181), 54)
    against_pca("39 x 64 frames of 290 px", write_ifs, (39, 64, 290), 30)


if __name__ == "__main__":
    run_sections(__doc__, depth, spectra, false_alarms, speed)
