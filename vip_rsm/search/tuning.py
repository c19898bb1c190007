"""The choice of channels for each zone, by injection into source-free realisations.

Every candidate channel is run once on the same few rings and injections. A mix's score is a sum
of its channels' scores, so all mixes are then judged at no further cost.
"""

import math
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from ..core.execution import Runner
from ..core.geometry import ring_pixels, to_polar
from ..core.parallel import progress
from ..detection.workspace import Workspace
from ..observation.sequence import ADISequence, Source
from ..techniques.klip import KLIPFM
from ..techniques.loci_fm import LOCIFM
from ..techniques.whitening import Whitening
from .recipe import Channel, Zone

ZONE_EDGES = (3, 6, 12, 24)  # FWHM
REALISATIONS = (24, 8, 4)  # per zone, outwards: short rings are cheap, and say little each
INJECTIONS = 2  # per realisation and zone
INJECTED_SCORE = 3.5
MAX_MIX = 3
WORTHWHILE = 1.03  # the gain for which a channel joins or replaces a mix
CANDIDATES_PER_MAP = 0.8  # how many can be tried in the time of one default RSM map


class _Probe(NamedTuple):
    """A ring of one null realisation, and where on it to inject."""

    zone: int
    ring: int
    neighbours: range
    speed: float
    shift: float
    places: np.ndarray


def default_channel(sequence: ADISequence) -> Channel:
    return Channel.fitted(sequence, Whitening())


def tune(
    sequence: ADISequence, rings: range, budget: float, seed: int, runner: Runner, verbose: bool
) -> list[Zone]:
    """Return the best mix for each zone; `budget` is in default maps' time."""
    rng = np.random.default_rng(seed)
    channels = candidate_channels(sequence, int(budget * CANDIDATES_PER_MAP), rng)
    if len(channels) == 1:
        return [Zone(rings, tuple(channels))]

    zones, gap = _zones(rings, sequence.fwhm), max(1, round(sequence.fwhm / 2))
    probes = []
    for number, zone in enumerate(zones):
        count = REALISATIONS[min(number, len(REALISATIONS) - 1)]
        # The realisations are spread over the zone, so that they sample its radii as well.
        for step in (np.arange(count) + 0.5) / count:
            ring = zone[int(step * len(zone))]
            around = range(
                ring - gap * (ring - gap >= rings.start), min(ring + gap + 1, rings.stop), gap
            )
            scrambling = rng.uniform(0.8, 1.25), rng.random()
            probes.append(_Probe(number, ring, around, *scrambling, rng.random(INJECTIONS)))

    bar = progress("tuning", len(probes), verbose, "probe")
    outcomes = runner.map(partial(_try_channels, sequence, channels), probes, bar)

    chosen = []
    for number, zone in enumerate(zones):
        found = [each for each, probe in zip(outcomes, probes, strict=True) if probe.zone == number]
        noise, gains = map(np.hstack, zip(*found, strict=True))
        chosen.append(Zone(zone, tuple(channels[index] for index in best_mix(noise, gains))))
    return chosen


def candidate_channels(
    sequence: ADISequence, count: int, rng: np.random.Generator
) -> list[Channel]:
    """Return the default channel, then others spread evenly over the space of settings."""
    channels = [default_channel(sequence)]
    draws = qmc.Halton(5, seed=rng).random(max(0, count - 1)).tolist()
    for number, (rank, motion, scale, crop, scope) in enumerate(draws):
        # Few distinct filters, because each one costs a pass over the cube.
        shared: dict[str, Any] = {"highpass": 0.33 if scale < 0.5 else 0.5, "pixel_noise": True}
        delta_rot = round(0.1 + 0.5 * motion, 2)
        most = min(40, len(sequence) / 2)
        whitening = Whitening(round(0.2 * 25**rank, 2), **shared)
        klip = KLIPFM(math.ceil(most * 4 ** (rank - 1)), delta_rot, **shared)
        loci = LOCIFM(round(0.003 * 20**rank, 4), delta_rot, **shared)
        technique = (whitening, klip, whitening, klip, loci)[number % 5]
        noise_scope = "frame" if scope < 0.5 else "sequence"
        channels.append(Channel.fitted(sequence, technique, 1 + crop, noise_scope=noise_scope))
    return channels


def best_mix(noise: np.ndarray, gains: np.ndarray) -> list[int]:
    """Choose channels, given each one's S/N on null pixels and its rise at injections (rows).

    From the first channel on, make the best single replacement or addition while it is worthwhile.
    """
    scatter = np.maximum(noise.std(axis=1, keepdims=True), 1e-12)
    noise, gains = noise / scatter, gains / scatter

    def merit(mix: list[int]) -> float:
        return float(gains[mix].sum(axis=0).mean() / max(noise[mix].sum(axis=0).std(), 1e-12))

    mix = [0]
    for _ in range(2 * MAX_MIX):
        others = [index for index in range(len(noise)) if index not in mix]
        moves = [[*mix[:i], other, *mix[i + 1 :]] for i in range(len(mix)) for other in others]
        moves += [[*mix, other] for other in others if len(mix) < MAX_MIX]
        best = max(moves, key=merit, default=mix)
        if merit(best) <= WORTHWHILE * abs(merit(mix)):
            break
        mix = best
    return mix


def _zones(rings: range, fwhm: float) -> list[range]:
    inside = [round(edge * fwhm) for edge in ZONE_EDGES]
    inside = [edge for edge in inside if rings.start + fwhm <= edge <= rings.stop - fwhm]
    return [range(*pair) for pair in pairwise([rings.start, *inside, rings.stop])]


def _try_channels(
    sequence: ADISequence, channels: list[Channel], probe: _Probe
) -> tuple[np.ndarray, np.ndarray]:
    """Return, a row per channel, the S/N of null pixels and its rise at each injection."""
    null = Workspace(
        sequence.cropped(probe.ring + 4 * sequence.fwhm).scrambled(probe.speed, probe.shift)
    )
    ring, pixels = range(probe.ring, probe.ring + 1), ring_pixels(probe.ring)
    noise = np.array([np.concatenate(channel.snr(null, probe.neighbours)) for channel in channels])
    flux = INJECTED_SCORE * channels[0].evidence(null, ring)[0].flux.std()
    gains = []
    for pixel in (probe.places * len(pixels)).astype(int):
        injected = null.with_source(
            Source(*to_polar(pixels.dx[pixel], pixels.dy[pixel], (0, 0)), flux)
        )
        gains.append([(c.snr(injected, ring)[0] - c.snr(null, ring)[0])[pixel] for c in channels])
    return noise, np.transpose(gains)
