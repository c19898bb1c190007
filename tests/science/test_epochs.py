"""Searches of several nights, carried through to orbits, motions, commands and pages."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable
from matplotlib.image import imread
from orbitize import read_input
from orbitize.kepler import calc_orbit

import vip_rsm
from vip_rsm import Observation, RSMWarning, stack_epochs
from vip_rsm.cli import main
from vip_rsm.science.tracks import Host

from ..instruments.folders import write
from .common import power_law, star

MJD = np.array([57000.0, 57420, 57700, 58150, 58500])
SCALES = np.array([0.027, 0.027, 0.021, 0.027, 0.021])
BANDS = ["H", "H", "K", "H", "K"]
ELEMENTS = 4.2, 0.35, 2.3, 0.8, 1.0, 0.75
STAR = star(magnitude={"H": 0, "K": 0})
QUICK = {"n_scrambles": 30, "verbose": False}
FLAGS = [
    "--parallax",
    "100mas",
    "--mass",
    "1Msun",
    "--coordinates",
    "80",
    "-50",
    "--proper-motion",
    "30",
    "120",
    "-q",
]


def pixels_of(elements, plx=100, mass=1):
    east, north, _ = calc_orbit(MJD, *elements, plx, mass)
    return (-east + 1j * north) / 1000 / SCALES + 30 + 30j


def search(k, sources=()):
    """The sources are pixels x + iy, each with its flux."""
    planted = [(abs(p - 30 - 30j), np.angle(p - 30 - 30j, deg=True), flux) for p, flux in sources]
    data = vip_rsm.datasets.simulate(size=61, n_frames=16, seed=k, companions=planted)
    night = Observation(data.observation, pixel_scale=SCALES[k], epoch=MJD[k], band=BANDS[k])
    return vip_rsm.auto_rsm(night, verbose=False)


@pytest.fixture(scope="module")
def empty():
    return [search(k) for k in range(5)]


@pytest.fixture(scope="module")
def planet(empty):
    """Its pixel and flux in each epoch."""
    pairs = zip(empty, pixels_of(ELEMENTS), strict=True)
    return [(p, 3.8 * each.noise[round(p.imag), round(p.real)]) for each, p in pairs]


@pytest.fixture(scope="module")
def faint(planet):
    return [search(k, [each]) for k, each in enumerate(planet)]


@pytest.fixture(scope="module")
def bright():
    """Two nights of the planet, and of a background star."""
    track = Host.of(STAR).fixed_background(MJD)
    behind = 1j * (-150 + 400j + track - track[0]) / 1000 / SCALES + 30 + 30j
    return [search(k, [(pixels_of(ELEMENTS)[k], 8000), (behind[k], 3000)]) for k in range(2)]


def test_five_faint_epochs_of_two_cameras_give_the_orbit_to_orbitize(faint, tmp_path):
    stack = stack_epochs(faint, STAR, **QUICK)
    best, *others = table = stack.candidates()
    found = best["x"] + 1j * best["y"]
    assert best["false_alarm_probability"] < 0.01 < others[0]["false_alarm_probability"]
    assert np.abs(found - pixels_of(ELEMENTS)).max() < 2.4 and not best["flags"]
    *elements, plx, mass = best["sma", "ecc", "inc", "aop", "pan", "tau", "plx", "mtot"]
    np.testing.assert_allclose(pixels_of(elements, plx, mass), found, atol=1e-3)
    assert abs(mass - 1) < 0.17 and table["x"].shape == (2, 5)

    stack.write_orbitize(tmp_path / "b.csv")
    read = read_input.read_file(str(tmp_path / "b.csv"))
    east, north, _ = calc_orbit(np.array(read["epoch"]), *ELEMENTS, 100, 1)
    assert len(read) >= 4 and set(read["object"]) == {1}
    assert np.abs((read["quant1"] - np.hypot(east, north)) / read["quant1_err"]).max() < 3.5


def test_empty_epochs_give_no_orbit_on_any_executor(empty):
    stack = stack_epochs(empty, STAR, **QUICK)
    assert stack.candidates()["false_alarm_probability"].min() > 0.05
    with ThreadPoolExecutor(2) as pool:
        again = stack_epochs(empty, STAR, executor=pool, **QUICK)
    np.testing.assert_array_equal(again.scrambled_scores, stack.scrambled_scores)
    with pytest.raises(ValueError, match="no orbit has a false-alarm probability under"):
        stack.astrometry()


def test_a_bright_source_in_one_epoch_is_no_planet_and_hides_none(empty, planet, faint):
    intruder = (45 + 18j, 2e4)
    table = stack_epochs([search(0, [intruder]), *empty[1:]], STAR, **QUICK).candidates()
    assert table["false_alarm_probability"][0] > 0.01 or table["flags"][0] == "rests on one epoch"
    # The intruder's photons change the simulated noise, which then has a 2σ trough at the planet.
    both = search(0, [intruder, (planet[0][0], 1.5 * planet[0][1])])
    best = stack_epochs([both, *faint[1:]], STAR, **QUICK).candidates()[0]
    assert np.abs(best["x"] + 1j * best["y"] - pixels_of(ELEMENTS)).max() < 2.4


def test_epochs_of_one_night_stack_in_place(faint):
    twin = replace(faint[1], score=faint[1].score.copy())
    best = stack_epochs([faint[1], twin], STAR, **QUICK).candidates()[0]
    assert np.ptp(best["x"]) == 0 and best["scores"][0] > 0.9 * faint[1].score.max()


def test_what_a_stack_lacks_is_named(empty, small):
    undated = vip_rsm.auto_rsm(small.observation, verbose=False)
    for results, host, options, message in (
        ([empty[0], undated], STAR, {}, r"results\[1\] has no epoch"),
        (empty, star(mass=None), {}, "no mass"),
        (empty[:1], STAR, {}, "two or more"),
        (empty[:1] * 2, STAR, {}, "twice"),
        (empty, STAR, {"epochs": MJD[:2]}, "5 dates"),
        (empty, STAR, {"semi_major_axes": [1, 5]}, "needs a unit"),
        (
            empty,
            STAR,
            {"epochs": 2e4 + 2e4 * np.arange(5), "semi_major_axes": [0.1, 50] * units.au},
            "narrow",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            stack_epochs(results, host, **options)


def test_completeness_follows_the_results_own_map(empty):
    result, axes = empty[0], ([30, 90] * units.Mjup, [5, 500] * units.au, 0)
    whole, curve = (
        vip_rsm.completeness(each, STAR, power_law(), *axes).fraction
        for each in (result, result.limits())
    )
    np.testing.assert_allclose(whole, curve, atol=0.05)
    half = replace(result, noise=result.noise * np.where(np.arange(61) < 30, 1e6, 1))
    blinded = vip_rsm.completeness(half, STAR, power_law(), *axes).fraction
    assert whole[1, 0] > 0.8 and blinded[1, 0] == pytest.approx(whole[1, 0] / 2, abs=0.03)


def test_commands_and_the_report(bright, tmp_path):
    files = [str(tmp_path / f"{k}.fits") for k in range(2)]
    for result, file in zip(bright, files, strict=True):
        result.save(file)
    power_law().write(grid := tmp_path / "<grid>.ecsv")
    photometry = [
        "--age",
        "10Myr",
        "--age-err",
        "2Myr",
        "3Myr",
        "--magnitude",
        "2",
        "--grid",
        str(grid),
    ]
    output = ["-o", str(tmp_path)]
    assert main(["masses", files[0], *FLAGS[:2], *photometry, *output]) == 0
    assert main(["completeness", *files, *FLAGS[:4], *photometry, *output]) == 0
    assert main(["motion", *files, *FLAGS, *output]) == 0
    assert main(["stack", *files, *FLAGS[:4], "--n-scrambles", "20", "--overwrite", *output]) == 0
    assert main(["masses", files[0], "--parallax", "100", *photometry, "--overwrite", *output]) == 2

    found = QTable.read(tmp_path / "masses.ecsv")
    expected = 10 ** ((15 - 2 + 2.5 * np.log10([8e-3, 3e-3])) / 5)
    np.testing.assert_allclose(found["mass"].value, expected, rtol=0.05)
    motion = QTable.read(tmp_path / "motion.ecsv")
    assert list(motion["verdict"]) == ["bound", "background"]
    assert motion["candidate"].tolist() == [[0, 0], [1, 1]]
    # Two epochs cannot vouch for an orbit: the other source, turned at random, often fits one too.
    (orbit,) = QTable.read(tmp_path / "stack.ecsv")
    assert orbit["false_alarm_probability"] > 0.01 and orbit["scores"].min() > 20
    for name in ("masses", "mass_limits", "completeness", "motion", "stack"):
        assert imread(tmp_path / f"{name}.png").std() > 0.05

    assert main(["report", files[0], "--others", files[1], *FLAGS, *photometry]) == 0
    page = (tmp_path / "report.html").read_text()
    for title in ("Masses ruled out", "Completeness", "Motion", "Epochs stacked along orbits"):
        assert f"<h2>{title}</h2>" in page
    assert "<grid>" not in page and "&lt;grid&gt;" in page


def test_a_survey_writes_its_mean_map_and_a_new_age_redoes_no_search(tmp_path):
    data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    write(tmp_path / "night", cube=data.cube, angles=data.angle_list, psf=data.psf)
    rows = ["name;path;Parallax (mas);age;magnitude", "a;night;100;10 Myr;0", "b;night;25,5;10;0"]
    options = {"pixel_scale": 0.027, "star_flux": 1e6, "band": "H", "nproc": 1, "verbose": False}
    paths = tmp_path / "targets.csv", tmp_path / "out"

    paths[0].write_text("\n".join(rows))
    with pytest.warns(RSMWarning, match="'b' is left out of the completeness map: age='10' needs"):
        vip_rsm.survey(*paths, grid=power_law(), **options)
    paths[0].write_text("\n".join(rows).replace(";10;", ";0,05 Gyr;"))
    assert set(vip_rsm.survey(*paths, grid=power_law(), **options)["status"]) == {"kept"}
    hosts = star(), star(parallax="25.5 mas", age="50 Myr")
    own = [
        vip_rsm.completeness(paths[1] / "a" / "rsm_map.fits", h, power_law()).fraction
        for h in hosts
    ]
    mean = QTable.read(paths[1] / "completeness.ecsv")["fraction"]
    np.testing.assert_allclose(mean, np.mean(own, axis=0).ravel())
    assert mean.max() > 0.4 and "For 2 of 2 stars" in (paths[1] / "index.html").read_text()
    assert "Masses ruled out" in (paths[1] / "b" / "report.html").read_text()
