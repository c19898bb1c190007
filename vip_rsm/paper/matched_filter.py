"""The forward-model matched filter (Ruffio et al. 2017)."""

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.docstrings import documented
from ..core.geometry import paint
from ..data.cleaning.preparation import sequence_of
from ..data.night.observation import Frames, Observation
from ..data.night.spectra import Spectrum, templates_of
from ..data.searched_area import SearchedArea
from ..noise.templates import picked
from .lost_sources import learned_sources
from .settings import Settings
from .techniques.base import Technique
from .techniques.registry import TechniqueLike, as_technique
from .workspace import Workspace


@documented
def fmmf(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    verbose: bool = True,
    *,
    technique: TechniqueLike = "klip-fm",
    min_r: int | None = None,
    max_r: int | None = None,
    crop: int | None = None,
    spectrum: Spectrum | None = None,
    scale_list: ArrayLike | None = None,
    cube_ref: ArrayLike | None = None,
    nproc: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the maps of the forward-model matched filter, as VIP's ``fmmf(var="FR")`` does.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm, verbose, technique, min_r, max_r, crop, spectrum, scale_list}
    {cube_ref, nproc}

    Returns
    -------
    flux : ndarray
        Counts within one FWHM. Too low for a technique without a forward model.
    snr : ndarray
        It takes the noise as independent between pixels and frames, so it overstates the
        significance.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> flux, snr = vip_rsm.fmmf(data.observation, verbose=False)
    >>> bool(snr[32, 20] > 5)
    True
    """
    night = Observation(cube, angle_list, psf, fwhm, scale_list=scale_list, cube_ref=cube_ref)
    sequence = sequence_of(night, max_r=max_r)
    settings = Settings.resolve(sequence, as_technique(technique), min_r, max_r, crop=crop)
    templates, area = (
        templates_of(spectrum, night, sequence),
        SearchedArea(sequence, settings.rings),
    )
    spaces = Workspace.for_templates(sequence, templates, settings, nproc, verbose)
    maps = (published_maps(each, settings.techniques[0], settings, area) for each in spaces)
    fluxes, snrs = map(list, zip(*maps, strict=True))
    best = np.argmax(snrs, axis=0)
    return picked(fluxes, best), picked(snrs, best)


def matched_maps(
    workspace: Workspace, technique: Technique, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    _, flux, snr = zip(*workspace.evidence(technique, settings.rings, settings.patch), strict=True)
    shape = workspace.sequence.shape
    return paint(shape, settings.rings, flux), paint(shape, settings.rings, snr)


def published_maps(
    workspace: Workspace, technique: Technique, settings: Settings, area: SearchedArea
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flux and S/N maps as the caller gets them."""
    flux, snr = matched_maps(workspace, technique, settings)
    if technique._learns_sources:
        for x, y in learned_sources(workspace, settings.rings, flux)[:1]:
            x, y = np.add((x, y), workspace.sequence.grid.offset)
            checks.warn(
                f"technique {technique.name!r} took the bright source at ({x:.0f}, {y:.0f}) for "
                "noise, since it flickers or differs from psf, so its flux is far too low; use "
                "characterize, auto_rsm or 'klip-fm'"
            )
    return area.flux(flux), area.smooth(snr)


def technique_maps(
    workspace: Workspace, settings: Settings, area: SearchedArea
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the flux and S/N maps by technique name; a name used again gets "#2", "#3"."""
    flux, snr, seen = {}, {}, Counter[str]()
    for technique in settings.techniques:
        seen[technique.name] += 1
        label = technique.name + (f"#{seen[technique.name]}" if seen[technique.name] > 1 else "")
        flux[label], snr[label] = published_maps(workspace, technique, settings, area)
    return flux, snr
