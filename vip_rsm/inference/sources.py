"""The sources of a fit as plain values: places, fluxes, their covariance, and what is doubtful."""

from typing import NamedTuple

import numpy as np

from ..core import checks
from ..core.parallel import single_blas_thread
from ..data.sequence import Colours
from ..model.extents import core_flux
from ..model.sky import Sky
from .equations import regular_inverse
from .errors import covariance
from .fit import Fit
from .maps import Maps
from .reshaping import Reshaping
from .surroundings import Surroundings

FLAGS = {
    "blended": "another source is so near that their errors are shared, or it may be two",
    "extended": "it is wider than psf, so its errors were widened: it may be resolved, psf may be "
    "wrong, or the frames may be smeared and need exposure_rotation",
    "on a disk": "it lies on a ridge of extended light, such as a disk; the disk's share was "
    "taken off its flux, and its errors were widened",
    "near an edge": "part of its core falls outside the data for much of the sequence",
    "seen in one frame": "most of its light comes from one frame",
    "not converged": "its fit did not converge, so it has no errors: is a source there?",
}
BLENDED = 1.5  # FWHM, within which two sources' cores overlap
BY_WIDTH = 1.2  # the error that a free width adds to a flux, over that with a known one
BY_PROFILE = 0.1  # of a resolved source's flux, as it is taken for a Gaussian
WHOLE = 0.8  # share of the frames and of its core in which a source must be seen


class Sources(NamedTuple):
    """Fitted sources.

    Attributes
    ----------
    r, theta : ndarray
    flux : ndarray
        (source, live channel), before the coronagraph.
    covariance : ndarray
        (source, parameter, source, parameter), of r, theta and each channel's flux.
    light_curves : ndarray
        (source, frame), in the first sequence and by rising angle.
    flags : list of str
        Keys of `FLAGS`, with commas between them.
    colours : Colours
    """

    r: np.ndarray
    theta: np.ndarray
    flux: np.ndarray
    covariance: np.ndarray
    light_curves: np.ndarray
    flags: list[str]
    colours: Colours

    @classmethod
    def of(cls, fit: Fit, wanted: np.ndarray | None = None) -> "Sources":
        """Return the `wanted` sources of a fit, by default all."""
        wanted = np.arange(len(fit.sky)) if wanted is None else wanted
        field, sky = fit.residuals[0].field, fit.sky[wanted]
        for stretch, _ in fit.corrections:
            checks.warn(
                f"psf does not match the brightest source, which is {stretch:.2f} times as wide; "
                "its width and wings were corrected from that source. If the source is resolved, "
                "the other fluxes are wrong"
            )
        flux, curves = sky.flux.copy(), sky.light_curves[:, : len(field.sequence)]
        found, flags = np.empty((0, 2 + flux.shape[1]) * 2), []
        if len(wanted):
            with single_blas_thread():
                found, around = covariance(fit, wanted), Surroundings(Maps(fit))
            for rank, (index, place) in enumerate(zip(wanted, sky.places, strict=True)):
                light = _corrected(
                    flux[rank], found[rank, :, rank], place, around, field.sequence.fwhm
                )
                own = {*light, *_doubts(fit, int(index))}
                flags.append(", ".join(name for name in FLAGS if name in own))
            flux, found = _with_shapes(flux, found, sky, fit)
        return cls(sky.r, sky.theta, flux, found, curves, flags, field.sequence.colours)

    @property
    def sky(self) -> Sky:
        return Sky.points(self.r, self.theta, self.flux, self.light_curves)

    @property
    def errors(self) -> np.ndarray:
        """Those of r, theta and the mean flux, as (3, source)."""
        blocks = np.einsum("spsq->spq", self.covariance)
        return np.sqrt([blocks[:, 0, 0], blocks[:, 1, 1], blocks[:, 2:, 2:].mean(axis=(1, 2))])


def _with_shapes(
    flux: np.ndarray, covariance: np.ndarray, sky: Sky, fit: Fit
) -> tuple[np.ndarray, np.ndarray]:
    """Return fluxes within one FWHM, with the doubt that a fitted width and profile add to them."""
    covariance, fluxes = covariance.copy(), np.pad(flux, [(0, 0), (2, 0)])
    fwhm = fit.residuals[0].field.sequence.fwhm
    if fit.corrections:
        worst = max(fit.corrections, key=lambda each: each.flux_doubt)
        share = np.hypot(BY_WIDTH / fit.step.scores.max(), worst.flux_doubt)
        covariance += np.multiply.outer(fluxes, fluxes) * share**2
        ranks, shift = np.arange(len(sky)), worst.place_doubt * fwhm
        covariance[ranks, 0, ranks, 0] += shift**2
        covariance[ranks, 1, ranks, 1] += np.degrees(shift / sky.r) ** 2
    else:
        first = fit.residuals[0]
        look = Reshaping(first, fit.step.start, first.field.sequence, fit.probes.so_far(0))
        variances = np.einsum("spsq->spq", covariance)[:, 2:, 2:].mean(axis=(1, 2)).clip(1e-300)
        doubt = look.width_doubt(np.max(flux.mean(axis=1) / np.sqrt(variances)))
        covariance += np.multiply.outer(fluxes, fluxes) * doubt**2
    for rank in np.flatnonzero(sky.extents.any(axis=(1, 2))):
        covariance[rank, :, rank] *= 1 + BY_WIDTH**2
        covariance[rank, :, rank] += np.outer(fluxes[rank], fluxes[rank]) * BY_PROFILE**2
    scales = np.ones(fluxes.shape)
    scales[:, 2:] = core_flux(sky.extents, fwhm)[:, None]
    return flux * scales[:, 2:], covariance * np.multiply.outer(scales, scales)


def _corrected(
    flux: np.ndarray, covariance: np.ndarray, place: complex, around: Surroundings, fwhm: float
) -> tuple[str, ...]:
    """Correct one source's flux and covariance in place, and return the flags that say for what."""
    if not (mean := flux.mean()) > 0:
        return ()
    colour, score = flux / mean, np.sqrt(flux @ regular_inverse(covariance[2:, 2:]) @ flux)
    light = around.light(place, mean, mean / score)
    # A free position climbs the nearest noise peak, which adds σ²/flux on average.
    flux -= colour * (light.under + mean * min(score**-2, 0.5))
    shift = fwhm / 2 * light.doubt / mean
    covariance[:2, :2] += np.diag([shift, np.degrees(shift / abs(place))]) ** 2
    covariance[2:, 2:] += np.outer(colour, colour) * light.doubt**2
    return light.flags


def _doubts(fit: Fit, index: int) -> list[str]:
    sequence, sky = fit.residuals[0].field.sequence, fit.sky
    place = sky.places[index]
    core = np.r_[0, sequence.fwhm / 2 * np.exp(2j * np.pi * np.arange(8) / 8)]
    track = np.rint(place * np.exp(-1j * np.radians(sequence.angles))[:, None] + core)
    pixels = sequence.pixels(0, np.inf)
    ranks = pixels.ranks(track.real.astype(int), track.imag.astype(int))
    on_data = ranks >= 0
    if (seen := sequence.seen(pixels)) is not None:
        on_data &= np.take_along_axis(seen, ranks, axis=1)
    minor, major = np.linalg.eigvalsh(sky.extents[index])
    crowded = np.sum(np.abs(sky.places - place) < BLENDED * sequence.fwhm) > 1
    doubts = {
        "blended": crowded or minor < major / 4,  # wide in one direction only, it may be two
        "extended": major > 0,
        "near an edge": on_data.mean() < WHOLE,
        "seen in one frame": sky.fleeting[index],
        "not converged": not fit.converged[index],
    }
    return [name for name, doubtful in doubts.items() if doubtful]
