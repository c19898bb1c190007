"""What each shortcut that the package does not take would save, and what it would cost.

Each is patched into the package, and run in turn with the real thing. Use an idle machine.
"""

import cProfile
import pstats
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from astropy.table import QTable
from common import planet_free, quietly, run_sections, show
from speed import seconds

import vip_rsm
from vip_rsm.core.derotation import derotate
from vip_rsm.core.geometry import annulus, ring_pixels, to_polar
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.data.rings import searched_rings
from vip_rsm.data.sequence import Sequence
from vip_rsm.datasets import simulate
from vip_rsm.inference import fit, probes
from vip_rsm.inference.field import Field
from vip_rsm.inference.residuals import Residuals
from vip_rsm.model.instrument import Instrument
from vip_rsm.model.sky import Sky
from vip_rsm.noise.tuning import TUNING
from vip_rsm.paper.forward import probes as basis
from vip_rsm.paper.forward.band import fit_band
from vip_rsm.paper.forward.templates import forward_templates
from vip_rsm.paper.subtraction.bands import BandSubtraction
from vip_rsm.paper.subtraction.patches import cut_patches

QUIET = {"verbose": False, "nproc": 1}


def rms(values) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def under(shortcut, work):
    with shortcut():
        return quietly(work)


def shares_of(work, *functions: str) -> list[float]:
    """Return the share of its time that some `work` spends in each of the package's functions."""
    profile = cProfile.Profile()
    quietly(profile.runcall, work)
    stats = pstats.Stats(profile)
    own = [(key[2], row[3]) for key, row in stats.stats.items() if "vip_rsm" in key[0]]
    return [max(t for name, t in own if name == each) / stats.total_tt for each in functions]


@contextmanager
def held_noise_model():
    """Once a step is small, update the residuals under the last noise model."""
    minor, major, last = fit.minor_cycle, fit.major_cycle, []

    def noting(residuals, *arguments):
        last[:] = residuals[0], minor(residuals, *arguments)
        return last[1]

    def updating(fields, sky):
        old, step = last or (None, None)
        last.clear()
        if old is None or old.field is not fields[0] or step.largest >= fit.NEARLY:
            return major(fields, sky)
        left = Instrument(old.field.sequence).added(-sky)
        new = replace(old, sky=sky, weighted=old.noise.apply(left))
        vars(new)["_round_responses"] = old._round_responses
        return [new]

    with patch.multiple(fit, minor_cycle=noting, major_cycle=updating):
        yield


def update(_) -> None:
    rows = []
    for seed in range(24):
        name, r = ("sphere", "lmircam", "ifs")[seed % 3], (9, 14, 22)[seed // 3 % 3]
        night = partial(simulate, name, size=71, n_frames=12 if name == "ifs" else 30, seed=seed)
        limit = vip_rsm.auto_rsm(night().observation, **QUIET).limits(radii=[r])["flux"][0]
        planet = r, 50 * seed, float(limit) * (2, 4, 8, 3)[seed % 4]
        search = partial(vip_rsm.auto_rsm, night(companions=[planet]).observation, **QUIET)
        rows.append([])
        for way in (nullcontext, held_noise_model):
            found = under(way, search).companions()[0]
            rows[-1].append((seconds(partial(under, way, search), 2), found.flux, found.flux_err))
    times, fluxes, errors = np.transpose(rows)
    shifts = (fluxes[1] - fluxes[0]) / errors[0]
    row = 1 - times[1].sum() / times[0].sum(), rms(shifts), shifts.min(), shifts.max()
    names = "time saved", "change of flux in σ: rms", "least", "most"
    show("The noise model held, on 24 planets of 10 to 40σ", QTable(rows=[row], names=names))


NIGHTS = {
    "β Pic": partial(planet_free, "betapic"),
    "sphere": partial(planet_free, "sphere"),
    "lmircam": partial(planet_free, "lmircam"),
    "little rotation": partial(simulate, "sphere", size=91, n_frames=20, rotation=15),
    "few frames": partial(simulate, size=61, n_frames=12),
    "dual-band": partial(simulate, "dual-band", size=91, n_frames=30),
    "ifs": partial(simulate, "ifs", size=91, n_frames=12, n_channels=8),
    "longer ifs": partial(simulate, "ifs", size=91, n_frames=24, n_channels=12),
}
TURNS = np.exp(2j * np.pi * (np.arange(16) * 0.382 % 1))  # of the probes' pattern


def residuals_of(night: vip_rsm.Observation) -> Residuals:
    sequence = quietly(sequence_of, night)
    field = Field.of(sequence, searched_rings(sequence, None, None))
    return Residuals.of(field, Sky.empty([sequence]))


def by_ring(residuals: Residuals, values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    own, firsts = np.unique(residuals.field.pixels.radius, return_index=True)
    return np.interp(radii, own, values[firsts])


def probed(residuals: Residuals, radii: np.ndarray, turn: complex, regroup=list) -> np.ndarray:
    """Return the efficiency by probes that are turned, and dealt into cubes by `regroup`."""
    pixels, cubes = residuals.field.pixels, []
    for ranks, signs in regroup(probes._patterns(residuals, 0, range(probes.CUBES))):
        turned = residuals.nearest((pixels.dx + 1j * pixels.dy)[ranks] * turn)
        ranks, kept = np.unique(turned, return_index=True)
        cubes.append((ranks, signs[kept]))
    with patch.object(probes, "_patterns", lambda *_: cubes):
        return by_ring(residuals, quietly(probes.probe, residuals).efficiency[2], radii)


def in_one_cube(cubes):
    return [tuple(map(np.concatenate, zip(*cubes, strict=True)))]


def in_two_quadrants(night: vip_rsm.Observation) -> vip_rsm.Observation:
    y, x = np.indices(night.cube.shape[-2:]) - night.cube.shape[-1] // 2
    return replace(night, cube=np.where(x * y >= 0, night.cube, np.nan))


def leverages(residuals: Residuals, radii: np.ndarray) -> np.ndarray:
    """Return (radius, 4): 1, and a source's leverage on the covariances in time, colour and space.

    To first order, a covariance that is fitted with a source takes from it the share
    (degrees of freedom) / (independent samples).
    """
    noise, sequence = residuals.noise, residuals.field.sequence
    frames, channels = len(sequence), len(sequence.channels)
    ridge = TUNING.time_shrinkage / np.sqrt(max(1, channels / 2))
    free = [
        frames * channels - ridge * np.sum(each.roots**2) for (each,) in noise.in_time.whiteners
    ]
    nodes, r = noise.in_time.nodes / noise.band_pass.grid.fwhm, radii / sequence.fwhm
    samples = 2 * np.pi * r * 2 * np.sqrt(np.pi) * TUNING.node_pooling * TUNING.elements**2
    share = np.interp(r, nodes, free) / samples
    in_space = np.full(len(r), 1 / min(frames, TUNING.runs) / channels)
    return np.c_[np.ones(len(r)), share / channels**2, (channels > 1) * share / frames**2, in_space]


def response(_) -> None:
    errors, terms, truths, shares = {}, [], [], []
    for name, make in NIGHTS.items():
        night = make().observation
        whole, half = residuals_of(night), residuals_of(in_two_quadrants(night))
        radii = np.unique(whole.field.pixels.radius[whole.field.searched].round())
        trials = np.array([probed(whole, radii, turn) for turn in TURNS])
        truths.append(trials.mean(axis=0))
        terms.append(leverages(whole, radii))
        ways = (
            trials,
            [probed(whole, radii, turn, in_one_cube) for turn in TURNS[:4]],
            [probed(whole, radii, turn, lambda cubes: [next(cubes)]) for turn in TURNS[:4]],
            # Half the samples give a source twice the leverage.
            [probed(half, radii, turn) ** 0.5 for turn in (1, -1)],
        )
        errors[name] = [rms(each / truths[-1] - 1) for each in ways]
        shares += shares_of(partial(vip_rsm.auto_rsm, night, **QUIET), "probe")
    for own, name in enumerate(NIGHTS):
        # The terms' factors are fitted to the other nights.
        others = [np.concatenate(each[:own] + each[own + 1 :]) for each in (terms, truths)]
        factors = np.linalg.lstsq(others[0], np.log(others[1]))[0]
        errors[name] += [rms(np.exp(terms[own] @ factors) / truths[own] - 1), shares[own]]
    names = "night", "as it is", "one cube", "first cube", "two quadrants", "closed form", "time"
    rows = [(name, *np.multiply(100, each)) for name, each in errors.items()]
    title = f"The response's rms error against {len(TURNS)} patterns, and the probes' time, in %"
    show(title, QTable(rows=rows, names=names))


@contextmanager
def rings_in_pairs():
    """Fit, derotate and model two neighbouring rings at once, on a band that covers both."""
    band, fitted = Sequence.band, {}

    def wider(sequence, ring, widths=1):
        inner, outer = (band(sequence, ring + k, widths) for k in (0, 1))
        return sequence.pixels(inner.inner, outer.outer)

    def patches(subtraction, ring, crop):
        sequence, first = subtraction._filtered(), ring // 2 * 2
        pair, own = annulus(first, first + 2), ring_pixels(ring)
        if (found := fitted.pop(first, None)) is None:  # else the other ring has left it there
            with patch.object(Sequence, "band", wider):
                both = fit_band(sequence, subtraction.technique, first)
            r, theta = to_polar(pair.dx, pair.dy, (0, 0))
            ranks = both.band.patches(pair.dx, pair.dy, crop)
            found = fitted[first] = (
                both.band,
                derotate(both.residuals, both.band, sequence.angles, both.band),
                forward_templates(both, sequence.psf, first, r, theta, ranks),
            )
        *residuals, templates = found
        templates = templates.take(pair.ranks(own.dx, own.dy), axis=2)
        return replace(cut_patches(sequence, ring, crop, *residuals), templates=templates)

    nodes = np.polynomial.chebyshev.chebpts1  # the probes' radii, which must now span two rings
    with (
        patch.object(BandSubtraction, "patches", patches),
        patch.object(np.polynomial.chebyshev, "chebpts1", lambda count: 2 * nodes(count) + 1),
    ):
        yield


def forward_models(_) -> None:
    ways = {"as it is": nullcontext, "rings in pairs": rings_in_pairs} | {
        f"{count} sources per FWHM": partial(patch.object, basis, "PROBES_PER_FWHM", count)
        for count in (2.5, 2)
    }
    real, rows, shares = vip_rsm.datasets.beta_pic(), [], []
    for name, data, technique, last, repeats in (
        ("β Pic, KLIP-FM", real, vip_rsm.KLIPFM(10), 45, 7),
        ("β Pic, LOCI-FM", real, vip_rsm.LOCIFM(), 45, 7),
        ("200 frames, KLIP-FM", simulate("sphere"), vip_rsm.KLIPFM(20), 81, 2),
    ):
        run = partial(vip_rsm.rsm, *data.inputs, techniques=technique, min_r=6, max_r=last, **QUIET)
        results = [under(way, partial(run, full_output=True)) for way in ways.values()]
        times = [
            [seconds(partial(under, way, run)) for way in ways.values()] for _ in range(repeats)
        ]
        times, maps = np.min(times, axis=0), [each.map for each in results]
        snrs = [each.snr[technique.name] for each in results]
        searched = np.nan_to_num(snrs[0]) != 0
        for way, took, snr, map_ in zip(ways, times, snrs, maps, strict=True):
            moved = rms((snr - snrs[0])[searched]) / rms(snrs[0][searched])
            rows.append((name, way, 1 - took / times[0], moved, np.nanmax(np.abs(map_ - maps[0]))))
        pixels, fitting, modes = shares_of(run, "values", "fit", "library_modes")
        shares.append((name, pixels + fitting - modes))
    names = "map", "way", "time saved", "change of S/N over its rms", "most, of a probability"
    show("Less work for the forward models", QTable(rows=rows, names=names))
    title = "The most that rings could share: their bands' pixels, Gram matrices and coefficients"
    show(title, QTable(rows=shares, names=("map", "share of the time")))


if __name__ == "__main__":
    run_sections(__doc__, update, response, forward_models)
