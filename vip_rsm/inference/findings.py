"""The maps of a search of one sequence, and of several of one star together."""

from typing import NamedTuple

import numpy as np

from ..core.geometry import recentred_image
from ..noise.false_alarms import FalseAlarms


class Findings(NamedTuple):
    """Maps with the star at their centre, 0 where not searched.

    Attributes
    ----------
    score, flux, noise : ndarray
        `noise` is the flux of a source with a score of 1. Both are before the coronagraph.
    merit : ndarray
        What ranks spectral templates at each pixel.
    false_alarms : FalseAlarms
    """

    score: np.ndarray
    flux: np.ndarray
    noise: np.ndarray
    merit: np.ndarray
    false_alarms: FalseAlarms

    def framed(self, shape: tuple[int, ...]) -> "Findings":
        """Return the maps cut, or padded, to another shape."""
        return Findings._make([*(recentred_image(each, shape) for each in self[:-1]), self[-1]])


def combined(parts: list[Findings], fluxes: list[float], inside: np.ndarray) -> Findings:
    """Weight each sequence by its inverse variance, on the pixels `inside` and in the first's unit.

    `fluxes` holds the star's in each sequence, which relates their units.
    """
    framed = [part.framed(inside.shape) for part in parts]
    if len(parts) == 1:
        return framed[0]
    weight, flux, score = np.zeros((3, *inside.shape))
    for part, star in zip(framed, fluxes, strict=True):
        noise = inside * part.noise * fluxes[0] / star
        precision = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
        weight += precision**2
        flux += precision**2 * part.flux * fluxes[0] / star
        score += precision * part.score
    noise = np.divide(1, np.sqrt(weight), out=np.zeros_like(weight), where=weight > 0)
    # Sequences of one night share speckles, so their sum may be noisier than it should. The
    # median, as sources stand out more here than in any one sequence.
    spreads = [
        np.median(np.abs(each[each != 0])) for each in (score * noise, *(p.score for p in parts))
    ]
    excess = max(1, spreads[0] / np.mean(spreads[1:]))
    score = score * noise / excess
    # The roughest field has the most peaks.
    laws = [part.false_alarms for part in parts]
    shares = [np.count_nonzero(weight) / np.count_nonzero(part.noise) for part in parts]
    false_alarms = max(
        law._replace(area=law.area * share, edge=law.edge * share**0.5)
        for law, share in zip(laws, shares, strict=True)
    )._replace(**{n: max(getattr(law, n) for law in laws) for n in ("saturated", "trials")})
    merit = np.sum([part.merit for part in framed], axis=0)
    return Findings(score, flux * noise**2, noise * excess, merit, false_alarms)
