"""A map that tunes and calibrates itself."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.execution import Runner
from ..core.geometry import distance_image, paint, to_pixel
from ..core.parallel import progress, worker_count
from ..core.tables import Scale
from ..detection.likelihoods import chain_rings
from ..detection.outlet import Outlet
from ..detection.settings import ChainOptions, Settings
from ..detection.workspace import RingEvidence, Workspace
from ..observation.observation import Frames, Observation
from ..observation.preparation import sequence_of
from ..observation.sequence import ADISequence, Source
from .bright import bright_sources, discounted
from .calibration import Calibration, Signals, null_speeds, zone_signals
from .recipe import Recipe, Zone, read_recipe, write_recipe
from .result import AutoResult
from .tuning import tune

FIXED_COST = 6  # default maps' time spent on scouting, calibration and the final map


@dataclass(frozen=True)
class SearchOptions:
    """The options of `auto_rsm` that shape its map, the rings aside."""

    recipe: Recipe | None = None
    budget: float = 20
    seed: int = 0
    n_nulls: int = 8

    def __post_init__(self) -> None:
        checks.number("budget", self.budget, 0)
        object.__setattr__(self, "seed", checks.integer("seed", self.seed, 0))
        object.__setattr__(self, "n_nulls", checks.integer("n_nulls", self.n_nulls, 3))


@dataclass(frozen=True, eq=False)
class Search:
    """Zones of channels with their calibration, and the sequence less its bright sources."""

    zones: list[Zone]
    calibration: Calibration
    bright: list[Source]
    cleaned: ADISequence
    identity: str

    def score(self, workspace: Workspace) -> np.ndarray:
        return self.calibration.score(zone_signals(self.zones, workspace))

    def calibrated_map(self, workspace: Workspace) -> np.ndarray:
        score = self.score(workspace)
        return (score != 0) / (1 + self.calibration.false_peaks(score))


def auto_rsm(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    verbose: bool = True,
    *,
    min_r: int | None = None,
    max_r: int | None = None,
    budget: float = SearchOptions.budget,
    recipe: Recipe | None = None,
    n_nulls: int = SearchOptions.n_nulls,
    seed: int = SearchOptions.seed,
    pixel_scale: Scale | None = None,
    star_flux: float | None = None,
    executor: Executor | None = None,
    nproc: int | None = None,
) -> AutoResult:
    """Choose the settings from the data, and return a map with false-alarm probabilities.

    Bright sources are fitted and subtracted. Techniques, their parameters, the crop and the noise
    model are then chosen per zone of separation, on injections into the sequence with its angles
    reversed. More such null realisations calibrate the map.

    Parameters
    ----------
    cube, angle_list, psf, fwhm, verbose, min_r, max_r, pixel_scale, star_flux
        As for `rsm`.
    budget : float
        The work allowed, roughly in units of the time of one default `rsm` map. It is counted,
        not timed, so results repeat. Below 9 nothing is tuned, and `Whitening` alone is used.
    recipe : list of dict, optional
        ``result.settings["recipe"]`` of an earlier run, on any sequence, in place of tuning.
    n_nulls : int
        Null realisations for the calibration.
    seed : int
    executor, nproc : optional
        As for `roc_curve`.
    """
    night = Observation(cube, angle_list, psf, fwhm, pixel_scale=pixel_scale, star_flux=star_flux)
    sequence = sequence_of(night)
    options = SearchOptions(recipe, budget, seed, n_nulls)
    search = tuned_search(sequence, min_r, max_r, options, executor, nproc, verbose)
    rings, threads = search.calibration.rings, worker_count(nproc)

    # Each bright source is seen with the others subtracted, and the rest of the map with all.
    cleaned = Workspace(search.cleaned, threads)
    maps = _maps(search, cleaned)
    maps[0] = discounted(maps[0], maps[1], search.bright, sequence.fwhm)
    for source in search.bright:
        x, y = to_pixel(source.r, source.theta, sequence.shape)
        near = distance_image(sequence.shape, x, y) <= sequence.fwhm
        maps[:, near] = _maps(search, cleaned.with_source(source))[:, near]
    score, flux, snr = maps
    probability = _probability(search, Workspace(sequence, threads) if search.bright else cleaned)

    settings: dict[str, Any] = {
        "fwhm": sequence.fwhm,
        "min_r": rings[0],
        "max_r": rings[-1],
        **night._scales,
    }
    settings |= {
        "recipe": write_recipe(search.zones, sequence.fwhm),
        "n_nulls": int(n_nulls),
        "seed": int(seed),
    }
    outlet = Outlet(sequence, rings)
    score = outlet.smooth(score)
    expected = search.calibration.false_peaks(score, distance_image(score.shape, *outlet.star_xy))
    return AutoResult(
        outlet.searched / (1 + expected),
        outlet.searched,
        {"auto": outlet.flux(flux)},
        {"auto": outlet.smooth(snr)},
        settings,
        outlet.probability(probability),
        score,
        star_xy=outlet.star_xy,
    )


def tuned_search(
    sequence: ADISequence,
    min_r: int | None,
    max_r: int | None,
    options: SearchOptions,
    executor: Executor | None = None,
    nproc: int | None = None,
    verbose: bool = False,
) -> Search:
    recipe, budget, n_nulls = options.recipe, options.budget - FIXED_COST, options.n_nulls
    limits = Settings.resolve(sequence, "whitening", min_r, max_r)
    limits.require_memory(sequence, worker_count(nproc))
    zones = None if recipe is None else read_recipe(recipe, sequence, limits.rings)
    with Runner(executor, nproc, sequence.cube.nbytes) as runner:
        bright, cleaned = bright_sources(sequence, limits.rings, worker_count(nproc))
        zones = zones or tune(cleaned, limits.rings, budget, options.seed, runner, verbose)

        bar = progress("calibration", n_nulls, verbose, "null")
        nulls = runner.map(partial(_null_signals, zones, cleaned), null_speeds(n_nulls), bar)
    calibration = Calibration.measured(nulls, zones, sequence.shape, sequence.fwhm)
    return Search(
        zones, calibration, bright, cleaned, f"{write_recipe(zones, sequence.fwhm)} {n_nulls}"
    )


def _null_signals(zones: list[Zone], sequence: ADISequence, speed: float) -> Signals:
    return zone_signals(zones, Workspace(sequence.scrambled(speed)))


def _evidence(search: Search, workspace: Workspace) -> list[tuple[RingEvidence, ...]]:
    """Return, for each ring, the evidence of its zone's channels."""
    by_zone = ([c.evidence(workspace, zone.rings) for c in zone.channels] for zone in search.zones)
    return [ring for channels in by_zone for ring in zip(*channels, strict=True)]


def _maps(search: Search, workspace: Workspace) -> np.ndarray:
    """Return the score, and the channels' mean flux and S/N."""
    means = [
        np.mean([(e.flux, e.snr) for e in ring], axis=0) for ring in _evidence(search, workspace)
    ]
    shape, rings = workspace.sequence.shape, search.calibration.rings
    return np.array(
        [search.score(workspace), *(paint(shape, rings, each) for each in zip(*means, strict=True))]
    )


def _probability(search: Search, workspace: Workspace) -> np.ndarray:
    stacks = [[piece.log_ratio for piece in ring] for ring in _evidence(search, workspace)]
    values = chain_rings(stacks, ChainOptions(), workspace.nproc)
    return paint(workspace.sequence.shape, search.calibration.rings, values)
