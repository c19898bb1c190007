import math

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import QTable
from matplotlib.image import imread

import vip_rsm
from vip_rsm.cli import main
from vip_rsm.cli.commands import DEMO_COMPANION, DEMO_SEED
from vip_rsm.core.geometry import to_pixel
from vip_rsm.datasets.beta_pictoris import FILES

from ..helpers import COMPANION, COMPANION_XY, PLANET_XY, peak, quick, write_inputs

FAST = ["--techniques", "klip-fm", "--min-r", 12, "--max-r", 18]


def run(*words):
    return main([str(word) for word in words])


def first(folder):
    return tuple(QTable.read(folder / "candidates.ecsv")["x", "y"][0])


@pytest.fixture
def files(small, tmp_path):
    return write_inputs(small, tmp_path)


def test_detect_lists_beta_pic_b_first(real_data, tmp_path):
    assert run("detect", *(real_data / "betapic" / name for name in FILES), "-o", tmp_path) == 0
    assert math.dist(first(tmp_path), PLANET_XY) < 2
    assert math.dist(peak(fits.getdata(tmp_path / "rsm_map.fits", 0)), PLANET_XY) < 2
    assert imread(tmp_path / "overview.png").std() > 0.1


def test_demo_finds_a_companion_under_the_usual_snr_threshold(tmp_path):
    assert run("demo", "-o", tmp_path) == 0
    place = to_pixel(*DEMO_COMPANION[:2], (101, 101))
    assert math.dist(first(tmp_path), place) < 2
    data = vip_rsm.datasets.simulate(companions=[DEMO_COMPANION], seed=DEMO_SEED)
    assert vip_rsm.snr_map(*data.inputs, False, max_r=12).max() < 5


def test_quiet_detect_equals_python_and_repeats_from_its_file(small, files, tmp_path, capfd):
    assert run("detect", *files, *FAST, "--crop", 7, "--fwhm", 4.8, "-q", "-o", tmp_path / "a") == 0
    assert (
        run("detect", *files, "--settings", tmp_path / "a/rsm_map.fits", "-q", "-o", tmp_path / "b")
        == 0
    )
    assert capfd.readouterr() == ("", "")
    for name in "ab":
        found = fits.getdata(tmp_path / name / "rsm_map.fits")
        np.testing.assert_array_equal(found, quick(*small.inputs, crop=7).map)


@pytest.mark.filterwarnings("default::vip_rsm.RSMWarning")
def test_wrong_sign_gets_a_hint_and_has_a_switch(small, files, tmp_path, capsys):
    np.savetxt(tmp_path / "angles.txt", -small.angle_list)
    words = ["detect", files[0], tmp_path / "angles.txt", files[2], *FAST, "-o", tmp_path]
    assert run(*words) == 0 and "--negate-angles" in "".join(capsys.readouterr())
    assert run(*words, "--negate-angles") == 2 and "--overwrite" in capsys.readouterr().err
    assert run(*words, "--negate-angles", "--overwrite") == 0 and first(tmp_path) == COMPANION_XY


@pytest.mark.filterwarnings("default::vip_rsm.RSMWarning")
def test_frames_with_a_keyword_and_no_psf(small, tmp_path, capsys):
    for number, (frame, angle) in enumerate(zip(small.cube, small.angle_list, strict=True)):
        fits.writeto(tmp_path / f"{number}.fits", frame.copy(), fits.Header({"ROT": angle}))
    assert (
        run(
            "detect",
            tmp_path,
            "--angle-keyword",
            "ROT",
            "--fwhm",
            4.8,
            *FAST,
            "-q",
            "-o",
            tmp_path / "out",
        )
        == 0
    )
    assert first(tmp_path / "out") == COMPANION_XY
    assert capsys.readouterr().err.count("vip-rsm: warning: psf=None") == 1


def test_auto_gives_false_alarm_probabilities(files, tmp_path):
    assert run("detect", *files, "--auto", "-o", tmp_path) == 0
    assert first(tmp_path) == COMPANION_XY
    assert QTable.read(tmp_path / "candidates.ecsv")["false_alarm_probability"][0] < 1e-4
    limits = QTable.read(tmp_path / "limits.ecsv")
    assert (
        limits["flux"][0] > limits["flux"][-1] > 0 and imread(tmp_path / "limits.png").std() > 0.1
    )


def test_characterize(files, tmp_path):
    assert (
        run(
            "characterize",
            *files,
            "--xy",
            25,
            41,
            "--pixel-scale",
            0.02,
            "--epoch",
            6e4,
            "-o",
            tmp_path,
        )
        == 0
    )
    assert QTable.read(tmp_path / "companion.ecsv")["flux"][0] == pytest.approx(
        COMPANION[2], rel=0.1
    )
    assert QTable.read(tmp_path / "orbitize.csv")["sep"][0] == pytest.approx(300, abs=4)


def test_contrast_equals_python(small, files, tmp_path):
    assert (
        run(
            "contrast",
            *files,
            *FAST,
            "--known",
            *COMPANION,
            "--radii",
            15,
            "--azimuths",
            4,
            "-o",
            tmp_path,
        )
        == 0
    )
    options = {"known": COMPANION, "radii": 15, "azimuths": 4, "min_r": 12, "max_r": 18}
    expected = vip_rsm.contrast_curve(
        *small.inputs[:3], detector=vip_rsm.Detector("rsm", techniques="klip-fm"), **options
    )
    assert QTable.read(tmp_path / "contrast.ecsv")["flux"][0] == expected["flux"][0]


def test_techniques_are_listed(capsys):
    assert run("techniques") == 0
    listed = capsys.readouterr().out.split()
    assert {*vip_rsm.available_techniques(), "negfc", "forward-model"} <= set(listed)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--noise", "pink"], "noise='pink'"),
        (["--techniques", "klip:ncomp=99"], "ncomp=99"),
        (["--auto", "--crop", 5], "--crop has no effect with --auto"),
        (["--ignore", 5, 5, 3], "--ignore has no effect without --auto"),
        (["--threshold", 2], "--threshold=2"),
        (["--settings", "missing.fits"], "missing.fits"),
    ],
)
def test_errors_are_one_line_and_write_nothing(files, tmp_path, capsys, words, message):
    assert run("detect", *files, *words, "-o", tmp_path / "out") == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not (tmp_path / "out").exists()


@pytest.mark.parametrize("form", ["array", "csv", "ecsv", "fits"])
def test_night_options_equal_pythons(small, files, tmp_path, form):
    weights, table = (
        np.linspace(0.8, 1, 24),
        QTable({"r": [100, 600] * units.mas, "passed": [0.2, 1]}),
    )
    QTable({"mjd": 6e4 + weights, "transparency": weights}).write(tmp_path / "weights.csv")
    np.savetxt(tmp_path / "turns.txt", 4 * weights)
    mask = tmp_path / f"mask.{form}"
    if form == "array":
        fits.writeto(mask, np.array([table["r"].value, table["passed"]]))
    else:
        table.write(mask)
    words = ["--weights", tmp_path / "weights.csv", "--exposure-rotation", tmp_path / "turns.txt"]
    words += [
        "--transmission",
        mask,
        *(["--transmission-unit", "mas"] * (form in ("array", "csv"))),
    ]
    words += ["--star-xy", 26, 25, "--no-crop", "--pixel-scale", 0.027, "--epoch", "2013-01-31"]
    fits.writeto(files[0], np.roll(small.cube, 1, axis=2), overwrite=True)
    assert run("characterize", *files, *words, "--xy", 26, 40, "-o", tmp_path) == 0

    fields = {"weights": weights, "exposure_rotation": 4 * weights, "transmission": table}
    moved = np.roll(small.cube, 1, axis=2), *small.inputs[1:3]
    night = vip_rsm.Observation(*moved, star_xy=(26, 25), pixel_scale=0.027, **fields)
    expected = vip_rsm.characterize(night, xy=(26, 40))
    assert expected.x - 1 == pytest.approx(COMPANION_XY[0], abs=0.1)
    found = QTable.read(tmp_path / "companion.ecsv")[0]
    assert (found["x"], found["flux"]) == pytest.approx((expected.x, expected.flux), rel=1e-4)
    assert QTable.read(tmp_path / "orbitize.csv")["epoch"][0] == 56323


def test_whole_numbers_for_the_star_still_crop(small, files, tmp_path):
    fits.writeto(files[0], np.roll(small.cube, 2, axis=2), overwrite=True)
    assert run("detect", *files, *FAST, "--star-xy", 27, 25, "-o", tmp_path) == 0
    assert fits.getdata(tmp_path / "rsm_map.fits").shape == (47, 47) and first(tmp_path) == (23, 38)
