"""A map that needs no settings, and calibrates itself."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ..core import checks
from ..core.execution import Runner
from ..core.geometry import paint
from ..core.parallel import progress, worker_count
from ..core.tables import Scale
from ..detection.likelihoods import chain_rings
from ..detection.outlet import Outlet
from ..detection.settings import ChainOptions, searched_rings
from ..observation.preparation import sequence_of
from ..observation.sequence import ADISequence
from ..observation.several import Nights, nights_of, star_fluxes
from .findings import combined
from .mixes import MixedSearch
from .recipe import Recipe, read_recipe, write_recipe
from .result import AutoResult
from .whitened import WhitenedSearch, default_zone, is_whitened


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


def auto_rsm(
    cube: Nights,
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
    """Search with the whitened matched filter, and give false-alarm probabilities and limits.

    The frames are weighted by the inverse of their own covariance, in time and in space, once
    bright sources have been fitted and subtracted. Realisations of the noise in which the rotation
    is reversed calibrate the map.

    Parameters
    ----------
    cube : array_like, Observation, Dataset, or a list of the last two
        A list holds sequences of one star at one pixel scale, which are searched together. Maps
        have the pixels, rings and flux unit of the first. The others are scaled by their
        `star_flux` if they have one, and else must be in the same unit.
    angle_list, psf, fwhm, verbose, min_r, max_r, pixel_scale, star_flux, nproc
        As for `rsm`.
    recipe : list of dict, optional
        ``result.settings["recipe"]`` of an earlier run, on any sequence. Any but the default
        one runs those techniques, and ranks by the mean of their matched filters.
    n_nulls : int
        Null realisations for the calibration.
    executor : optional
        As for `roc_curve`, for the nulls of such a recipe.
    budget, seed
        Without effect: nothing is tuned, and nothing is random.
    """
    nights = nights_of(cube, angle_list, psf, fwhm, pixel_scale=pixel_scale, star_flux=star_flux)
    options, threads = SearchOptions(recipe, budget, seed, n_nulls), worker_count(nproc)
    parts, recipes = [], []
    with progress("search", len(nights), verbose, "sequence") as bar:
        for sequence in map(sequence_of, nights):
            rings = searched_rings(sequence, min_r, max_r)
            search = calibrated_search(sequence, rings, options, executor, nproc, verbose)
            recipes.append(write_recipe(search.zones, sequence.fwhm))
            parts.append(search.findings(threads).undimmed())
            bar.update()
    found = combined(parts, star_fluxes(nights))

    sequence, rings = found.sequence, found.rings
    settings: dict[str, Any] = {"fwhm": sequence.fwhm, "min_r": rings[0], "max_r": rings[-1]}
    settings |= nights[0]._scales | {
        "recipe": recipes[0],
        "n_nulls": options.n_nulls,
        "seed": options.seed,
    }
    chained = chain_rings([found.log_ratios[ring] for ring in rings], ChainOptions(), threads)
    outlet = Outlet(sequence, rings, (found.noise > 0) if len(parts) > 1 else None)
    score = outlet.smooth(found.score)
    return AutoResult(
        found.tail.calibrated(score),
        outlet.searched,
        {"auto": outlet.smooth(found.flux)},
        {"auto": outlet.smooth(found.snr)},
        settings,
        outlet.probability(paint(sequence.shape, rings, chained)),
        score,
        star_xy=outlet.star_xy,
        noise=outlet.smooth(found.noise),
        _tail=found.tail,
    )


def calibrated_search(
    sequence: ADISequence,
    rings: range,
    options: SearchOptions,
    executor: Executor | None = None,
    nproc: int | None = None,
    verbose: bool = False,
) -> WhitenedSearch | MixedSearch:
    runner, recipe = Runner(executor, nproc, sequence.cube.nbytes), options.recipe
    zones = (
        [default_zone(sequence, rings)] if recipe is None else read_recipe(recipe, sequence, rings)
    )
    if is_whitened(zones):
        return WhitenedSearch.of(sequence, zones[0], options.n_nulls)
    return MixedSearch.of(sequence, zones, options.n_nulls, runner, verbose)
