"""Orbits against orbitize! and Newton; completeness against closed forms and plain sampling."""

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable
from orbitize.kepler import calc_orbit
from scipy import integrate

from vip_rsm import RSMWarning, completeness
from vip_rsm.science.orbits import GM_SUN, Orbits, eccentric_anomaly

from .common import contrast, power_law, star


def random_elements(rng, count, e=None):
    tilt, e = np.arccos(rng.uniform(-1, 1, count)), rng.uniform(0, 0.99, count) if e is None else e
    return (
        e,
        tilt,
        rng.uniform(0, 2 * np.pi, count),
        rng.uniform(0, np.pi, count),
        rng.random(count),
    )


def test_keplers_equation_holds_up_to_nearly_parabolic_orbits(rng):
    mean, e = (
        rng.choice([-1, 1], 9999) * 10 ** rng.uniform(-8, 3, 9999),
        1 - 10 ** rng.uniform(-7, 0, 9999),
    )
    anomaly = eccentric_anomaly(mean, e)
    np.testing.assert_allclose(anomaly - e * np.sin(anomaly), mean, rtol=0, atol=1e-10)


def test_places_and_elements_are_orbitizes(rng):
    a, (e, *angles, tau) = rng.uniform(1, 50, 200), random_elements(rng, 200)
    mjd, ones = rng.uniform(50000, 62000, 7), np.ones(200)
    east, north, _ = calc_orbit(mjd, a, e, *angles, tau, ones, 1.3 * ones, tolerance=1e-12)
    orbits = Orbits.of_elements(a, e, angles, -2 * np.pi * tau, 1.3)
    np.testing.assert_allclose(orbits.places((mjd - 58849) / 365.25), north + 1j * east, atol=1e-6)
    np.testing.assert_allclose(orbits.elements(), [a, *angles])


def test_a_state_moves_as_newton_has_it(rng):
    start, times = np.r_[3, -4, 2, rng.normal(0, 1.2, 3)], np.linspace(0, 30, 8)

    def pull(_, state):
        return np.r_[state[3:], -GM_SUN * state[:3] / np.linalg.norm(state[:3]) ** 3]

    path = integrate.solve_ivp(pull, (0, 30), start, "DOP853", times, rtol=1e-11, atol=1e-11).y
    places = Orbits.of_state(start[:3], start[3:], 1.0).places(times)
    np.testing.assert_allclose(places, path[0] + 1j * path[1], atol=1e-6)


def flat(inner, outer, mass, **meta):
    """Return limits that see this mass from one radius to another, in au."""
    columns = {
        "separation": [100 * inner, 100 * outer] * units.mas,
        "contrast": contrast([mass] * 2),
    }
    return QTable(columns, meta=meta)


def test_circular_orbits_have_the_closed_form():
    found = completeness(flat(3, 40, 4), star(), power_law(), eccentricity=0)
    a = found.semi_major_axes.value
    beyond = [np.sqrt(1 - np.minimum(s / a, 1) ** 2) for s in (3, 40)]
    expected = np.outer(found.masses.value >= 4, beyond[0] - beyond[1])
    assert found.fraction.shape == (100, 100) and np.abs(found.fraction - expected).max() < 0.01


@pytest.mark.parametrize(("prior", "shape"), [("bowler", (0.95, 1.3)), ("thermal", (2, 1))])
def test_two_epochs_in_two_bands_match_plain_sampling(rng, prior, shape):
    mjd, ones = np.array([58000.0, 59000.0]), np.ones(40000)
    elements = random_elements(rng, 40000, rng.beta(*shape, 40000).clip(0, 0.999))
    apart = np.hypot(*calc_orbit(mjd, 5 * ones, *elements, ones, ones)[:2])
    first, second = apart[0] > 5, apart[1] > 4
    # K is two magnitudes brighter, so the same contrast is that of 4 Jupiter masses there.
    limits = [flat(5, 99, 2, epoch=mjd[0], band="H"), flat(4, 99, 10, epoch=mjd[1], band="K")]
    host, axes = star(magnitude={"H": 0, "K": 0}), ([1, 3, 5] * units.Mjup, 5 * units.au)
    found = completeness(limits, host, power_law(), *axes, prior).fraction[:, 0]
    np.testing.assert_allclose(found, [0, first.mean(), (first | second).mean()], atol=0.012)


def test_masses_outside_the_grid_give_lower_bounds():
    with pytest.warns(RSMWarning, match="lacks 2 of the masses"):
        axes = [0.2, 1, 500] * units.Mjup, [10, 20] * units.au
        found = completeness(flat(0, 99, 0.1), star(), power_law(), *axes)
    assert found.fraction[:, 0].tolist() == [0, 1, 1] and found.in_grid.tolist() == [0, 1, 0]
    assert len(found.table()) == 6 and found.plot().legends


@pytest.mark.parametrize(
    ("limits", "options", "message"),
    [
        ([flat(1, 9, 2, epoch=58000), flat(1, 9, 2)], {}, r"limits\[1\] has no epoch"),
        (QTable({"separation": [1, 2], "contrast": [0.1, 0.1]}), {}, "'separation' has no unit"),
        (flat(1, 1, 2), {}, "each listed once"),
        (flat(1, 9, 2), {"masses": [1, 2]}, "masses=.* needs a unit"),
        (flat(1, 9, 2), {"eccentricity": "hot"}, "'thermal'"),
    ],
)
def test_bad_input_is_named(limits, options, message):
    with pytest.raises(ValueError, match=message):
        completeness(limits, star(), power_law(), **options)
