import functools
import gzip
import hashlib
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable

import vip_rsm
from vip_rsm import RSMWarning, Star, masses
from vip_rsm.science.grids import available_grids

from .common import contrast, power_law, star

SUN = units.Msun.to(units.Mjup)


def of(magnitudes, grid, limit=None, **known):
    table = QTable({"contrast": 10 ** (-0.4 * np.atleast_1d(magnitudes))})
    return masses(table, star(**known), grid, limit=limit)


@pytest.fixture
def grids(real_data, monkeypatch):
    monkeypatch.setenv("VIP_RSM_DATA", str(real_data))
    return real_data / "grids"


def test_a_power_law_is_inverted_between_its_nodes_with_the_ages_range(rng):
    truth = 10 ** rng.uniform(0, 1.5, 20)
    table = QTable({"contrast": contrast(truth, 30) * 10**-0.4})
    table["contrast_err"] = 0.01 * table["contrast"]
    # At 20 pc, with an absolute magnitude of -1.
    host = star(
        parallax="50 mas",
        magnitude=5 * np.log10(2) - 1,
        age="0.03 Gyr",
        age_err=[10, 30] * units.Myr,
    )
    found = masses(table, host, power_law())
    np.testing.assert_allclose(found["mass"].value, truth)
    np.testing.assert_allclose(found["mass_min"].value, truth * (20 / 30) ** 0.4)
    np.testing.assert_allclose(found["mass_max"].value, truth * 2**0.4)
    np.testing.assert_allclose(found["mass_err"].value, 0.005 * truth, rtol=1e-3)
    assert table.colnames == ["contrast", "contrast_err"] and set(found["grid"]) == {"table"}


@pytest.mark.parametrize(
    ("grid", "band", "age", "value", "mass"),
    [
        ("ames-cond", "L'", 20, 10.407, 0.010 * SUN),
        ("AMES-Cond", "Lp", 20, 9.8, 12.7),
        ("ames-cond", "D_H2", 20, 11.968, 0.010 * SUN),
        ("ames-cond", "D_K1", 20, 11.685, 0.010 * SUN),
        ("ames-cond", "F444W", 20, 10.488, 0.010 * SUN),
        ("bhac15", "N_H2", 1, 13.347, 0.001 * SUN),
        ("bhac15", "D_H2", 1, 13.474, 0.001 * SUN),
        ("bex-2", "L'", 1, 15.80, 100 / 317.8),
        ("bex-3", "F444W", 1, 13.35, 100 / 317.8),
    ],
)
def test_published_values(grids, grid, band, age, value, mass):
    found = of(value, grid, band=band, age=age * units.Myr)
    assert found["mass"][0].value == pytest.approx(mass, rel=2e-3)


def test_checksums_are_those_of_the_published_files(grids):
    for model in available_grids().values():
        for url, checksum in model.files.items():
            (path,) = grids.glob(url.rpartition("/")[2] + "*")
            data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
            assert hashlib.sha256(data).hexdigest() == checksum


@pytest.mark.parametrize("band", ["M'", "Mp", "F1065C", "F1140C", "F1550C", "F2300C"])
def test_no_mass_comes_from_a_wrong_column(grids, band):
    (path,) = grids.glob("*NaCo" if "M" in band else "*.gz")
    with pytest.raises(ValueError, match="is wrong"):
        of(12, path, band=band)


def test_unknown_band_lists_the_grids(grids):
    with pytest.raises(ValueError, match=r"'H2' is unknown.*D_H2.*N_H2"):
        of(12, "bhac15", band="H2")


def test_deuterium_gives_three_masses_and_a_limit_the_highest():
    grid = QTable({"age": [10] * 4 * units.Myr, "mass": [1, 4, 16, 64] * units.Mjup})
    grid["H"] = [14, 10, 12, 8]
    measured, limit = (of(11, grid, limit) for limit in (False, None))
    expected = [2**1.5, 8, 2**4.5]
    np.testing.assert_allclose(measured["mass_solutions"][0].value, expected)
    assert measured["mass_min"][0].value == pytest.approx(expected[0])
    assert limit["mass"][0].value == limit["mass_min"][0].value == pytest.approx(expected[2])
    assert len(measured.plot().axes[0].lines) == 3


@pytest.mark.parametrize(
    ("age", "bounds", "expected"),
    [(10, "<>", [0.5, 100]), (0.5, "<?", [0.5, np.nan]), (200, "?>", [np.nan, 100])],
)
def test_outside_the_grid_is_a_bound(age, bounds, expected):
    with pytest.warns(RSMWarning, match="2 of 3 rows are outside the grid"):
        found = of([30, 0, np.nan], power_law(), age=age * units.Myr)
    assert "".join(found["mass_bound"]) == bounds
    np.testing.assert_allclose(found["mass"].value, [*expected, np.nan])
    assert found["mass_min"][0] == 0 and np.isinf(found["mass_max"][1])


def test_a_mass_that_one_neighbouring_age_lacks_is_outside():
    grid = power_law()
    grid = grid[(grid["age"].value < 100) | (grid["mass"].value > 1)]
    with pytest.warns(RSMWarning, match="2 to 100 Jupiter masses"):
        found = masses(QTable({"contrast": contrast([1], 30)}), star(age="30 Myr"), grid)
    assert found["mass_bound"][0] == "<" and found["mass"][0].value == 2


def test_the_observations_band_wins_and_channels_are_averaged_in_flux():
    table = QTable({"contrast": contrast([5]) * (1 + 10**0.8) / 2}, meta={"band": "H+K"})
    assert masses(table, star(), power_law())["mass"][0].value == pytest.approx(5)
    table.meta["band"] = "K"
    with pytest.warns(RSMWarning, match="magnitude in H was taken for that in K"):
        assert masses(table, star(), power_law()).meta["band"] == "K"
    with pytest.raises(ValueError, match="no magnitude in K"):
        masses(table, star(magnitude={"H": 0}), power_law())


@pytest.mark.parametrize(
    "text",
    [
        "age (Myr),mass (MJup),H\n10,1,15\n10,100,5\n",
        '\ufeffMy model\r\n\r\nAge [Gyr];Mass_Mjup;H\r\n0,01;100;"5,0"\r\n0,01;1;15,000\r\n',
        "# age mass H\nMyr Mjup mag\n10 1 15\n# 10 50 99\n10 100 5\n10 200 nan\n",
        "log_age\tmass (M_J)\tH\n7\t1\t15\n7\t100\t5\n",
    ],
)
def test_a_grid_as_people_save_it(tmp_path, text):
    (tmp_path / "grid.txt").write_text(text, "utf-8")
    assert of(10, tmp_path / "grid.txt")["mass"][0].value == pytest.approx(10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,mass (Mjup),H\n10,1,15\n", "'age' has no unit"),
        ('age (Myr),mass (Mjup),H\n"1,000",1,15\n', "'1,000'.*thousands"),
        ("age (Myr),mass (Mjup),H\n10,1,15\n10,1,14\n", "two magnitudes at 10 Myr"),
        ("age (Myr),mass (Mjup),H\n10,1,15\n10,2\n", "truncated"),
        ("age (Myr);mass (Mjup);H\n1.500;1;15,5\n", "'1.500' is ambiguous"),
        ("age (Myr),mass (Mjup),H\n10,1,15\n10,,14\n", "a mass above 0 in each row"),
        ("t (Gyr) = 0.01\nM/Ms Li H\n0.001 1 15\n0.002 1\n", "truncated"),
    ],
)
def test_a_doubtful_grid_is_refused(tmp_path, text, message):
    (tmp_path / "grid.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        of(10, tmp_path / "grid.txt")


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"parallax": None}, "no parallax"),
        ({"age": None}, "no age"),
        ({"magnitude": None}, "no magnitude"),
        ({"band": None}, "no band is known.*H, K"),
        ({"parallax": 50.9}, "parallax=50.9 needs a unit"),
        ({"age": "20"}, "age='20' needs a unit"),
        ({"age": 20 * units.pc}, "age=.* needs a unit"),
        ({"age_err": "10 Myr"}, "below an age of 0"),
        ({"mass": -1 * units.Msun}, "above 0"),
    ],
)
def test_what_is_missing_is_named(known, message):
    with pytest.raises(ValueError, match=message):
        of(10, power_law(), **known)


def test_magnitudes_are_not_taken_for_contrasts():
    host = Star(parallax="100 mas", age="10 Myr", magnitude=0, band="H")
    with pytest.raises(ValueError, match="delta_mag"):
        masses(QTable({"contrast": [10.0]}), host, power_law())
    for column in ({"delta_mag": [10.0]}, {"contrast": [10.0] * units.mag}):
        assert masses(QTable(column), host, power_law())["mass"][0].value == pytest.approx(10)


def test_a_plugins_grid_is_downloaded_once_and_checked(tmp_path, monkeypatch, register):
    monkeypatch.delenv("VIP_RSM_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    power_law().write(served := tmp_path / "mine.ecsv")
    server = HTTPServer(
        ("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    )
    url, text = f"http://127.0.0.1:{server.server_port}/mine.ecsv", served.read_bytes()

    class Mine(vip_rsm.EvolutionaryModel):
        name, files = "mine", {url: hashlib.sha256(text).hexdigest()}

    class Plugin:
        @vip_rsm.hookimpl
        def vip_rsm_grids(self):
            return [Mine]

    register(Plugin(), "mine")
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        served.write_bytes(text[:-20])
        with pytest.raises(OSError, match=r"could not download.*SHA256"):
            of(10, "mine")
        assert not list((tmp_path / "cache").rglob("*.ecsv"))
        served.write_bytes(text)
        of(10, "mine")
    finally:
        server.shutdown()
        server.server_close()
    found = of(10, "mine")
    assert found["mass"][0].value == pytest.approx(10) and found.meta["grid"] == "mine"
