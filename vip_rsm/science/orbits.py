"""Keplerian orbits as the sky shows them.

A place is the complex number north + i east, whose argument is the position angle. At eccentric
anomaly E, a planet is at P (cos E − e) + Q √(1 − e²) sin E, where P and Q are the Thiele-Innes
constants: the projections of two radii of length a, towards periastron and a quarter turn later.
Lengths are in au, times in years, and masses in solar masses.
"""

import math
from typing import NamedTuple

import numpy as np
from astropy import constants, units

YEAR = 365.25  # days
GM_SUN = float(constants.GM_sun.to_value(units.au**3 / units.yr**2))


def eccentric_anomaly(mean: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Solve Kepler's equation, from the cubic of Markley (1995) and with one step of Halley's."""
    turns = 2 * math.pi * np.rint(mean / (2 * math.pi))
    m = mean - turns
    alpha = (3 * math.pi**2 + 1.6 * math.pi * (math.pi - np.abs(m)) / (1 + e)) / (math.pi**2 - 6)
    d = 3 * (1 - e) + alpha * e
    q, r = 2 * alpha * d * (1 - e) - m * m, m * (3 * alpha * d * (d - 1 + e) + m * m)
    w = np.cbrt(np.abs(r) + np.sqrt(q * q * q + r * r)) ** 2
    start = (2 * r * w / (w * w + w * q + q * q) + m) / d
    sine, slope = e * np.sin(start), 1 - e * np.cos(start)
    excess = start - sine - m
    return turns + start - excess / (slope - excess * sine / (2 * slope))


def in_plane(mean: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors of P and of Q at a mean anomaly."""
    anomaly = eccentric_anomaly(mean, e)
    return np.cos(anomaly) - e, np.sqrt(1 - e * e) * np.sin(anomaly)


def mean_motion(a: np.ndarray, mass: np.ndarray | float) -> np.ndarray:
    return np.sqrt(GM_SUN * mass / a**3)


class Orbits(NamedTuple):
    """Orbits, each with the mean anomaly `phase` + `motion` t."""

    p: np.ndarray
    q: np.ndarray
    e: np.ndarray
    motion: np.ndarray
    phase: np.ndarray

    @classmethod
    def of_elements(
        cls,
        a: np.ndarray,
        e: np.ndarray,
        angles: tuple[np.ndarray, np.ndarray, np.ndarray],
        phase: np.ndarray,
        mass: float,
    ) -> "Orbits":
        """The `angles` are the inclination, the argument of periastron and the ascending node."""
        tilt, periastron, node = angles
        forward = a * np.cos(tilt / 2) ** 2 * np.exp(1j * (node + periastron))
        backward = a * np.sin(tilt / 2) ** 2 * np.exp(1j * (node - periastron))
        return cls(forward + backward, 1j * (forward - backward), e, mean_motion(a, mass), phase)

    @classmethod
    def of_state(cls, place: np.ndarray, velocity: np.ndarray, mass: np.ndarray) -> "Orbits":
        """The state at t = 0, which must be bound, has the axes north, east and depth first."""
        gm, r = GM_SUN * mass, np.linalg.norm(place, axis=0)
        a = 1 / (2 / r - (velocity**2).sum(axis=0) / gm)
        turned = 1 - r / a + 1j * (place * velocity).sum(axis=0) / np.sqrt(gm * a)
        e, anomaly, motion = (
            np.abs(turned).clip(0, 1 - 1e-9),
            np.angle(turned),
            mean_motion(a, mass),
        )
        here, pace = place[0] + 1j * place[1], (velocity[0] + 1j * velocity[1]) / motion
        cosine, sine = np.cos(anomaly), np.sin(anomaly)
        p = here * cosine * a / r - pace * sine
        q = (here * sine * a / r + pace * (cosine - e)) / np.sqrt(1 - e * e)
        return cls(p, q, e, motion, anomaly - e * sine)

    def places(self, times: np.ndarray | float) -> np.ndarray:
        """Return the places, with the axis of `times` first."""
        times = np.reshape(times, (-1,) + (1,) * np.ndim(self.motion))
        along, across = in_plane(self.phase + self.motion * times, self.e)
        return self.p * along + self.q * across

    def elements(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return a and the three angles. Of two nodes that look alike, this is that under π."""
        forward, backward = (self.p - 1j * self.q) / 2, (self.p + 1j * self.q) / 2
        tilt = 2 * np.arctan2(np.sqrt(np.abs(backward)), np.sqrt(np.abs(forward)))
        node = (np.angle(forward) + np.angle(backward)) / 2 % math.pi
        periastron = (np.angle(forward) - node) % (2 * math.pi)
        return np.abs(forward) + np.abs(backward), tilt, periastron, node
