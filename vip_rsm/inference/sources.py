"""The sources of a fit as plain values: places, fluxes, their covariance, and what is doubtful."""

from typing import NamedTuple

import numpy as np

from ..core import checks
from ..core.parallel import single_blas_thread
from ..data.sequence import Colours, Sequence
from ..model.extents import core_flux
from ..model.psf_model import PSFModel
from ..model.sky import Sky
from .equations import regular_inverse
from .errors import covariance
from .fit import Fit
from .maps import Maps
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
NOTABLE = 0.05  # of the PSF's width, under which its correction is no news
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
        With the FWHM that the fit has found.
    extents : ndarray
        As in `Sky`.
    psf : ndarray
        The values of `PSFModel`'s parameters; empty if the PSF was taken as it was given.
    """

    r: np.ndarray
    theta: np.ndarray
    flux: np.ndarray
    covariance: np.ndarray
    light_curves: np.ndarray
    flags: list[str]
    colours: Colours
    extents: np.ndarray
    psf: np.ndarray

    @classmethod
    def of(cls, fit: Fit, wanted: np.ndarray | None = None) -> "Sources":
        """Return the `wanted` sources of a fit, by default all."""
        wanted = np.arange(len(fit.sky)) if wanted is None else wanted
        field, sky = fit.residuals[0].field, fit.sky[wanted]
        _warn_of_psf(fit)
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
        psf = field.psf.values if field.psf and field.fit_psf else np.empty(0)
        colours = field.sequence.colours
        return cls(sky.r, sky.theta, flux, found, curves, flags, colours, sky.extents, psf)

    @property
    def sky(self) -> Sky:
        flux = self.flux / core_flux(self.extents, self.colours.fwhms.mean())[:, None]
        return Sky(self.r, self.theta, flux, self.light_curves, self.extents)

    def with_their_psf(self, sequence: Sequence) -> Sequence:
        """Return the first sequence as the fit has seen it."""
        return PSFModel.of(sequence).applied(sequence, self.psf) if len(self.psf) else sequence

    @property
    def errors(self) -> np.ndarray:
        """Those of r, theta and the mean flux, as (3, source)."""
        blocks = np.einsum("spsq->spq", self.covariance)
        return np.sqrt([blocks[:, 0, 0], blocks[:, 1, 1], blocks[:, 2:, 2:].mean(axis=(1, 2))])


def _with_shapes(
    flux: np.ndarray, covariance: np.ndarray, sky: Sky, fit: Fit
) -> tuple[np.ndarray, np.ndarray]:
    """Return fluxes within one FWHM, with the doubt that the PSF and their profiles add to them."""
    fluxes = np.pad(flux, [(0, 0), (2, 0)])
    covariance = covariance + np.multiply.outer(fluxes, fluxes) * fit.shapes.psf_errors[1] ** 2
    for rank in np.flatnonzero(sky.resolved | fit.residuals[0].unseen(sky.places)):
        covariance[rank, :, rank] *= 1 + BY_WIDTH**2
        covariance[rank, :, rank] += np.outer(fluxes[rank], fluxes[rank]) * BY_PROFILE**2
    scales = np.ones(fluxes.shape)
    scales[:, 2:] = core_flux(sky.extents, fit.residuals[0].field.sequence.fwhm)[:, None]
    return flux * scales[:, 2:], covariance * np.multiply.outer(scales, scales)


def _warn_of_psf(fit: Fit) -> None:
    psf = fit.residuals[0].field.psf
    if psf is None or psf.model.guessed or not psf.values.any():
        return
    width, error = psf.model.width(psf.values), fit.shapes.psf_errors[0]
    if abs(np.log(width)) > NOTABLE:
        checks.warn(
            f"psf does not match the speckles and the point sources, which are {width:.2f} ± "
            f"{error:.2f} times as wide, so it was corrected; fit_psf=False takes it as it is"
        )


def _corrected(
    flux: np.ndarray, covariance: np.ndarray, place: complex, around: Surroundings, fwhm: float
) -> tuple[str, ...]:
    """Correct one source's flux and covariance in place, and return the flags that say for what."""
    if not (mean := flux.mean()) > 0:
        return ()
    colour, score = flux / mean, np.sqrt(flux @ regular_inverse(covariance[2:, 2:]) @ flux)
    light = around.light(place, mean)
    # A free position climbs the nearest noise peak, which adds σ²/flux on average.
    flux -= colour * (light.under + mean / max(score**2, 2))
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
        "near an edge": on_data.mean() < WHOLE or fit.residuals[0].unseen(np.array([place]))[0],
        "seen in one frame": sky.fleeting[index],
        "not converged": not fit.converged[index],
    }
    return [name for name, doubtful in doubts.items() if doubtful]
