"""Many sources and close ones. They come from the simulation's optics, or from VIP's injection."""

import numpy as np
import pytest
from astropy.table import QTable

import vip_rsm
from vip_rsm.datasets import simulate
from vip_rsm.inference import fit

from ..colours import BAND, QUIET, example, limit
from ..helpers import PLANET_XY
from ..nights import assert_source, heard, search

PAIR = [(20, 90, 3000), (20, 103.75, 1500)]
SPIRAL = [(12 + 2.2 * i, 137.5 * i % 360, 6000 * 0.93**i) for i in range(12)]


def pulls(result, sources):
    """Match each source to a significant row, and return its misses over its errors."""
    table = result.candidates()
    table = table[table["false_alarm_probability"] < 0.01]
    r, theta, flux = np.transpose(sources)
    found = np.asarray(table["r"] * np.exp(1j * np.radians(table["theta"])))
    nearest = np.abs((r * np.exp(1j * np.radians(theta)))[:, None] - found).argmin(axis=1)
    assert sorted(nearest) == list(range(len(table)))  # none is lost, and none invented
    rows = table[nearest]
    misses = rows["r"] - r, (rows["theta"] - theta + 180) % 360 - 180, rows["flux"] - flux
    return np.divide(misses, [rows[name] for name in ("r_err", "theta_err", "flux_err")])


@pytest.mark.parametrize(("index", "xy"), [(0, (30, 50)), (1, (25, 49))])
def test_characterize_fits_a_neighbour_unasked(index, xy):
    found = vip_rsm.characterize(
        *simulate(size=61, n_frames=40, seed=1, companions=PAIR).inputs, xy=xy
    )
    r, theta, flux = PAIR[index]
    assert_source(found, flux, r=r, theta=theta)
    assert found.flags == found.table()["flags"][0] == "blended" and found.flux_err < 30


@pytest.mark.parametrize("direction", [0, 90, 225])
def test_a_pair_one_fwhm_apart_at_a_ratio_of_five_is_separated(sky, direction):
    second = 20 + sky.fwhm * np.exp(1j * np.radians(direction))
    sources = [(20, 0, 1500), (abs(second), np.angle(second, deg=True), 300)]
    result = search(sky.observed(sky.cube + sum(sky.source(f, r, t) for r, t, f in sources)))
    assert np.abs(pulls(result, sources)).max() < 3.5
    assert list(result.candidates()["flags"][:2]) == ["blended"] * 2


@pytest.mark.parametrize(
    "sources",
    [
        [(10, 30, 9000), (13, 50, 5000)],  # in line with the edge of the frames
        [(13, 20, 6000), (12, 55, 2000), (13, 90, 6000)],
        [(13, 30, 6000), (12, 55, 2000), (13, 80, 6000)],
    ],
)
def test_a_row_of_points_is_not_taken_for_a_disk(sources):
    data = simulate(size=37, n_frames=14, rotation=80, seed=4, companions=sources)
    result = search(data.observation)
    assert np.abs(pulls(result, sources)).max() < 4
    assert not any("disk" in each for each in result.candidates()["flags"])


def test_a_pair_too_close_to_separate_is_flagged():
    data = simulate(size=61, n_frames=40, companions=[(20, 90, 3000), (21.9, 90, 2500)])
    with heard():
        found = vip_rsm.characterize(*data.inputs, xy=(30, 51))
    assert "blended" in found.flags


def test_a_dozen_bright_sources_leave_the_limits_of_the_empty_field():
    full, empty = (
        search(simulate(size=91, n_frames=40, companions=c).observation) for c in (SPIRAL, [])
    )
    found = pulls(full, SPIRAL)
    assert np.abs(found).max() < 4 and np.sqrt(np.mean(found**2)) < 1.4
    radii = np.arange(10, 40, 4)
    ratios = full.limits(radii=radii)["flux"] / empty.limits(radii=radii)["flux"]
    assert np.median(ratios) == pytest.approx(1, abs=0.1) and ratios.max() < 1.3


@pytest.mark.parametrize("scores", [(8, 300), (10, 10)])
def test_a_crowd_in_real_frames_is_all_found_in_few_cycles(sky, scores, monkeypatch):
    empty = search(sky.observed(sky.cube))
    r, theta = np.sqrt(np.linspace(11**2, 30**2, 22)), 137.5 * np.arange(22) % 360
    x, y = np.rint(sky.xy(r, theta)).astype(int)
    fluxes = np.random.default_rng(0).permutation(np.geomspace(*scores, 22)) * empty.noise[y, x]
    sources = list(zip(r, theta, fluxes, strict=True))
    monkeypatch.setattr(fit, "MOST_CYCLES", 12)
    result = search(sky.observed(sky.cube + sum(sky.source(f, r, t) for r, t, f in sources)))
    assert 0.7 < np.sqrt(np.mean(pulls(result, sources) ** 2)) < 1.4
    assert not any("converged" in each for each in result.candidates()["flags"])
    assert np.median(result.noise[empty.searched] / empty.noise[empty.searched]) < 1.2


def test_each_source_of_a_spectral_cube_has_its_own_spectrum():
    flux = 8 * limit("ifs")
    spectra = flux * BAND, flux * BAND[::-1]
    one, other = (example("ifs", f, r=13, theta=t) for f, t in zip(spectra, (40, 65), strict=True))
    night = vip_rsm.Observation(
        **vars(one.observation) | {"cube": one.cube + other.cube - example("ifs").cube}
    )
    found = sorted(vip_rsm.auto_rsm(night, **QUIET).companions(), key=lambda each: each.theta)
    for companion, spectrum in zip(found, spectra, strict=True):
        table = companion.spectrum
        assert (np.abs(table["flux"] - spectrum) < 4 * table["flux_err"]).all()
        assert (table["flux_err"] < 0.1 * flux).all()


def test_a_flash_in_one_of_a_few_frames_is_rejected():
    cube = example("rolls").cube.copy()
    cube[1] = example("rolls", 60 * limit("rolls")).cube[1]
    night = vip_rsm.Observation(**vars(example("rolls").observation) | {"cube": cube})
    result = vip_rsm.auto_rsm(night, **QUIET)
    assert result.rejected_pixels > 9 and not result.companions()


def test_a_flash_that_is_left_in_the_frames_is_flagged(monkeypatch):
    monkeypatch.setattr("vip_rsm.data.cleaning.flashes.ROUNDS", 0)
    cube = example("rolls").cube.copy()
    cube[1] = example("rolls", 60 * limit("rolls")).cube[1]
    night = vip_rsm.Observation(**vars(example("rolls").observation) | {"cube": cube})
    assert "seen in one frame" in vip_rsm.auto_rsm(night, **QUIET).candidates()["flags"][0]


def test_a_source_that_is_partly_hidden_is_flagged(sky):
    cube = sky.cube + sky.source(1000)
    x, y = np.rint(sky.xy(20, 40 - np.median(sky.angles))).astype(int)
    cube[:, y - 5 : y + 6, x - 5 : x + 6] = np.nan
    assert "near an edge" in search(sky.observed(cube)).candidates()["flags"][0]


@pytest.fixture(scope="module")
def planet(beta_pic):
    return search(vip_rsm.Observation(beta_pic.observation, epoch="2013-01-31"))


def test_beta_pic_b_is_listed_with_errors_and_agrees_with_negfc(planet):
    row, (companion,) = planet.candidates()[0], planet.companions()
    assert (row["x"], row["y"]) == tuple(np.rint(PLANET_XY)) and row["flags"] == ""
    for name, by_negfc in {"r": 16.64, "theta": 300.39, "flux": 731}.items():
        assert abs(row[name] - by_negfc) < 3 * row[f"{name}_err"] < 0.1 * by_negfc
        assert getattr(companion, name) == pytest.approx(row[name])
        assert getattr(companion, f"{name}_err") == pytest.approx(row[f"{name}_err"])
    assert companion.table().meta["epoch"] == 56323 and len(companion.plot().axes) > 1


def test_a_tiny_probability_is_computed_and_printed_as_a_bound(planet, tmp_path):
    table = planet.candidates()
    assert table["false_alarm_probability"][0] < 1e-30
    assert (
        "< 0.003" in "".join(table.pformat(max_width=-1)) and "&lt; 0.003" in planet._repr_html_()
    )
    table.write(tmp_path / "table.ecsv")
    assert QTable.read(tmp_path / "table.ecsv")["false_alarm_probability"][0] < 1e-30


def test_sources_and_their_covariance_are_saved(planet, empty, tmp_path):
    spectral = vip_rsm.auto_rsm(example("ifs", 4000 * BAND).observation, **QUIET)
    for result in (planet, spectral, search(empty.observation)):
        result.save(tmp_path / "map.fits", overwrite=True)
        loaded = vip_rsm.load(tmp_path / "map.fits")
        np.testing.assert_equal(loaded._sources, result._sources)
        assert loaded.companions() == result.companions()
        assert (loaded.candidates() == result.candidates()).all()


def test_the_plain_map_is_computed_on_demand_from_a_copy_of_the_frames(small):
    cube = small.cube.copy()
    result = vip_rsm.auto_rsm(cube, *small.inputs[1:], False)
    assert callable(vars(result)["probability"])
    cube[:] = 0
    np.testing.assert_array_equal(
        result.probability, vip_rsm.auto_rsm(*small.inputs, False).probability
    )
