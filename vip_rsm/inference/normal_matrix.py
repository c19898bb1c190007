"""N = JᵀC⁻¹J in closed form, for a noise model that is the same all round each ring.

Harmonics then do not mix, and for each

    N = Σ Xᵀ (S ⊗ K) X,   K = (Hₙ e)ᵀ(Hₘ e)

over pairs of nodes n and m: X is a source's profile, S the inverse covariance between radii, H a
node's whitener, and e the phases of the frames. The cost does not grow with the size of a track.
N only steers the fit, whose solution is where the exact score JᵀC⁻¹·residuals is 0.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..core.parallel import shared, slices
from ..noise.model import NoiseModel
from .harmonics import Harmonics
from .time_overlaps import TimeOverlaps, sampled_numbers

CHUNK, IN_CACHE = 1 << 22, 1 << 19  # values of the profiles that are made, and weighted, at a time
COUPLING = 3.1  # FWHM between two nodes or radii, beyond which S is negligible


def normal_matrix(
    noise: NoiseModel,
    r: np.ndarray,
    theta: np.ndarray,
    colours: np.ndarray,
    by_channel: bool = True,
) -> np.ndarray:
    """Return N as (source, parameter, source, parameter), per unit of flux.

    The parameters are r and theta, for sources of these `colours` and a mean flux of 1, and each
    channel's flux. Unless `by_channel`, there is one flux, at those colours.
    """
    order, width = np.argsort(r), 2 + (colours.shape[1] if by_channel else 1)
    r, theta, colours = r[order], np.radians(theta[order]), colours[order].astype(np.float32)
    quarter_turns = np.pi / 2 * (np.arange(width) == 1)
    normal = np.zeros((len(r) * width,) * 2)
    for harmonics, lit, numbers, weights in _pieces(noise, r, width):
        slope, value = harmonics.profiles(r[lit], numbers)[..., None, :]
        coloured = value * colours[lit, None]
        turning = coloured * np.radians(numbers, dtype=np.float32)[:, None, None, None, None]
        fluxes = value * np.eye(width - 2, dtype=np.float32) if by_channel else coloured
        columns = np.concatenate([slope * colours[lit, None], turning, fluxes], axis=3)
        first, last = harmonics.span(r[lit])
        weighted = _weighted(harmonics, numbers, columns, first, last)
        phases = numbers[:, None, None] * theta[lit, None] + quarter_turns
        waves = np.array([np.cos(phases), np.sin(phases)]) * np.sqrt(weights)[:, None, None]
        waves = waves.astype(np.float32)[:, :, None, :, :, None]
        for start in range(int(first[0]), int(last[-1]), 6):
            rows = slice(start, start + 6)
            some = slice(last.searchsorted(start, "right"), first.searchsorted(start + 6))
            if some.stop <= some.start:
                continue
            near = np.flatnonzero(weighted[:2, rows].any(axis=(0, 1, 3, 4)))
            others = slice(near[0], near[-1] + 1) if len(near) else some
            left, right = (
                np.moveaxis(each[:, rows, part] * waves[:, :, :, part], 5, 3).reshape(-1, n * width)
                for each, part in ((columns, some), (weighted, others))
                for n in [part.stop - part.start]
            )
            places = (
                slice((lit.start + part.start) * width, (lit.start + part.stop) * width)
                for part in (some, others)
            )
            normal[tuple(places)] += left.T @ right
    normal = (normal + normal.T).reshape(len(r), width, len(r), width) / (2 * noise.sequence.unit)
    ranks = np.argsort(order)
    return normal[ranks][:, :, ranks]


def normal_product(
    noise: NoiseModel, r: np.ndarray, theta: np.ndarray, spectrum: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """Return N·change as (source, 3), for sources of one `spectrum` and one flux each.

    Their light is summed before it is weighted, so many cost little more than one.
    """
    order, product = np.argsort(r), np.zeros(change.shape)
    r, theta, colours = r[order], np.radians(theta[order]), spectrum.astype(np.float32)
    for harmonics, lit, numbers, weights in _pieces(noise, r):
        slope, value = harmonics.profiles(r[lit], numbers)
        turned = np.exp(1j * np.outer(numbers, theta[lit])) * np.sqrt(weights)[:, None]
        waves = np.array([turned, turned * 1j * np.radians(numbers)[:, None], turned])
        by_r, by_theta, by_flux = waves * change[order[lit]].T[:, None]
        light = sum(
            np.stack([each.real, each.imag], axis=1)[:, None].astype(np.float32) @ profile
            for each, profile in ((by_r, slope), (by_theta + by_flux, value))
        )
        first, last = harmonics.span(r[lit])
        weighted = _weighted(
            harmonics, numbers, (light * colours)[:, :, None], first[:1], last[-1:]
        )
        weighted = (weighted[:, :, 0] * colours).mT
        on_slope, on_value = ((each @ weighted).sum(axis=1) @ [1, -1j] for each in (slope, value))
        product[order[lit]] += np.sum(waves * [on_slope, on_value, on_value], axis=1).real.T
    return product / noise.sequence.unit


def responses(noise: NoiseModel, r: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Return (spectrum, radius): the dirty image of a unit source at its own place; `r` rises."""
    total = np.zeros((len(spectra), len(r)))
    for harmonics, lit, numbers, weights in _pieces(noise, r, sampled=True):
        columns = harmonics.profiles(r[lit], numbers)[1][..., None, :] * spectra.astype(np.float32)
        weighted = _weighted(harmonics, numbers, columns, *harmonics.span(r[lit]))
        products = np.einsum("hrskc,hrskc->hks", columns, weighted)
        total[:, lit] += np.tensordot(weights, products, 1)
    return total / noise.sequence.unit


def _pieces(
    noise: NoiseModel, r: np.ndarray, width: int = 1, sampled: bool = False
) -> Iterator[tuple[Harmonics, slice, np.ndarray, np.ndarray]]:
    """Yield a zone, the sources that light it, and some harmonics with their weights in a sum.

    Each source has a `width` of columns.
    """
    for zone in noise.band_pass.grid.zones:
        harmonics = Harmonics.of(noise, zone)
        first, last = harmonics.span(r)
        if not len(lit := np.flatnonzero(last > first)):
            continue
        count = harmonics.count(r[lit[-1]])
        numbers = sampled_numbers(count) if sampled else np.arange(count)
        weights = 2 * np.gradient(np.r_[-1, numbers, count])[1:-1]
        weights[0] = 1  # the others stand for their negatives too
        size = len(noise.sequence.channels) * len(zone.radii) * len(lit) * width
        parts = np.array_split(range(len(numbers)), math.ceil(len(numbers) / max(1, CHUNK // size)))
        for part in parts:
            yield harmonics, slice(lit[0], lit[-1] + 1), np.take(numbers, part), weights[part]


def _weighted(
    harmonics: Harmonics,
    numbers: np.ndarray,
    columns: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """Return (S ⊗ K) times `columns` (harmonic, radius, source, parameter, channel).

    Each source lights the radii from its `first` to before its `last`.
    """
    zone, n_channels = harmonics.zone, columns.shape[-1]
    shares, weighted = harmonics.shares.astype(np.float32), np.zeros_like(columns)
    spans = {n: (k[0], k[-1] + 1) for n, k in enumerate(map(np.flatnonzero, shares)) if len(k)}
    reach, nodes = int(COUPLING * zone.grid.samples), harmonics.noise.in_time.nodes / zone.grid.fwhm
    # For each lit node, the radii at which it reaches others.
    reached: dict[int, dict[int, slice]] = {}
    for node, (start, stop) in spans.items():
        if last.searchsorted(start, "right") < first.searchsorted(stop):
            low, high = max(start - reach, first[0]), min(stop + reach, last[-1])
            reached[node] = {
                other: slice(max(begin, low), min(end, high))
                for other, (begin, end) in spans.items()
                if max(begin, low) < min(end, high) and abs(nodes[other] - nodes[node]) < COUPLING
            }
    pairs = {(min(node, k), max(node, k)) for node, others in reached.items() for k in others}
    in_time = TimeOverlaps(harmonics.noise, numbers, sorted(pairs))

    def weigh(some: slice) -> None:
        inverse = harmonics.inverse[numbers[some]]
        for node, others in reached.items():
            start, stop = spans[node]
            lit = slice(last.searchsorted(start, "right"), first.searchsorted(stop))
            own = columns[some, start:stop, lit] * shares[node, start:stop, None, None, None]
            for other, rows in others.items():
                part = inverse[:, rows, start:stop] * shares[other, rows, None]
                part = part @ own.reshape(len(own), stop - start, -1)
                part = part.reshape(len(own), -1, n_channels)
                mixed = _times(part, in_time.between(node, other, some))
                weighted[some, rows, lit] += mixed.reshape(len(own), -1, *own.shape[2:])

    shared(weigh, slices(len(numbers), math.ceil(IN_CACHE / columns[0].size)))
    return weighted


def _times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    # numpy is slow at products of 1 × 1 matrices.
    return rows * matrices if matrices.shape[-1] == 1 else rows @ matrices
