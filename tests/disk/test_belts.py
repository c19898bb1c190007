"""Belts in place of a free image: when they are taken, and what they make of points on them."""

from dataclasses import replace

import numpy as np
import pytest

from vip_rsm import RSMWarning
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.datasets import ring, simulate
from vip_rsm.disk.belt_search import best_ellipse
from vip_rsm.disk.belts import THICKNESS, Belts
from vip_rsm.disk.fit import DiskFit
from vip_rsm.model.ring import PIXEL

from ..helpers import relative_error
from ..nights import search, significant

Y, X = np.indices((61, 61)) - 30
RING = ring(61, 19, 5, 1, inclination=62, position_angle=130, asymmetry=0.25)


def night(disk, seed=4, **options):
    return simulate(size=61, n_frames=30, disk=disk, seed=seed, **options)


@pytest.mark.parametrize("inclination", [0, 50, 75])
def test_a_belt_is_the_ring_that_is_drawn_pixel_by_pixel(inclination):
    waves = DiskFit.started(sequence_of(night(None).observation)).likelihood.waves
    even = Belts.even(np.cos(np.radians(inclination)), np.radians(20 + 90))
    even.plane[THICKNESS] = (PIXEL * np.sin(np.radians(inclination)) / waves.zoom) ** 2
    belt = np.array([[1, 19 * waves.zoom, (5 / 2.355) ** 2 + PIXEL**2]]) / waves.zoom**2
    drawn = waves.shrunk(ring(61, 19, 5, 1, inclination=inclination, position_angle=20))
    light = replace(even, belts=belt).light(waves)
    assert relative_error(waves.blurred(light), waves.blurred(drawn)) < 0.03


def test_the_bank_finds_a_rings_radius_and_axis():
    sequence = sequence_of(night(2e4 * RING).observation)
    fit = DiskFit.started(sequence)
    model, gain = best_ellipse(fit.likelihood_in(sequence, fit.unit), fit.passed)
    assert model.belts[0, 1] * fit.likelihood.waves.zoom == pytest.approx(19, rel=0.12)
    assert np.degrees(model.plane[1]) == pytest.approx(40, abs=8) and gain > 200


@pytest.mark.parametrize("flux", [2e4, 4e5])
def test_a_planet_of_ten_sigma_is_found_in_the_ansa_of_a_ring_of_any_brightness(flux):
    planet = 10 * search(night(None).observation).noise[42, 45]
    data = night(flux * RING, companions=[(19, 40, planet)])
    result = search(data.observation, disk=True)
    (found,) = result.companions()
    assert (
        found.flags == "on a disk" and abs(found.flux - planet) < 2 * found.flux_err < 0.6 * planet
    )
    seen = result.disk.error > 0
    assert "belts" in result.disk.unseen
    assert relative_error(result.disk.image[seen], data.disk[seen]) < 0.1


def test_two_belts_keep_their_gap_and_their_flux():
    plane = {"inclination": 55, "position_angle": 100}
    data = night(ring(61, 12, 3, 3e4, **plane) + ring(61, 23, 4, 4e4, **plane))
    disk = search(data.observation, disk=True).disk
    assert relative_error(disk.image[disk.error > 0], data.disk[disk.error > 0]) < 0.15


def test_a_spiral_is_not_taken_for_a_belt():
    r, theta = np.hypot(X, Y), np.arctan2(Y, X)
    spiral = np.exp(2 * np.cos(2 * theta - 5 * np.log(r + 1)) - ((r - 18) / 6) ** 2)
    data = night(4e4 * spiral / spiral.sum())
    disk = search(data.observation, disk=True).disk
    assert disk.image.any() and "belts" not in disk.unseen
    assert disk.image.sum() < 1.1 * data.disk.sum()


def test_a_resolved_knot_on_a_belt_is_no_planet():
    knot = 0.6 * RING.max() * np.exp(-((X - 8) ** 2 + (Y - 14) ** 2) / 12)
    data = night(6e4 * (RING + knot))
    result = search(data.observation, disk=True)
    assert not significant(result)
    assert result.disk.image[44, 38] == pytest.approx(data.disk[44, 38], rel=0.1)


def test_the_plain_search_notices_a_ring_that_its_own_map_hardly_shows():
    with pytest.warns(RSMWarning, match="extended light.*disk=True"):
        result = search(night(ring(61, 20, 7, 6e4, inclination=40)).observation)
    assert result.score.max() < 5


def test_a_planet_at_the_limit_on_a_ring_has_the_thresholds_score():
    scores = []
    for seed in range(6):  # the noise between the ring's arms is measured to only about 10 %
        limits = search(night(1e5 * RING, seed).observation, disk=True).limits(radii=[19])
        data = night(1e5 * RING, seed, companions=[(19, 40, 3 * limits.sensitivity[42, 45])])
        scores.append(search(data.observation, disk=True).score.max() / 3)
    assert np.median(scores) == pytest.approx(limits["threshold"][0], abs=1)


def test_references_alone_show_a_ring():
    data = simulate("space", size=61, n_references=16, rotation=0, disk=3e5 * RING)
    assert not np.ptp(data.angle_list)
    disk = search(data.observation, disk=True).disk
    assert relative_error(disk.image[disk.error > 0], data.disk[disk.error > 0]) < 0.15
