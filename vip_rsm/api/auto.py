"""A map that needs no settings, and calibrates itself."""

from contextlib import ExitStack
from dataclasses import asdict
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.docstrings import documented
from ..core.parallel import progress, sharing, worker_count
from ..core.tables import Scale
from ..data.cleaning.preparation import sequence_of
from ..data.ignoring import ignoring, read_ignore
from ..data.night.several import Nights, nights_of, star_fluxes
from ..data.night.spectra import Spectrum, as_settings, templates_of
from ..data.rings import searched_rings
from ..data.searched_area import SearchedArea
from ..inference.field import SearchOptions
from ..inference.maps import Maps
from ..noise.by_frame import FrameShares
from ..paper.regime.whitened import whitened_map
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
    ignore: ArrayLike | None = None,
    fit_psf: bool = SearchOptions.fit_psf,
    n_nulls: int = SearchOptions.n_nulls,
    spectrum: Spectrum | None = None,
    scale_list: ArrayLike | None = None,
    cube_ref: ArrayLike | None = None,
    pixel_scale: Scale | None = None,
    star_flux: float | None = None,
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
    ignore : list of (x, y, radius), or boolean map
        Places of the map, in pixels, whose light is neither fitted nor taken for noise. A bright
        source needs its rings covered too.
    fit_psf : bool
        If False, `psf` is taken as exact. By default its width and wings follow the speckles and
        the bright sources, where those belie it.
    n_nulls : int
        How many maps of noise alone, made with the rotation reversed, calibrate the search.
    {spectrum, scale_list, cube_ref, pixel_scale, star_flux, nproc}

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
    options = SearchOptions(n_nulls, fit_psf)
    threads = worker_count(nproc)
    disk = checks.flag("disk", disk)
    parts, used = list[Searched](), []
    with checks.recorded() as warnings, ExitStack() as stack:
        nights = nights_of(cube, angle_list, psf, fwhm, star_flux=star_flux, **known)
        if disk and len(nights) > 1:
            raise ValueError(f"disk=True takes one sequence, and cube holds {len(nights)}")
        ignored = read_ignore(ignore, nights[0].cube.shape[-2:])
        bar = stack.enter_context(progress("search", len(nights), verbose, "sequence"))
        stack.enter_context(sharing(threads if nights[0].cube.size > WORTH_THREADS else 1))
        for night in nights:
            sequence = sequence_of(night, max_r=max_r, binning=True)
            sequence = ignoring(sequence, ignored, parts[0].sequence.grid if parts else None)
            templates = templates_of(spectrum, night, sequence)
            rings = searched_rings(sequence, min_r, max_r)
            spectra = np.array([each.counts for each in templates])
            parts.append(Searched.whitened(sequence, rings, spectra, options, disk))
            limits = {"min_r": rings[0], "max_r": rings[-1]}
            used.append(as_settings(templates, sequence) | limits | night._scales)
            bar.update()
        found = Search.of(parts, star_fluxes(nights))
    settings = next((each for each in used if "spectrum" in each), {}) | used[0] | asdict(options)
    settings |= {"disk": True} if disk else {}
    settings |= {} if ignored is None else {"ignore": ignored}
    first, scale = parts[0], nights[0].pixel_scale
    light = None if first.disk is None else Disk._of(first.disk, first.sequence, scale)
    shares = [Maps(each.fit).shares() for each in parts]
    return AutoResult(
        found.false_alarms.calibrated(found.score),
        found.area.searched,
        {"auto": found.flux},
        {"auto": found.score},
        settings,
        partial(_probability, found.working_score, shares, first.rings, found.area),  # type: ignore[arg-type]
        found.score,
        star_xy=found.area.star_xy,
        noise=found.noise,
        disk=light,
        _false_alarms=found.false_alarms,
        _sources=found.sources,
        _best=found.best if "spectrum" in settings else None,
        _provenance=Provenance.of(nights, warnings, found.negated, found.rejected),
    )


def _probability(
    score: np.ndarray, shares: list[FrameShares], rings: range, area: SearchedArea
) -> np.ndarray:
    return area.probability(whitened_map(score, shares, rings))
