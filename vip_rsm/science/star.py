"""What is known of the host star."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy import units

from ..core import checks
from ..core.docstrings import documented
from ..core.quantities import positive_quantity

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

UNITS = {"parallax": units.mas, "age": units.Myr, "mass": units.M_sun}
MASS_DOUBT = 0.1  # of a star's mass that comes without an error


@documented
@dataclass(frozen=True, kw_only=True, eq=False)
class Star:
    """The host star. Give what you know: a function that needs more says what is missing.

    Parameters
    ----------
    parallax, age, mass : Quantity or str, optional
        With their units, as in ``20 * u.Myr`` or ``"20 Myr"``.
    age_err : Quantity or str, optional
        One error, or two: how much younger and how much older the star may be.
    mass_err : Quantity or str, optional
        The 1σ error of `mass`; by default a tenth of it.
    magnitude : float or dict, optional
        The apparent magnitude in `band`, in the system of the evolutionary model (Vega for the
        published ones). For epochs in several bands, a dict from each band to its magnitude.
    band : str, optional
        A band of the model, such as "L'", "D_H2" or "F444W". By default that of the observation.
    coordinates : SkyCoord, optional
        With the proper motion, ``pm_ra_cosdec`` and ``pm_dec``.

    Examples
    --------
    >>> import astropy.units as u
    >>> from vip_rsm import Star
    >>> Star(parallax=50.93 * u.mas, age="0.02 Gyr", magnitude=3.45, band="L'").age
    <Quantity 20. Myr>
    """

    parallax: units.Quantity | None = None
    age: units.Quantity | None = None
    age_err: units.Quantity | None = None
    magnitude: float | Mapping[str, float] | None = None
    band: str | None = None
    mass: units.Quantity | None = None
    mass_err: units.Quantity | None = None
    coordinates: "SkyCoord | None" = None

    def __post_init__(self) -> None:
        for name in (*UNITS, "age_err", "mass_err"):
            if (given := getattr(self, name)) is not None:
                base = name.removesuffix("_err")
                value = positive_quantity(name, given, UNITS[base], or_zero=name != base)
                if value.size != 1 and (name, value.shape) != ("age_err", (2,)):
                    raise ValueError(f"{name}={given} must be one value")
                object.__setattr__(self, name, value.squeeze())
        if self.age is not None and self._ages[0] <= 0:
            raise ValueError(
                f"age_err={self.age_err} reaches below an age of 0; give two errors, the first "
                f"under age={self.age}"
            )
        if isinstance(self.magnitude, Mapping):
            listed = {str(band): _magnitude(value) for band, value in self.magnitude.items()}
            object.__setattr__(self, "magnitude", listed)
        elif self.magnitude is not None:
            object.__setattr__(self, "magnitude", _magnitude(self.magnitude))
        if not isinstance(self.band, str | None):
            raise ValueError(f"band={self.band!r} must be the name of a filter")
        if self.coordinates is not None and not getattr(self.coordinates, "isscalar", False):
            raise ValueError(f"coordinates={self.coordinates!r} must be one SkyCoord")

    def _value(self, name: str) -> float:
        """Return the parallax in mas, the age in Myr or the mass in solar masses."""
        if (quantity := getattr(self, name)) is None:
            raise ValueError(f"the star has no {name}; give {name}= (--{name}), with its unit")
        return float(quantity.value)

    @property
    def _ages(self) -> np.ndarray:
        """The youngest, the best and the oldest age, in Myr."""
        younger, older = np.broadcast_to(0 if self.age_err is None else self.age_err.value, 2)
        return self._value("age") + np.array([-younger, 0, older])

    @property
    def _mass_doubt(self) -> float:
        return MASS_DOUBT if self.mass_err is None else self.mass_err.value / self._value("mass")


def require_star(star: object) -> Star:
    if not isinstance(star, Star):
        raise TypeError(f"star is a {type(star).__name__}; it must be a vip_rsm.Star")
    return star


def _magnitude(value: object) -> float:
    bare = value.value if isinstance(value, units.Quantity) and value.unit == units.mag else value
    return checks.number("magnitude", bare, -30, 40)
