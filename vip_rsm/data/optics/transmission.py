"""The share of a source's light that passes the coronagraph, against separation or place."""

from collections.abc import Collection, Sized
from dataclasses import dataclass

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy import ndimage

from ...core import checks
from ...core.geometry import distance_image

OPAQUE = 1e-3  # nothing is searched where less than this passes
CLEAR = 0.9  # a table that ends above this has reached the open field
# No coronagraph reaches half of its transmission outside these separations, in FWHM.
HALF_POWER = (0.25, 12.0)


@dataclass(frozen=True, eq=False)
class Transmission:
    """As in VIP, it falls to 0 at the star and is 1 beyond the last of the `radii`, in pixels."""

    radii: np.ndarray
    values: np.ndarray

    def __call__(self, r: np.ndarray | float) -> np.ndarray:
        radii, values = self.radii, self.values
        if radii[0] > 0:
            radii, values = np.r_[0, radii], np.r_[0, values]
        return np.interp(r, radii, values, right=1)

    def floored(self, r: np.ndarray) -> np.ndarray:
        """Return it without zeros, to divide by."""
        return np.maximum(self(r), OPAQUE)

    def at(self, r: float) -> float:
        """Return it at a radius that a caller asks for, unless the table says nothing there."""
        self.require(r, r)
        return float(self(r))

    def require(self, inner: float, outer: float) -> None:
        """Refuse radii about which the table says nothing."""
        if outer > self.radii[-1] and self.values[-1] < CLEAR:
            raise ValueError(
                f"transmission ends at r = {self.radii[-1]:g} pixels, where it is "
                f"{self.values[-1]:g}, and misses the radii out to {outer:g}; extend it to 1"
            )
        if (passed := self(np.linspace(inner, outer)).max()) <= OPAQUE:
            raise ValueError(f"transmission at radius {outer:g} is {passed:g}: no light passes")

    def require_pixels(self, fwhm: float, edge: float) -> None:
        """Refuse radii that cannot be pixels, given the frames' `edge`."""
        first, last = self.radii[0], self.radii[-1]
        half_power = self.radii[np.argmax(self.values >= self.values.max() / 2)]
        dark = self(edge) < self.values.max() / 2 and last > 3 * edge
        too_small = last < fwhm or 0 < half_power < HALF_POWER[0] * fwhm
        if too_small or dark or first > edge:
            raise ValueError(
                f"transmission runs from r = {first:g} to {last:g} and so misses the radii that "
                f"can be searched, {fwhm:.1f} to {edge:g} pixels. Bare radii are pixels: if they "
                "are arcsec or mas, attach the unit and give a pixel_scale"
            )
        fine = np.linspace(0, last, 1000)
        if (reached := fine[np.argmax(self(fine) >= self.values.max() / 2)]) > HALF_POWER[1] * fwhm:
            checks.warn(
                f"transmission reaches half of its top only at r = {reached:.0f} pixels, or "
                f"{reached / fwhm:.0f} FWHM; if its radii are mas, attach the unit"
            )


OPEN = Transmission(np.zeros(1), np.ones(1))


def radial_part(image: np.ndarray, star_xy: tuple[float, float]) -> Transmission:
    """Return the mean of an image of throughput round each circle."""
    radii = np.arange(distance_image(image.shape, *star_xy).max() + 1)
    places = complex(*star_xy) + np.outer(radii, np.exp(1j * np.radians(range(360))))
    values = ndimage.map_coordinates(
        image, [places.imag, places.real], order=1, mode="nearest"
    ).mean(axis=1)
    return Transmission(np.r_[radii, 1e6], np.r_[values, values[-1]])


def read_transmission(
    table: ArrayLike | Table, pixel_scale: float | None, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Return a row of radii in pixels and a row of values, or an image of the frames' `shape`."""
    if shape and not isinstance(table, Table) and _is_image(table):
        return _read_image(table, shape)
    if isinstance(table, Table):
        table = list(table.itercols())
    if isinstance(table, Sized) and len(table) != 2:
        table = checks.floats("transmission", table).T
    if not isinstance(table, Collection) or len(table) != 2:
        raise ValueError(
            f"transmission has shape {np.shape(table)}; it must be a row of radii and a row of "
            "transmissions"
        )
    radii, values = (checks.floats("transmission", row) for row in table)
    if radii.ndim != 1 or radii.shape != values.shape or not radii.size:
        raise ValueError(
            f"transmission has radii of shape {radii.shape} and values of shape {values.shape}; "
            "they must be two rows of one length"
        )
    radius_unit, value_unit = (getattr(row, "unit", None) for row in table)
    if radius_unit not in (None, units.pix, units.one):
        if not radius_unit.is_equivalent(units.arcsec):
            raise ValueError(f"transmission has radii in {radius_unit}; use pixels or an angle")
        if pixel_scale is None:
            raise ValueError(f"transmission has radii in {radius_unit}, which need a pixel_scale")
        radii = radius_unit.to(units.arcsec, radii) / pixel_scale
    values = values / 100 if value_unit == units.percent else values
    if not (np.isfinite(radii).all() and radii[0] >= 0 and (np.diff(radii) > 0).all()):
        raise ValueError("transmission must have finite radii that rise from 0 or beyond")
    for radius, value in zip(radii, values, strict=True):
        checks.number(f"transmission at radius {radius:g}", value, 0, 1.5)
    return np.array([radii, values])


def _is_image(value: object) -> bool:
    rows = value if isinstance(value, list | tuple) else ()
    shape = getattr(value, "shape", (len(rows), np.size(rows[0]) if rows else 0))
    return len(shape) >= 2 and min(shape[-2:]) > 2


def _read_image(value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    image, unit = checks.floats("transmission", value).squeeze(), getattr(value, "unit", units.one)
    if image.shape != shape:
        raise ValueError(
            f"transmission has shape {image.shape}; it must be an image of the frames' shape "
            f"{shape}, or a row of radii and a row of transmissions"
        )
    if not (unit or units.one).is_equivalent(units.one):
        raise ValueError(f"transmission is in {unit}; it must be a share of the light, from 0 to 1")
    image = np.where(np.isnan(image), 0, image) * (unit or units.one).to(units.one)
    # Resampling leaves a little ringing.
    if image.min() < -0.1 or not OPAQUE < image.max() <= 1.5:
        raise ValueError(
            f"transmission runs from {image.min():g} to {image.max():g}; it must be the share of "
            "the light that passes, from 0 to 1. If it is in per cent, attach that unit"
        )
    return image.clip(0)
