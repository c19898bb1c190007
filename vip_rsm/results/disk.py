"""The extended light that `auto_rsm` has fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
from astropy.table import QTable

from ..core import checks
from ..core.geometry import recentred_image
from ..core.parallel import single_blas_thread
from ..data.sequence import Sequence
from ..disk.errors import image_error
from ..disk.fit import DiskFit
from ..disk.geometry import RING, Geometry, Modelling

if TYPE_CHECKING:
    from ..output.figure import Figure

# The image follows the noise too, so a true model's χ² is above its own: by up to this, and this
# for each pixel with light.
MISFIT, PER_PIXEL = 100.0, 0.7
POOR = 1.5  # times that, from which a model gets a warning
ROTATION_ALONE = (
    "With rotation alone, light that is the same all round the star cannot be seen: a face-on ring "
    "is missing from this image, and a wide or nearly face-on disk is too faint. The errors do not "
    "cover that. Reference frames would show it."
)
WITH_REFERENCES = (
    "The references show even a face-on ring. Light that is spread like the star's own halo, or "
    "evenly over the frames, is taken for the star's or the sky's, and the errors do not cover it."
)
AS_BELTS = (
    " Round belts in one plane explain these frames as well as a free image does, so the image is "
    "of such belts, with any plain knots. Whatever else departs from them is in the residuals."
)


@dataclass(frozen=True, eq=False)
class Disk:
    """Extended light, as ``auto_rsm(..., disk=True).disk`` holds it.

    The images have the frames' pixels, with north up, and are 0 where there are no data.

    Attributes
    ----------
    image : ndarray
        In the cube's unit per pixel: blurred by the PSF, corrected for the throughput, and without
        the point sources. Of a 4-D cube it is the sum of the channels. It is 0 if none was found.
    error : ndarray
        The 1σ of each pixel of `image`. Neighbours share much of it.
    deconvolved : ndarray
        The light before the blur. It is as smooth as the data allow, so it is no sharp picture.
    residuals : ndarray
        What the disk and the points leave, as the S/N of a point.
    unseen : str
        What this sequence cannot show, and whether the image is that of a few belts.
    star_xy : (float, float)
        The star's position in the images.
    pixel_scale : float or None
        In arcseconds.

    Examples
    --------
    >>> from vip_rsm import auto_rsm, datasets
    >>> ring = datasets.ring(51, radius=16, width=4, flux=1e5, inclination=65)
    >>> data = datasets.simulate(size=51, n_frames=16, disk=ring)
    >>> disk = auto_rsm(data.observation, disk=True, verbose=False).disk
    >>> round(float(disk.fit_ring()["radius"][0]))
    16
    """

    image: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)
    deconvolved: np.ndarray = field(repr=False)
    residuals: np.ndarray = field(repr=False)
    unseen: str
    star_xy: tuple[float, float]
    pixel_scale: float | None
    _fit: DiskFit = field(repr=False)

    @classmethod
    def _of(cls, fit: DiskFit, sequence: Sequence, pixel_scale: float | None) -> Self:
        likelihood, waves = fit.likelihood, fit.likelihood.waves
        first = max(int(waves.zones[0].radii[0] * waves.zoom), int(np.ceil(sequence.inner)))
        seen = sequence.searched(range(first, int(waves.outer - 2 * waves.zoom)))

        def shown(image: np.ndarray) -> np.ndarray:
            image = recentred_image(waves.enlarged(image).astype(float), sequence.shape)
            return sequence.grid.to_caller(image * seen, seen)

        with single_blas_thread():
            error = image_error(fit) / fit.passed
            left = likelihood.dirty - likelihood.normal(fit.light[None])[0]
        light = fit.light / fit.passed
        return cls(
            image=fit.unit * shown(waves.blurred(light)).clip(0),
            error=fit.unit * shown(error).clip(0),
            deconvolved=fit.unit * shown(light).clip(0),
            residuals=shown(left * likelihood.noise),
            unseen=(WITH_REFERENCES if sequence.n_references else ROTATION_ALONE)
            + ("" if fit.scatter is None else AS_BELTS),
            star_xy=sequence.grid.star_xy,
            pixel_scale=pixel_scale,
            _fit=fit,
        )

    def fit_ring(self) -> QTable:
        """Fit a thin ring to the frames, with the likelihood that gave the image.

        Returns
        -------
        QTable
            One row, with the parameters of `datasets.ring`: ``radius``, ``width``, ``inclination``,
            ``position_angle``, ``x_offset``, ``y_offset``, ``asymmetry`` and ``flux``, each with
            its 1σ ``_err``. Lengths are in pixels, and angles in degrees. If a ring fits much
            worse than the image, the errors are widened, with a warning.
        """
        if not self._fit.light.any():
            raise ValueError("no extended light was found, so there is no ring to fit")
        with single_blas_thread():
            return self._table(RING, self._modelling.ring())

    def fit(self, model: Callable[..., object], start: Mapping[str, float]) -> QTable:
        """Fit any model to the frames, with the likelihood that gave the image.

        Parameters
        ----------
        model : callable
            Takes the parameters as keywords, and returns an unblurred image or one of VIP's
            ``ScatteredLightDisk``. The image has the frames' pixel scale and north up, and the star
            at its central pixel. Its size is free, and its brightness is fitted.
        start : dict
            A first guess of each parameter. The fit finds the nearest optimum.

        Returns
        -------
        QTable
            One row, with each parameter and ``flux``, the sum of the model, as from `fit_ring`.
        """
        if not callable(model):
            raise TypeError(f"model={model!r} must be a function that returns an image")
        if not (isinstance(start, Mapping) and start) or "flux" in start:
            raise ValueError(
                f"start={start!r} must give a number for each parameter of model, by name; flux "
                "is fitted anyway"
            )
        first = np.array([checks.number(f"start[{k!r}]", value) for k, value in start.items()])
        if not (drawn := partial(_drawn, model, list(start)))(first).sum() > 0:
            raise ValueError(f"model gives no light at start={dict(start)}")
        with single_blas_thread():
            return self._table(tuple(start), self._modelling.fitted(drawn, first))

    def plot(self) -> "Figure":
        """Draw the image, its error and the residuals, with a scale bar and a compass.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.disk_plot import plot_disk

        return plot_disk(self.image, self.error, self.residuals, self.star_xy, self.pixel_scale)

    @property
    def _modelling(self) -> Modelling:
        return Modelling(self._fit.likelihood, self._fit.passed, self._fit.unit)

    def _table(self, names: tuple[str, ...], found: Geometry) -> QTable:
        likelihood, errors = self._fit.likelihood, np.sqrt(np.diag(found.covariance))
        by_image = likelihood.chi_square(self._fit.light)
        allowed = MISFIT + PER_PIXEL * np.count_nonzero(self._fit.light)
        errors *= np.sqrt(max(excess := (found.chi_square - by_image) / allowed, 1))
        if excess > POOR:
            checks.warn(
                f"the model does not describe the disk: its χ² is {excess * allowed:.0f} over the "
                f"image's. The errors were widened {excess**0.5:.1f} times, and may be too small"
            )
        table = QTable(meta={"chi_square": float(found.chi_square - by_image)})
        for name, value, error in zip((*names, "flux"), found.values, errors, strict=True):
            table[name], table[f"{name}_err"] = [value], [error]
        return table


def _drawn(model: Callable[..., object], names: list[str], values: np.ndarray) -> np.ndarray:
    given = dict(zip(names, values.tolist(), strict=True))
    made = model(**given)
    made = getattr(made, "compute_scattered_light", lambda: made)()
    image = checks.floats("the image that model returns", made)
    if image.ndim != 2 or not np.isfinite(image).all():
        raise ValueError(f"model must return a finite 2-D image, and does not at {given}")
    return image
