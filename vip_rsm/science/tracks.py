"""Where a companion, or a star behind the host, may be seen as time passes.

Each track maps standard normal numbers, which stand for its prior, to places north + i east in
mas. Both start from the same prior place, which so cancels from their comparison.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from astropy import units
from astropy.coordinates import get_body_barycentric
from astropy.time import Time
from scipy import special

from .orbits import GM_SUN, YEAR, Orbits
from .star import Star

# Field stars move by a few mas a year, and one in a thousand by a hundred: Student's law.
FIELD_MOTION, FIELD_FREEDOM = 5.0, 3.0
FIELD_SPEED, FIELD_SPEED_DOUBT = 10.0, 0.7  # au a year across the sky (47 km/s), and its log's σ
UNKNOWN_MASS, UNKNOWN_MASS_DOUBT = 1.0, 0.7
WIDEST = 7.0  # σ, within which the normal law's quantiles stay finite


@dataclass(frozen=True)
class Host:
    """A star's `parallax` in mas, proper `motion`, `mass`, and the `axes` north and east."""

    parallax: float
    motion: complex
    mass: float
    mass_doubt: float
    axes: tuple[complex, ...]

    @classmethod
    def of(cls, star: Star) -> "Host":
        parallax = star._value("parallax")
        if star.coordinates is None or "s" not in star.coordinates.data.differentials:
            raise ValueError(
                "the star needs coordinates= with pm_ra_cosdec and pm_dec, its proper motion "
                "(--coordinates and --proper-motion)"
            )
        place = star.coordinates.icrs
        motion = (place.pm_dec + 1j * place.pm_ra_cosdec).to_value(units.mas / units.yr)
        ra, dec = place.ra.rad, place.dec.rad
        north = -math.sin(dec) * math.cos(ra), -math.sin(dec) * math.sin(ra), math.cos(dec)
        axes = tuple(map(complex, north, (-math.sin(ra), math.cos(ra), 0)))
        if star.mass is None:
            return cls(parallax, complex(motion), UNKNOWN_MASS, UNKNOWN_MASS_DOUBT, axes)
        return cls(parallax, complex(motion), star._value("mass"), star._mass_doubt, axes)

    def earth(self, mjd: np.ndarray) -> np.ndarray:
        """Return the Earth's place across the line of sight, in au. Stars shift the other way."""
        return np.dot(self.axes, _earth(tuple(mjd)))

    def fixed_background(self, mjd: np.ndarray) -> np.ndarray:
        """Return the track of a distant star, but for a constant."""
        return self.parallax * self.earth(mjd) - self.motion * (mjd - 51544.5) / YEAR


@dataclass(frozen=True)
class Track:
    """A source that on the date `mjd` is within about `doubt` of `place`."""

    host: Host
    mjd: float
    place: complex
    doubt: float

    n_parameters = 2

    def places(self, normals: np.ndarray, mjd: np.ndarray) -> np.ndarray:
        """Return (date, sample) for (parameter, sample); this one stays with the host."""
        start = self.place + self.doubt * (normals[0] + 1j * normals[1])
        return np.tile(start, (len(mjd), 1))


class FixedBackground(Track):
    def places(self, normals: np.ndarray, mjd: np.ndarray) -> np.ndarray:
        track = self.host.fixed_background(np.r_[self.mjd, mjd])
        return super().places(normals, mjd) + (track[1:] - track[0])[:, None]


class Background(FixedBackground):
    """A field star with a motion of its own, and the parallax that a usual speed then implies."""

    n_parameters = 5

    def motion(self, normals: np.ndarray) -> np.ndarray:
        drawn = normals[2] + 1j * normals[3]
        size = np.sqrt(FIELD_FREEDOM * np.expm1(np.abs(drawn).clip(0, 9) ** 2 / FIELD_FREEDOM))
        return FIELD_MOTION * size * np.exp(1j * np.angle(drawn))

    def places(self, normals: np.ndarray, mjd: np.ndarray) -> np.ndarray:
        motion, earth = self.motion(normals), self.host.earth(np.r_[self.mjd, mjd])
        speed = FIELD_SPEED * np.exp(FIELD_SPEED_DOUBT * normals[4].clip(-WIDEST, WIDEST))
        own = np.outer((mjd - self.mjd) / YEAR, motion)
        own -= np.outer(earth[1:] - earth[0], np.abs(motion) / speed)
        return super().places(normals, mjd) + own


class Bound(Track):
    """An orbit, of any orientation, with a uniform in log and thermal eccentricities.

    Such orbits fill phase space as (−energy)^(3/2). So at a separation s the depth z has the
    density (s² + z²)^(−3/2), velocities point every way, and (v / v_escape)² is Beta(3/2, 5/2).
    """

    n_parameters = 7

    def places(self, normals: np.ndarray, mjd: np.ndarray) -> np.ndarray:
        start = super().places(normals, mjd[:1])[0] / self.host.parallax
        sine = special.erf(normals[2].clip(-WIDEST, WIDEST) / math.sqrt(2))
        place = np.array([start.real, start.imag, np.abs(start) * sine / np.sqrt(1 - sine**2)])
        mass = self.host.mass * np.exp(self.host.mass_doubt * normals[3].clip(-WIDEST, WIDEST))
        size = np.linalg.norm(normals[4:], axis=0)
        escape = np.sqrt(2 * GM_SUN * mass / np.linalg.norm(place, axis=0))
        velocity = normals[4:] / size * escape * np.interp(size, *_speeds())
        orbits = Orbits.of_state(place, velocity, mass)
        return orbits.places((mjd - self.mjd) / YEAR) * self.host.parallax


@cache
def _speeds() -> tuple[np.ndarray, np.ndarray]:
    """Return lengths of three normal numbers, and v / v_escape at the same quantiles."""
    sizes = np.linspace(0, WIDEST, 500)
    return sizes, np.sqrt(special.betaincinv(1.5, 2.5, special.gammainc(1.5, sizes**2 / 2)))


@cache
def _earth(mjd: tuple[float, ...]) -> np.ndarray:
    # TDB is a minute from UTC, and needs no table of leap seconds, which astropy may download.
    times = Time(mjd, format="mjd", scale="tdb")
    return get_body_barycentric("earth", times, ephemeris="builtin").xyz.to_value(units.au)
