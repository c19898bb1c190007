"""The regime-switching detection map."""

from dataclasses import asdict

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.docstrings import documented
from ..core.tables import Scale
from ..data.cleaning.preparation import sequence_of
from ..data.night.observation import Frames, Observation
from ..data.night.spectra import Spectrum, as_settings, templates_of
from ..data.searched_area import SearchedArea
from ..noise.templates import picked
from ..paper.likelihoods import rsm_map
from ..paper.matched_filter import technique_maps
from ..paper.settings import ChainOptions, PatchOptions, Settings
from ..paper.techniques.registry import Techniques
from ..paper.workspace import Workspace
from ..results.provenance import Provenance
from ..results.rsm_result import RSMResult
from ..results.search import Search, Searched
from .params import RSM_Params, with_algo_params


@documented
@with_algo_params
def rsm(
    cube: Frames | None = None,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    verbose: bool = True,
    *,
    techniques: Techniques | None = None,
    min_r: int | None = None,
    max_r: int | None = None,
    crop: int | None = None,
    noise: str = PatchOptions.noise,
    noise_scope: str = PatchOptions.noise_scope,
    flux: str = PatchOptions.flux,
    estimator: str = ChainOptions.estimator,
    n_switches: float = ChainOptions.n_switches,
    collapse: str = ChainOptions.collapse,
    spectrum: Spectrum | None = None,
    scale_list: ArrayLike | None = None,
    cube_ref: ArrayLike | None = None,
    pixel_scale: Scale | None = None,
    star_flux: float | None = None,
    nproc: int | None = None,
    algo_params: RSM_Params | None = None,
    full_output: bool = False,
) -> np.ndarray | RSMResult:
    """Compute the regime-switching model (RSM) map of Dahlqvist et al. (2021).

    Each pixel holds the probability that a planet, and not noise alone, explains the residuals
    there. This is the paper's map. For the deepest search and for limits, use `auto_rsm`.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm, verbose, techniques, min_r, max_r, crop, noise, noise_scope, flux}
    {estimator, n_switches, collapse, spectrum, scale_list, cube_ref, pixel_scale, star_flux, nproc}
    algo_params : RSM_Params, optional
        Supplies every argument that is left at its default.
    full_output : bool
        Return an `RSMResult`, with false-alarm probabilities, and not only its map.

    Returns
    -------
    ndarray or RSMResult
        The probability of the planet regime, 0 at pixels that were not searched.

    Examples
    --------
    >>> from vip_rsm import datasets, rsm
    >>> data = datasets.simulate(size=51, n_frames=24, companions=[(15, 90, 3000)])
    >>> result = rsm(*data.inputs, techniques="klip-fm", full_output=True, verbose=False)
    >>> best = result.candidates()[0]
    >>> int(best["x"]), int(best["y"])
    (25, 40)
    """
    known = {"scale_list": scale_list, "cube_ref": cube_ref, "pixel_scale": pixel_scale}
    with checks.recorded() as warnings:
        night = Observation(cube, angle_list, psf, fwhm, star_flux=star_flux, **known)
        sequence = sequence_of(night, max_r=max_r)
        templates = templates_of(spectrum, night, sequence)
    patch = PatchOptions(crop, noise, flux, noise_scope, n_switches)
    chain = ChainOptions(estimator, n_switches, collapse)
    settings = Settings.resolve(sequence, techniques, min_r, max_r, **asdict(patch) | asdict(chain))
    spaces = Workspace.for_templates(sequence, templates, settings, nproc, verbose)
    area = SearchedArea(sequence, settings.rings)
    probability = np.max([area.probability(rsm_map(each, settings)) for each in spaces], axis=0)
    if not full_output:
        return probability
    spectra = np.array([each.counts for each in templates])
    search = Search.of([Searched.whitened(sequence, settings.rings, spectra)], [1.0])
    best = search.best
    fluxes, snrs = (
        {label: picked([each[label] for each in maps], best) for label in maps[0]}
        for maps in zip(*(technique_maps(each, settings, area) for each in spaces), strict=True)
    )
    used = as_settings(templates, sequence) | settings.as_keywords() | night._scales
    return RSMResult(
        probability,
        area.searched,
        fluxes,
        snrs,
        used,
        star_xy=area.star_xy,
        _calibrated=search.false_alarms.calibrated(search.score),
        _score=search.score,
        _noise=search.noise,
        _false_alarms=search.false_alarms,
        _sources=search.sources,
        _provenance=Provenance.of([night], warnings, search.negated, search.rejected),
        _joint=not sequence.adi_alone,
        _best=best if "spectrum" in used else None,
    )
