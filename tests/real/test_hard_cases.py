"""Real frames with one thing that is hard, and their right answers."""

import numpy as np
import pytest
import skies
from same_sky import limits, place_of, search
from skies import polar, real_sky, with_source

import vip_rsm
from vip_rsm import Observation, RSMWarning
from vip_rsm.cli import main
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.model.psf_model import PSFModel

from ..nights import heard

RADII = [14, 20, 26, 32]


def assert_same_limits(one, other, rel, radii=RADII):
    assert limits(one, radii) == pytest.approx(limits(other, radii), rel=rel)


@pytest.mark.parametrize(
    "source", [(52, 45, 5000), (58, 45, 1e5), (56, 0, 2e4), (64, 100, 1e5), (50, 45, 200)]
)
def test_a_source_off_the_map_leaves_no_trace_on_it(bare, source):
    result = search(with_source(bare, polar(*source[:2]), source[2]))
    assert result.companions() == []
    assert_same_limits(result, search(bare), 0.1)


def test_a_planet_beyond_the_rings_is_not_pulled_into_them(planet):
    assert search(planet, max_r=14).companions() == []


@pytest.mark.parametrize(("place", "listed"), [(polar(35, 70), 1), (polar(60, 184), 0)])
def test_a_saturated_source_is_known_by_its_wings(bare, place, listed):
    found = search(skies.saturated(with_source(bare, place, 2e5), 6000)).companions()
    assert list(map(place_of, found)) == pytest.approx([place] * listed, abs=0.1)
    assert [each.flux for each in found] == pytest.approx([2e5] * listed, rel=0.05)


@pytest.mark.parametrize("side", [11, 13, 15])
def test_a_psf_that_is_cut_small_gives_one_planet(planet, side):
    psf, fwhm = skies.template(planet)
    rim = (len(psf) - side) // 2
    (found,) = search(Observation(planet, psf=psf[rim:-rim, rim:-rim], fwhm=fwhm)).companions()
    assert found.flux == pytest.approx(713, rel=0.1)


def test_the_speckles_widen_a_psf_that_is_too_narrow(bare):
    narrow = skies.with_psf_stretched(bare, 0.9)
    with pytest.warns(RSMWarning, match=r"which are 1\.(0[7-9]|1\d) ± 0\.0\d times as wide"):
        result = vip_rsm.auto_rsm(narrow, verbose=False)
    assert_same_limits(result, search(bare), 0.2)
    as_given = vip_rsm.auto_rsm(narrow, verbose=False, fit_psf=False)
    assert limits(as_given, [20])[20] < 0.8 * limits(result, [20])[20]


def test_any_psf_that_the_priors_allow_is_finite(planet):
    with heard():
        model = PSFModel.of(sequence_of(planet.cube, planet.angle_list, None, 4.8))
    for values in model.priors * np.random.default_rng(0).uniform(-3, 3, (200, len(model.priors))):
        assert np.isfinite(model.transfer(values, np.array([0.05 + 0.1j]))).all()


def test_a_resolved_source_leaves_the_psf_alone(bare):
    night = with_source(with_source(bare, polar(25, 200), 120), polar(35, 60), 550, blur=1.5)
    result = search(night)
    galaxy, point = result.companions()
    assert (galaxy.flags, point.flags) == ("extended", "")
    assert point.flux == pytest.approx(120, abs=point.flux_err)
    assert_same_limits(result, search(bare), 0.1)


def test_nircam_has_the_same_limits_whatever_the_rings():
    night = real_sky("AU Mic").night
    assert_same_limits(search(night, max_r=48), search(night, max_r=80), 0.1, [16, 32])


def test_a_shifted_star_is_used_unless_its_place_is_given(planet):
    moved, (right,) = skies.shifted(planet, -1.5, 1), search(planet).companions()
    with pytest.warns(RSMWarning, match="the speckles of cube put the star at"):
        result = vip_rsm.auto_rsm(moved, verbose=False)
    assert result.star_xy == pytest.approx((48.5, 51), abs=0.4)
    assert place_of(result.companions()[0]) == pytest.approx(place_of(right), abs=0.4)
    assert search(Observation(moved, star_xy=(50, 50))).star_xy == (50, 50)


def test_the_fwhm_comes_from_the_speckles_if_nothing_else_gives_it(planet):
    with heard() as said:
        result = vip_rsm.auto_rsm(planet.cube, planet.angle_list, verbose=False)
    fwhm, error = map(float, said[0].removesuffix(" pixels").split(": ")[1].split(" ± "))
    assert abs(fwhm - skies.template(planet)[1]) < 1.5 * error < 0.2 * fwhm
    assert place_of(result.companions()[0]) == pytest.approx(polar(16.54, 300.4), abs=0.3)


def test_kappa_and_b_is_certain_and_sound(tmp_path):
    night = real_sky("kappa And").night
    result = search(night, max_r=110)
    best = result.candidates()[0]
    assert best["probability"] == pytest.approx(result.probability.max(), abs=1e-3)
    assert best["probability"] > 0.99 and not best["flags"]
    with heard() as said:
        vip_rsm.characterize(night, xy=(best["x"], best["y"]))
        result.report(tmp_path / "report.html")
    assert not any("does not match" in each or "flagged" in each for each in said)
    assert "it fails no check" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("count", [5, 12, 61])
def test_the_rsm_map_sees_what_the_score_sees(bare, count):
    night = skies.with_frames(bare, np.linspace(0, 60, count).astype(int))
    flux = 9 * search(night).noise[50, 80]
    best = search(with_source(night, 30, flux)).candidates()[0]
    assert best["score"] > 7 and best["probability"] > 0.9


def test_negated_angles_and_frames_sorted_as_text_are_named(planet):
    with pytest.warns(RSMWarning, match="their sign is probably wrong"):
        vip_rsm.auto_rsm(Observation(planet, angle_list=-planet.angle_list), verbose=False)
    with heard() as said:
        order = sorted(range(len(planet.cube)), key=str)
        vip_rsm.auto_rsm(planet.cube[order], planet.angle_list, planet.psf, verbose=False)
    assert any("sorted as text" in each for each in said)


@pytest.mark.filterwarnings("default::vip_rsm.RSMWarning")
def test_the_report_of_nircam_says_nothing_false(real_data, tmp_path, capsys):
    assert main(["detect", str(real_data / "jwst" / "nircam"), "--auto", "-o", str(tmp_path)]) == 0
    text = "".join(capsys.readouterr()) + (tmp_path / "report.html").read_text()
    assert "in both halves of the night?" in text
    for false in ("sign is probably wrong", "lacks the checks", "encountered in", "does not match"):
        assert false not in text
