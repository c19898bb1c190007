"""The position and flux of a companion, by any registered method."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..characterization.base import SEARCH_RADIUS, Characterizer
from ..characterization.registry import as_characterizer
from ..core import checks
from ..core.docstrings import documented
from ..core.geometry import distance_image, to_polar
from ..data.cleaning.preparation import sequence_of
from ..data.night.several import Nights, nights_of, star_fluxes
from ..data.rings import rings_around
from ..data.sequence import Sequence
from ..inference.known import in_unit, known_sky, same_channels, without
from ..inference.sources import FLAGS
from ..results.companion import Companion

SURROUNDINGS = 8.0  # FWHM beyond a source that its fit and its plot read
WARNED = ("extended", "on a disk", "seen in one frame", "not converged")


@documented
def characterize(
    cube: Nights,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    xy: tuple[float, float],
    method: str | Characterizer = "forward-model",
    known: ArrayLike | None = None,
    scale_list: ArrayLike | None = None,
    cube_ref: ArrayLike | None = None,
) -> Companion:
    """Measure the position and flux of the companion near a pixel; of a 4-D cube, its spectrum.

    The default method finds the companion's neighbours by itself, and fits them with it.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm}
    xy : (float, float)
        A pixel within three quarters of a FWHM of the companion.
    method : str or Characterizer
        Options follow a colon, as in ``"negfc-mcmc:steps=500,seed=1"``. The methods are:

        - "forward-model": maximum likelihood, with errors. Only this one takes a list of
          sequences as `cube`. Its option ``technique`` may name a band technique's forward model.
        - "rsm": a Gaussian fitted to the RSM map, without errors (``technique``, ``estimator``).
        - "negfc": VIP's simplex, without errors (``ncomp``).
        - "negfc-mcmc": VIP's sampler, with errors (``ncomp``, ``nwalkers=16``, ``steps=300``,
          ``seed=0``, ``nproc``). It takes minutes.
    known : list of (r, theta, flux), optional
        Other companions, which are subtracted first, as they are given. In a 4-D cube a flux may
        be one per channel, as in another result's `source`.
    {scale_list, cube_ref}

    Returns
    -------
    Companion
        Its ``flags`` name what is doubtful; those that change the errors also give a warning.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> planet = vip_rsm.characterize(data.observation, xy=(20, 32))
    >>> bool(abs(planet.flux - 9000) < 3 * planet.flux_err)
    True
    """
    chosen = as_characterizer(method)
    nights = nights_of(cube, angle_list, psf, fwhm, scale_list=scale_list, cube_ref=cube_ref)
    reach, binning = nights[0]._radius_of(xy), chosen._models_exposures
    sequences = [sequence_of(e, max_r=reach, margin=SURROUNDINGS, binning=binning) for e in nights]
    x, y = checks.position("xy", xy) - sequences[0].grid.offset
    _require_data(sequences, xy, x, y)
    stars = star_fluxes(nights)
    sequences = [in_unit(s, stars[0] / star) for s, star in zip(sequences, stars, strict=True)]
    sequences = [without(each, known_sky(each, known)) for each in sequences]
    found = Companion._measured(chosen, sequences, x, y)
    for flag in WARNED:
        if flag in found.flags:
            checks.warn(f"the source at xy is flagged {flag!r}: {FLAGS[flag]}")
    return replace(found, _scales=nights[0]._scales, _epoch=nights[0].epoch, _band=nights[0].band)


def _require_data(sequences: list[Sequence], xy: object, x: float, y: float) -> None:
    first = sequences[0]
    r = to_polar(x, y, first.shape)[0]
    low, high = max(2, np.ceil(first.inner)), int(first.outer) - 2
    why = f"; nearer in, cube is {first.coverage.cause}" if r < first.inner else ""
    if not low <= r <= high:
        raise ValueError(
            f"xy={xy!r} must be an (x, y) from {low:g} to {high} pixels from the star{why}"
        )
    searched = first.searched(rings_around(first, x, y, SEARCH_RADIUS))
    if not searched[distance_image(first.shape, x, y) <= 1.5].any():
        raise ValueError(
            f"xy={xy!r} is seen by too few frames: cube is {first.coverage.cause} there"
        )
    for index, sequence in enumerate(sequences):
        sequence.transmission.require(r, r)
        if index and not max(2, sequence.inner) <= r < sequence.outer - 2:
            raise ValueError(f"xy is at r = {r:.1f}, where sequence {index} of cube has no data")
        if not same_channels(sequence, first):
            raise ValueError(
                f"sequence {index} of cube has other channels than the first, so they cannot "
                "share one spectrum; measure them one by one"
            )
