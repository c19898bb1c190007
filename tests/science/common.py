"""A model with a closed form, and a star at 10 pc, where apparent magnitudes are absolute."""

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from vip_rsm import Star

MAS_A_YEAR = units.mas / units.yr


def magnitude(mass, age):
    return 15 - 5 * np.log10(mass) + 2 * np.log10(age / 10)


def power_law():
    age, mass = (each.ravel() for each in np.meshgrid([1, 10, 100], [0.5, 2, 10, 100]))
    values = magnitude(mass, age)
    return QTable({"age": age * units.Myr, "mass": mass * units.Mjup, "H": values, "K": values - 2})


def star(**changes):
    place = SkyCoord(80, -50, unit="deg", pm_ra_cosdec=30 * MAS_A_YEAR, pm_dec=120 * MAS_A_YEAR)
    known = {"parallax": 100 * units.mas, "age": 10 * units.Myr, "magnitude": 0, "band": "H"}
    return Star(**known | {"mass": 1 * units.Msun, "coordinates": place} | changes)


def contrast(mass, age=10):
    return 10 ** (-0.4 * magnitude(np.asarray(mass, float), age))
