"""Several sequences of one star make one search, one fit and one limit."""

import numpy as np
import pytest

import vip_rsm
from vip_rsm import Observation, auto_rsm

from ..nights import assert_source, significant

SOURCE = (15, 90, 110)


def sequences(source):
    """Four, with their own sizes, PSFs and angles; the last has ten times the counts."""
    nights = []
    for seed, (size, fwhm) in enumerate([(51, 4.8), (56, 4.8), (47, 4.4), (51, 4.8)]):
        options = {"size": size, "fwhm": fwhm, "rotation": 60 + 15 * seed, "seed": seed}
        data = vip_rsm.datasets.simulate(n_frames=24, companions=[source], **options)
        unit = 10 if seed == 3 else 1
        nights.append(Observation(data.cube * unit, *data.inputs[1:], star_flux=1e6 * unit))
    return nights


def test_a_source_too_faint_for_any_one_is_found_in_all():
    nights = sequences(SOURCE)
    singles, together = (
        [auto_rsm(night, verbose=False) for night in nights],
        auto_rsm(nights, verbose=False),
    )
    assert not any(significant(single, 1e-4) for single in singles)
    assert significant(together, 1e-4) == [pytest.approx(SOURCE[:2], abs=4)]
    best, empty = together.candidates()[0], auto_rsm(sequences((*SOURCE[:2], 0)), verbose=False)
    noise = 1e-6 * empty.flux["auto"][best["y"], best["x"]]  # on which the source happens to lie
    assert best["contrast"] - noise == pytest.approx(110e-6, rel=0.25)
    limits = [each.limits(radii=[15])["contrast"][0] for each in (together, *singles)]
    assert limits[0] == pytest.approx(np.sum(np.power(limits[1:], -2.0)) ** -0.5, rel=0.1)


def test_the_same_sequence_twice_is_no_deeper(empty):
    once, twice = (auto_rsm([empty.observation] * count, verbose=False) for count in (1, 2))
    np.testing.assert_allclose(twice.noise, once.noise, rtol=0.02)


def test_one_fit_is_more_precise_than_each():
    nights = sequences((15, 90, 600))
    singles = [
        vip_rsm.characterize(n, xy=(n.cube.shape[2] // 2, n.cube.shape[1] // 2 + 15))
        for n in nights
    ]
    together = vip_rsm.characterize(nights, xy=(25, 40))
    assert_source(together, 600, r=15, theta=90)
    assert together.r_err == pytest.approx(
        sum(each.r_err**-2 for each in singles) ** -0.5, rel=0.15
    )


def test_sequences_that_do_not_go_together_are_refused(small):
    night = small.observation
    for nights, message in [
        ([night, Observation(night, pixel_scale=0.01)], "pixel_scale .* share one"),
        ([night, Observation(*small.inputs)], "with and without a star_flux"),
        ([night, small.cube], "each must be an Observation"),
    ]:
        with pytest.raises(ValueError, match=message):
            auto_rsm(nights)
    with pytest.raises(ValueError, match="'negfc' cannot fit several"):
        vip_rsm.characterize([night, night], xy=(25, 40), method="negfc")
