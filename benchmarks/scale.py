"""Wide frames, long sequences and surveys, on one thread each. Run it on an idle machine."""

import argparse
import cProfile
import pstats
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from astropy.io import fits
from spectral import against_pca, alone, quietly
from speed import peak_gigabytes, report, seconds

import vip_rsm
from vip_rsm.api.surveys.targets import read_targets
from vip_rsm.api.surveys.worker import run_target
from vip_rsm.datasets import simulate

QUIET = {"verbose": False, "nproc": 1}


def widened(cube: np.ndarray) -> np.ndarray:
    wide = 4.5 * np.random.default_rng(0).standard_normal(
        (*cube.shape[:-2], 1024, 1024), np.float32
    )
    first = 512 - cube.shape[-1] // 2
    wide[..., first : first + cube.shape[-1], first : first + cube.shape[-1]] = cube
    return wide


def crop(_: Path) -> None:
    data = simulate(n_frames=16, size=91)
    for name, function in (
        ("auto_rsm", vip_rsm.auto_rsm),
        ("KLIP-FM", partial(vip_rsm.rsm, techniques="klip-fm")),
    ):
        runs = [
            partial(function, c, *data.inputs[1:], max_r=30, **QUIET)
            for c in (data.cube, widened(data.cube))
        ]
        small, wide = np.min([[quietly(seconds, run) for run in runs] for _ in range(6)], axis=0)
        report(
            f"{name} to 30 px: 1,024 px frames against 91 px",
            f"{wide / small:.2f} x",
            "at most 1.5 x",
        )


def write_irdis(path: Path) -> None:
    data = simulate("dual-band", n_frames=64, size=256, companions=[(40, 60, 100)])
    np.savez(path, widened(data.cube), data.angle_list, data.psf, data.wavelengths)


def irdis(_: Path) -> None:
    against_pca("2 x 64 frames of 1,024 px", write_irdis)


def stages(folder: Path) -> None:
    """Set each stage of the wide search beside the least time that its memory and products need."""
    alone(write_irdis, path := folder / "night.npz")
    cube, angles, psf, wavelengths = np.load(path).values()
    target, matrix = cube.copy(), np.ones((2000, 2000), np.float32)
    one_pass = seconds(partial(np.copyto, target, cube), 3)
    rate = 2 * 2000**3 / quietly(seconds, lambda: matrix @ matrix, 3)
    report("A pass over the cube; matrix products", f"{one_pass:.2f} s; {rate / 1e9:.0f} GFLOP/s")

    night = vip_rsm.Observation(cube, angles, psf, wavelengths=wavelengths)
    quietly(partial(vip_rsm.auto_rsm, night, max_r=45, **QUIET))  # loads the kernels
    profile = cProfile.Profile()
    quietly(partial(profile.runcall, vip_rsm.auto_rsm, night, **QUIET))
    spent: dict[str, float] = {}
    for (file, _, function), row in pstats.Stats(profile).stats.items():
        key = f"{Path(file).stem}.{function}"
        spent[key] = max(spent.get(key, 0), row[3])  # of namesakes, the one that calls the other

    product = 2 * cube.size * len(angles) / rate  # a matrix between frames, times the cube
    needs = {  # functions, passes over the cube, products
        "Checks, repairs and outliers": (["preparation.sequence_of"], 4, 0),
        "Band-pass and its adjoint": (["band_pass.apply", "band_pass.adjoint"], 4, 0),
        "Whitening in time": (["in_time.fitted", "in_time.whiten"], 3, 5),
        "Whitening in space": (["in_space.apply"], 6, 0),
        "Derotation, with the nulls": (["derotation._add_derotated"], 9, 0),
    }
    rest = spent["auto.auto_rsm"]
    for name, (functions, passes, products) in needs.items():
        took = sum(spent[each] for each in functions)
        report(name, f"{took:.1f} s", f"limit {passes * one_pass + products * product:.1f} s")
        rest -= took
    report("The fit, the noise map and the rest", f"{rest:.1f} s")


def from_file(folder: Path, count: int, binning: int = 1) -> tuple[float, float, np.ndarray]:
    vip_rsm.auto_rsm(simulate(size=41, n_frames=8).observation, **QUIET)  # loads the kernels
    night = vip_rsm.read_observation(folder / str(count), verbose=False)
    if binning > 1:
        cube, angles = (
            a.reshape(-1, binning, *a.shape[1:]).mean(axis=1)
            for a in (night.cube, night.angle_list)
        )
        night = vip_rsm.Observation(cube, angles, night.psf)
    results = []
    took = seconds(lambda: results.append(vip_rsm.auto_rsm(night, **QUIET)))
    limits = np.array(results[0].limits(radii=[10, 20, 37])["flux"])
    return took, peak_gigabytes(), limits


def write_exposures(folder: Path, count: int) -> None:
    """Split each of 200 simulated frames into short exposures, each with its own photon noise."""
    data, rng, split = simulate(n_frames=200), np.random.default_rng(1), count // 200
    cube = np.empty((count, 101, 101), np.float32)
    for frame, parts in zip(data.cube, np.split(cube, 200), strict=True):
        parts[:] = frame + np.sqrt(split * (frame.clip(0) + 100)) * rng.standard_normal(
            parts.shape, np.float32
        )
    (folder := folder / str(count)).mkdir()
    for name, values in (
        ("cube", cube),
        ("angles", np.linspace(-40, 40, count)),
        ("psf", data.psf),
    ):
        fits.writeto(folder / f"{name}.fits", values)


def long(folder: Path) -> None:
    found = {}
    for count in (200, 2000, 20000):
        alone(write_exposures, folder, count)
        found[count] = alone(from_file, folder, count)
        report(
            f"auto_rsm on {count} frames from a file",
            "{:.1f} s, {:.1f} GB".format(*found[count]),
            "at most 12 x the last; 3 GB",
        )
    for binning in (100, 400):
        ratios = alone(from_file, folder, 20000, binning)[2] / found[20000][2]
        report(
            f"Its limits if binned by {binning} first, over ours",
            np.array2string(ratios, precision=2),
            "at least 1",
        )


def memory_by_target(folder: Path) -> list[float]:
    sizes = []
    for target in read_targets(folder / "targets", {}, folder)[:20]:
        assert run_target((target, folder / "memory" / target.name))["status"] == "done"
        sizes.append(psutil.Process().memory_info().rss / 1e9)
    return sizes


def survey(folder: Path) -> None:
    for seed in range(100):
        data = simulate(
            size=51, n_frames=16, seed=seed, companions=[(15, seed, 900)] * (seed % 10 == 0)
        )
        (own := folder / "targets" / f"star {seed}").mkdir(parents=True)
        for name, values in zip(("cube", "angles", "psf"), data.inputs, strict=False):
            fits.writeto(own / f"{name}.fits", values)
    sizes = alone(memory_by_target, folder)
    report(
        "A worker's memory after 5, 10 and 20 targets",
        f"{sizes[4]:.2f}, {sizes[9]:.2f}, {sizes[19]:.2f} GB",
    )
    run = partial(vip_rsm.survey, folder / "targets", verbose=False)
    one, two = (quietly(seconds, partial(run, folder / f"on {n}", nproc=n)) for n in (1, 2))
    report(
        "100 targets: two workers against one", f"{one / two:.2f} x, {two:.0f} s", "at least 1.8 x"
    )


if __name__ == "__main__":
    sections = {each.__name__: each for each in (crop, irdis, stages, long, survey)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    for name in parser.parse_args().sections or sections:
        with tempfile.TemporaryDirectory() as scratch:
            sections[name](Path(scratch))
