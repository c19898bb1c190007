"""The flux of a bright source in each frame.

The noise model takes whatever the sky leaves for noise. If a bright source flickers, that is the
source itself, which then has little weight left. So each frame gets a flux of its own, drawn from
a Gaussian whose width is fitted too; the data decide whether that width is 0.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..core.parallel import single_blas_thread
from ..model.sky import Sky
from ..noise.model import NoiseModel
from .equations import regular_inverse
from .field import Field
from .harmonics import Harmonics, turns
from .residuals import Residuals

SPREADS = np.geomspace(1e-4, 3, 46)  # of a light curve, relative to its mean
MOST_CYCLES, SETTLED = 12, 0.5
DECOYS = np.arange(60, 301, 40)  # degrees from a source, where the scores' noise is measured


class Flicker(NamedTuple):
    """A `light_curve` of mean 1, which is `size` standard deviations from the last one.

    `shift` is what it changes in the flux times r and theta, and in the flux; it adds `covariance`
    to those three. Each field may have a first axis of sources.
    """

    light_curve: np.ndarray
    size: np.ndarray
    shift: np.ndarray
    covariance: np.ndarray


def with_light_curves(field: Field, sky: Sky) -> Sky:
    """Return sources of known places and fluxes with their light curves, where those vary."""
    with single_blas_thread():
        for _ in range(MOST_CYCLES):
            found = fit_flicker(Residuals.of(field, sky), sky)
            sky = replace(sky, light_curves=found.light_curve)
            if found.size.max() < SETTLED:
                break
    return sky


def fit_flicker(residuals: Residuals, sky: Sky) -> Flicker:
    """Fit each source of a `sky` that has been subtracted from the `residuals`."""
    fluxes = sky.flux.mean(axis=1)
    colours, count = sky.flux / fluxes[:, None], 1 + len(DECOYS)
    around = (sky.theta[:, None] + np.r_[0, DECOYS]).ravel()
    overlaps = residuals.overlaps(sky.r.repeat(count), around)
    scores = np.einsum(
        "sdkct,sc->sdkt", overlaps.reshape(len(sky), count, *overlaps.shape[1:]), colours
    )
    places = sky.r.repeat(count) * np.exp(1j * np.radians(around))
    exposures = residuals.exposure[residuals.nearest(places)].reshape(-1, count)
    unshaded = _normal_matrices(residuals.noise, sky.r, colours)
    shading = residuals.instrument.shading(sky)
    normals = (n * s[:, None, None] * s for n, s in zip(unshaded, shading, strict=True))
    passed = residuals.instrument.throughput(sky.r)[0][:, None]
    found = map(_flicker, normals, scores, exposures, fluxes * passed[:, 0], sky.light_curves)
    light_curves, sizes, shifts, covariances = map(np.array, zip(*found, strict=True))
    return Flicker(light_curves, sizes, shifts / passed, covariances / passed[..., None] ** 2)


def _flicker(
    normal: np.ndarray, scores: np.ndarray, exposures: np.ndarray, flux: float, last: np.ndarray
) -> Flicker:
    """Solve for one source, given `scores` (own place or decoy, 3, frame)."""
    normal = normal * exposures[0]
    inverse, cross = regular_inverse(normal.sum(axis=(1, 3)), 1e-14), normal[:, :, 2].sum(axis=1)
    # The steady parameters are eliminated, and the rest is diagonal in these modes.
    information, modes = np.linalg.eigh(normal[2, :, 2] - cross.T @ inverse @ cross)
    information, coupling = information.clip(0), inverse @ cross @ modes
    own, *decoys = scores[:, 2] @ modes - scores.sum(axis=2) @ coupling
    expected = information.sum() * exposures[1:] / exposures[0]
    excess = np.median(np.sum(np.square(decoys), axis=1) / np.maximum(expected, 1e-300)) or 1.0
    before = flux * (last - 1) @ modes
    own, information = (own + information * before) / excess, information / excess

    variances = (SPREADS[:, None] * flux) ** 2
    ratios = 1 + variances * information
    evidence = np.sum(variances * own**2 / ratios - np.log(ratios), axis=1) / 2
    # Noise that is stronger along the track than elsewhere gains a little evidence in each frame.
    flickers = evidence.max() > (10 + len(last) / 2) / (1 if (last == 1).all() else 2)
    flickers &= len(last) > 1  # one frame's evidence is a ratio of rounding errors
    spread = flickers / (information + 1 / variances[evidence.argmax()])
    change = own * spread - before
    size = np.sqrt(np.mean(change**2 * information))
    light_curve = 1 + modes @ (own * spread) / flux
    return Flicker(light_curve, size, -coupling @ change, (coupling * spread) @ coupling.T)


def _normal_matrices(noise: NoiseModel, r: np.ndarray, colours: np.ndarray) -> Iterator[np.ndarray]:
    """Yield N as (3, frame, 3, frame) for each source; two nodes are taken to whiten alike."""
    n_frames = len(noise.sequence)
    zones = [Harmonics.of(noise, zone) for zone in noise.band_pass.grid.zones]
    precision = cache(lambda node: noise.in_time.precision(node, n_frames))
    for radius, colour in zip(r[:, None], colours.astype(np.float32), strict=True):
        normal = np.zeros((3, n_frames, 3, n_frames))
        for harmonics in zones:
            rows = slice(*np.ravel(harmonics.span(radius)))
            if rows.stop <= rows.start:
                continue
            numbers = np.arange(harmonics.count(radius[0]))
            slope, value = harmonics.profiles(radius, numbers)[:, :, rows, 0] * colour
            profiles = np.array(
                [slope, value * np.radians(numbers, dtype="f4")[:, None, None], value]
            )
            spread = harmonics.inverse[numbers][:, rows, rows] @ profiles
            phases = (
                turns(harmonics.noise.sequence, numbers)
                * np.sqrt(np.where(numbers, 2, 1), dtype="f4")[:, None]
            )
            waves = [np.vstack([e.real, e.imag]) for e in (phases, -1j * phases, phases)]
            shares = harmonics.shares[:, rows].astype(np.float32)
            parts = shares @ np.sum(profiles[2] * spread[2], axis=(0, 2))
            for node in np.flatnonzero(parts > 0.01 * parts.sum()):
                own, (by_channels, by_frames) = profiles * shares[node, :, None], precision(node)
                for a, b in combinations_with_replacement(range(3), 2):
                    pairs = (own[a].mT @ spread[b] + spread[a].mT @ own[b]) / 2
                    terms = np.tile(by_channels @ pairs.reshape(len(numbers), -1).T, 2)[:, None]
                    block = np.sum((waves[a].T * terms) @ waves[b] * by_frames, axis=0)
                    normal[a, :, b] += block
                    normal[b, :, a] += block.T * (a != b)
        yield normal / noise.sequence.unit
