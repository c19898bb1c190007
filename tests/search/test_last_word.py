"""`ignore` and `fit_psf`."""

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable

import vip_rsm
from vip_rsm.api.surveys.targets import read_targets
from vip_rsm.cli import main

from ..helpers import write_inputs
from ..nights import search

CIRCLE = 12, 30, 10.0


@pytest.fixture(scope="module")
def two():
    """A faint source at (45, 30), and a bright one in the circle."""
    return vip_rsm.datasets.simulate(
        size=61, n_frames=24, companions=[(15, 0, 500), (18, 180, 2000)]
    )


def test_an_ignored_source_is_gone_and_the_other_stays(two):
    _, before = search(two.observation).companions()
    result = search(two.observation, ignore=[CIRCLE])
    (after,) = result.companions()
    assert abs(after.flux - before.flux) < after.flux_err
    assert not result.searched[26:35, 8:17].any() and result.searched[30, 45]


def test_a_map_is_as_good_as_circles_and_both_are_saved(two, tmp_path):
    y, x = np.indices((61, 61))
    found = []
    for number, ignore in enumerate([[CIRCLE], np.hypot(x - 12, y - 30) <= 10]):
        search(two.observation, ignore=ignore, fit_psf=False).save(tmp_path / f"{number}.fits")
        saved = vip_rsm.load(tmp_path / f"{number}.fits")
        np.testing.assert_array_equal(saved.settings["ignore"], ignore)
        again = vip_rsm.auto_rsm(*two.inputs[:3], verbose=False, **saved.settings)
        np.testing.assert_allclose(again.score, saved.score, atol=0.01)
        found += saved.companions()
    by_circle, by_map = found
    assert by_map.flux == pytest.approx(by_circle.flux, abs=by_circle.flux_err)


@pytest.mark.parametrize(
    ("ignore", "message"),
    [
        ([(1, 2)], r"ignore has shape \(1, 2\)"),
        (np.ones((5, 5), bool), r"boolean map of shape \(61, 61\)"),
        ([(1, 2, -3)], "every radius above 0"),
        ([(1, 2, 3)] * units.mas, "must be in pixels"),
        ([(30, 30, 99)], "covers the whole map"),
    ],
)
def test_bad_places_are_refused(two, ignore, message):
    with pytest.raises(ValueError, match=message):
        search(two.observation, ignore=ignore)


def test_commands_and_surveys_take_both(two, tmp_path):
    words = ["detect", *write_inputs(two, tmp_path), "--auto", "-o", tmp_path / "out", "-q"]
    assert main(list(map(str, [*words, "--ignore", *CIRCLE, "--no-fit-psf"]))) == 0
    assert tuple(QTable.read(tmp_path / "out" / "candidates.ecsv")["x", "y"][0]) == (45, 30)
    assert vip_rsm.load(tmp_path / "out" / "rsm_map.fits").settings["fit_psf"] is False
    (tmp_path / "t.csv").write_text("path,ignore,fit_psf\na,12 30 7; 1 2 3,no\n")
    settings = read_targets(tmp_path / "t.csv", {}, tmp_path)[0].settings()
    assert (settings["ignore"], settings["fit_psf"]) == ([[12, 30, 7], [1, 2, 3]], False)
