"""A seeded sample of benchmarks/real.py."""

import numpy as np
import pytest
from real import passing
from same_sky import CHANGES, difference, place_of, search, stage
from skies import cropped, real_sky, template

NEIGHBOURS = "bright neighbour", "saturated neighbour", "resolved neighbour"


def missed(*case, by):
    return pytest.param(*case, marks=pytest.mark.xfail(reason=by, raises=AssertionError))


def changed(name, kind):
    at = stage(name)
    found = difference(at, CHANGES[kind](at, np.random.default_rng(0)))
    assert found.false == found.lost == 0
    return found


@pytest.mark.parametrize("name", ["beta Pic", "empty beta Pic", "HD 106906", "Roman 1", "Roman 3"])
def test_the_known_sources_are_found_and_no_others(name):
    sky = real_sky(name)
    found = [place_of(each) for each in search(sky.night).companions()]
    assert found == pytest.approx(list(sky.sources), abs=template(sky.night)[1] / 2)


@pytest.mark.parametrize("name", ["HIP 17695", "2MJ0944"])
def test_a_star_without_companions_has_none(name):
    assert search(cropped(real_sky(name).night, 90)).companions() == []


@pytest.mark.parametrize("kind", ["rings", "crop", *NEIGHBOURS])
def test_what_else_is_in_view_does_not_matter(kind):
    found = changed("beta Pic", kind)
    assert max(found.place_errors, found.flux_errors) < 1 and found.limit_share < 0.1


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, "rings") for name in ("HIP 17695", "HD 106906", "Roman 1")),
        *((name, "resolved neighbour") for name in ("HIP 17695", "Roman 1")),
        missed("HD 106906", "resolved neighbour", by="limits move by 13 %"),
    ],
)
def test_nor_does_it_in_space(name, kind):
    found = changed(name, kind)
    assert max(found.place_errors, found.flux_errors) < 1 and found.limit_share < 0.1


@pytest.mark.parametrize(
    "kind", ["psf cut", "narrow psf", missed("wide psf", by="limits move by 21 %")]
)
def test_a_wrong_psf_is_mended(kind):
    found = changed("beta Pic", kind)
    assert (found.flux_share < 0.1 or found.flux_errors < 1) and found.limit_share < 0.2


@pytest.mark.parametrize("name", ["beta Pic", "kappa And"])
def test_a_star_off_centre_is_found(name):
    assert changed(name, "star shift").place_pixels < 0.4


@pytest.mark.parametrize("count", [6, 8, 12])
def test_half_of_the_sources_at_the_limit_pass_in_few_frames(count):
    assert 0.35 <= passing(count, "first") <= 0.65
