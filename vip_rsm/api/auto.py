"""A map that needs no settings, and calibrates itself."""

from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.docstrings import documented
from ..core.execution import Runner
from ..core.geometry import paint
from ..core.parallel import progress, sharing, worker_count
from ..core.tables import Scale
from ..data.preparation import sequence_of
from ..data.searched_area import SearchedArea
from ..data.sequence import Sequence
from ..data.several import Nights, nights_of, star_fluxes
from ..data.spectra import Spectrum, as_settings, templates_of
from ..noise.templates import best_of
from ..paper.likelihoods import chain_rings
from ..paper.mixes import MixedSearch
from ..paper.recipe import (
    Recipe,
    SearchOptions,
    Zone,
    is_whitened,
    log_ratios,
    rings_of,
    write_recipe,
)
from ..paper.settings import ChainOptions, searched_rings
from ..results.auto_result import AutoResult
from ..results.disk import Disk
from ..results.provenance import Provenance
from ..results.search import Search, Searched

WORTH_THREADS = 2e6  # values of a cube


@documented
def auto_rsm(
    cube: Nights,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    verbose: bool = True,
    *,
    min_r: int | None = None,
    max_r: int | None = None,
    disk: bool = False,
    budget: float = SearchOptions.budget,
    recipe: Recipe | None = None,
    n_nulls: int = SearchOptions.n_nulls,
    seed: int = SearchOptions.seed,
    spectrum: Spectrum | None = None,
    scale_list: ArrayLike | None = None,
    cube_ref: ArrayLike | None = None,
    pixel_scale: Scale | None = None,
    star_flux: float | None = None,
    executor: Executor | None = None,
    nproc: int | None = None,
) -> AutoResult:
    """Search a sequence for planets, and give positions, false-alarm probabilities and limits.

    This is the deepest search, and needs no settings. It learns how the speckles are correlated in
    time and space, weights the frames accordingly ("whitening"), and fits all significant sources
    together. It is not the paper's RSM map: for that, see `rsm`.

    Parameters
    ----------
    cube : array_like, Observation, vip_hci Dataset, or a list of the last two
        The frames, as (time, y, x) or (wavelength, time, y, x), with the star at pixel
        ``(nx // 2, ny // 2)``. An `Observation` brings its angles, PSF and all else with it. A list
        holds sequences of one star at one pixel scale, taken so close in time that no planet has
        moved. They are searched together, on the pixels and in the flux unit of the first.
    {angle_list, psf, fwhm, verbose, min_r, max_r}
    disk : bool
        Also fit an image of extended light, which the result's ``disk`` then holds. This takes one
        sequence, with rotation or references.
    budget : float
        Has no effect. It is accepted for older programs.
    recipe : list of dict
        Other techniques to run in place of the whitened search, from the ``settings["recipe"]`` of
        an earlier result. The map then ranks by the mean of their matched filters.
    n_nulls : int
        How many maps of noise alone, made with the rotation reversed, calibrate the search.
    seed : int
        Has no effect, as nothing is random. It is accepted for older programs.
    {spectrum, scale_list, cube_ref, pixel_scale, star_flux}
    executor : concurrent.futures.Executor
        Runs the noise maps of a `recipe` elsewhere, such as on a Dask cluster.
    {nproc}

    Returns
    -------
    AutoResult
        With ``candidates()``, ``companions()``, ``limits()``, ``plot()`` and ``report(path)``.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> result = vip_rsm.auto_rsm(data.observation, verbose=False)
    >>> best = result.candidates()[0]
    >>> round(best["r"]), round(best["theta"]), bool(best["false_alarm_probability"] < 0.003)
    (12, 90, True)
    """
    known = {"scale_list": scale_list, "cube_ref": cube_ref, "pixel_scale": pixel_scale}
    options, threads = SearchOptions(recipe, budget, seed, n_nulls), worker_count(nproc)
    parts, used, zones, disk = [], [], [], checks.flag("disk", disk)
    with checks.recorded() as warnings, ExitStack() as stack:
        nights = nights_of(cube, angle_list, psf, fwhm, star_flux=star_flux, **known)
        if disk and len(nights) > 1:
            raise ValueError(f"disk=True takes one sequence, and cube holds {len(nights)}")
        bar = stack.enter_context(progress("search", len(nights), verbose, "sequence"))
        stack.enter_context(sharing(threads if nights[0].cube.size > WORTH_THREADS else 1))
        for night in nights:
            sequence = sequence_of(night, max_r=max_r, binning=True)
            templates = templates_of(spectrum, night, sequence)
            rings = searched_rings(sequence, min_r, max_r)
            zones.append(options.zones(sequence, rings))
            spectra = np.array([each.counts for each in templates])
            runner = Runner(executor, nproc, sequence.nbytes)
            if is_whitened(zones[-1]):
                own = rings_of(zones[-1])
                parts.append(Searched.whitened(sequence, own, spectra, options.n_nulls, disk))
            elif disk:
                raise ValueError("disk=True needs the default search; leave out recipe")
            else:
                parts.append(
                    _mixed(sequence, spectra, zones[-1], options, runner, threads, verbose)
                )
            used.append(
                as_settings(templates, sequence)
                | {"min_r": rings[0], "max_r": rings[-1], **night._scales}
                | {"recipe": write_recipe(zones[-1], sequence.fwhm)}
                | {"n_nulls": options.n_nulls, "seed": options.seed}
            )
            bar.update()
        found = Search.of(parts, star_fluxes(nights))
    settings = next((each for each in used if "spectrum" in each), {}) | used[0]
    first, scale = parts[0], nights[0].pixel_scale
    light = None if first.disk is None else Disk._of(first.disk, first.sequence, scale)
    settings |= {"disk": True} if disk else {}
    stacked = [(each.sequence, each.spectra, own) for each, own in zip(parts, zones, strict=True)]
    return AutoResult(
        found.false_alarms.calibrated(found.score),
        found.area.searched,
        {"auto": found.flux},
        {"auto": found.snr},
        settings,
        partial(_probability, stacked, found.area, threads),  # type: ignore[arg-type]
        found.score,
        star_xy=found.area.star_xy,
        noise=found.noise,
        disk=light,
        _false_alarms=found.false_alarms,
        _sources=found.sources,
        _best=found.best if "spectrum" in settings else None,
        _provenance=Provenance.of(nights, warnings, found.negated, found.rejected),
    )


def _mixed(
    sequence: Sequence,
    spectra: np.ndarray,
    zones: list[Zone],
    options: SearchOptions,
    runner: Runner,
    threads: int,
    verbose: bool,
) -> Searched:
    rings = rings_of(zones)
    sequence.transmission.require(rings[0], rings[-1])
    mixes = [
        MixedSearch.of(each, zones, options.n_nulls, runner, verbose)
        for each in map(sequence.with_spectrum, spectra)
    ]
    findings = [each.findings(threads) for each in mixes]
    trials = best_of([f.false_alarms for f in findings], [f.score for f in findings])
    findings = [each._replace(false_alarms=trials) for each in findings]
    return Searched(sequence, rings, spectra, findings, mixes[0].fit)


def _probability(
    parts: list[tuple[Sequence, np.ndarray, list[Zone]]], area: SearchedArea, threads: int
) -> np.ndarray:
    """Return the paper's map, with the sequences stacked in time, for the best of the spectra."""
    (first, _, zones), maps = parts[0], []
    rings = rings_of(zones)
    for index in range(max(len(spectra) for _, spectra, _ in parts)):
        ratios = [
            log_ratios(sequence.with_spectrum(spectra[index % len(spectra)]), own, threads)
            for sequence, spectra, own in parts
        ]
        stacks = [[each for part in ratios for each in part.get(ring, [])] for ring in rings]
        maps.append(paint(first.shape, rings, chain_rings(stacks, ChainOptions(), threads)))
    return area.probability(np.max(maps, axis=0))
