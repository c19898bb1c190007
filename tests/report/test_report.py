import os
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import vip_rsm
from vip_rsm import RSMWarning
from vip_rsm.cli import main
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.inference.known import known_sky
from vip_rsm.model.instrument import Instrument
from vip_rsm.model.sky import Sky
from vip_rsm.model.source import Source
from vip_rsm.output.charts import chart
from vip_rsm.report import examination
from vip_rsm.report.vetting import Vetting

from ..colours import BAND, QUIET, example, limit
from ..helpers import injected, write_inputs

MARKUP = "</script><img src=x onerror=alert(1)>"


def checks(result):
    entry = result._provenance.notes["candidates"][0]
    return [
        entry[name]["passed"] for name in ("halves", "build_up", "reversed", "wavelength", "left")
    ]


@pytest.fixture(scope="module")
def planet(beta_pic, tmp_path_factory):
    result, path = (
        vip_rsm.auto_rsm(beta_pic.observation, **QUIET),
        tmp_path_factory.mktemp("report") / "b.html",
    )
    result.report(path)
    return result, path


@pytest.fixture(scope="module")
def spectral(tmp_path_factory):
    night = example("ifs", 4 * limit("ifs") * BAND).observation
    result = vip_rsm.auto_rsm(night, spectrum={MARKUP: BAND, "flat": "flat"}, **QUIET)
    result.report(path := tmp_path_factory.mktemp("report") / "s.html")
    return result, path


def test_the_verdict_gives_the_fitted_place_and_not_the_pixel(planet):
    assert "detected at 0.45″ and position angle 210°" in planet[1].read_text()


def test_real_sources_pass_every_check(planet, spectral):
    assert checks(planet[0])[:4] == [True, True, True, None]
    assert checks(spectral[0]) == [True, None, True, True, True]
    page = planet[1].read_text()
    assert "detected" in page and "at 0.4" in page and len(page) < 3e6


@pytest.mark.parametrize(
    ("frames", "failing"), [(slice(0, 10), "halves"), (slice(11, 13), "build_up")]
)
def test_a_passing_flash_fails(sequence, frames, failing):
    light_curve, source = np.zeros((1, len(sequence))), Sky.of([Source(15, 90, 4000)], sequence)
    light_curve[:, frames] = 1
    for curve, passes in ((light_curve, False), (0 * light_curve + light_curve.mean(), True)):
        flashing = Instrument(sequence).injected(replace(source, light_curves=curve))
        sky = known_sky(flashing, [(15, 90, 4000 * curve.mean())])
        assert getattr(Vetting(flashing, range(8, 22), sky), failing)(sky)["passed"] == passes
    assert not Vetting(flashing, range(8, 22), sky[:0]).left(sky)["passed"]


def test_a_speckle_fails_the_check_of_wavelength():
    sequence, source = sequence_of(example("ifs").observation), Source(13, 40, 4 * limit("ifs"))
    # Half as far as a speckle would move, since the filter removes a true one.
    radii = 13 * (np.median(sequence.scales) / sequence.scales) ** 0.6
    parts = [Source(r, 40, source.flux * one) for r, one in zip(radii, np.eye(6), strict=True)]
    sky = Sky.of([source], sequence)
    assert Vetting(injected(sequence, parts), range(7, 20), sky).wavelength(sky)["passed"] is False


def test_the_halves_are_on_the_scale_of_the_table(planet):
    halves = planet[0]._provenance.notes["candidates"][0]["halves"]["scores"]
    # Each has half the rotation too, and so they add up to a little less.
    assert 0.7 < np.hypot(*halves) / planet[0].candidates()["snr"][0] < 1.05


def test_the_saved_result_gives_the_same_page(planet, tmp_path):
    result, path = planet
    result.save(tmp_path / "map.fits")
    assert main(["report", str(tmp_path / "map.fits"), "-q"]) == 0
    assert (tmp_path / "report.html").read_text() == path.read_text()
    assert main(["report", str(tmp_path / "map.fits")]) == 2  # it exists
    assert len(pickle.dumps(result)) < 1e6  # without the cube


@pytest.mark.parametrize(
    "path",
    sorted((Path(__file__).parents[1] / "data").glob("format*/[ar]*.gz")),
    ids=lambda p: f"{p.parent.name}-{p.name}",
)
def test_results_of_every_format_get_a_page(path, tmp_path):
    vip_rsm.load(path).report(tmp_path / "page.html")
    assert "Settings and versions" in (tmp_path / "page.html").read_text()


def test_warnings_are_listed_and_a_changed_cube_is_noticed(empty, tmp_path):
    cube = empty.cube.copy()
    cube[3] = 0
    with pytest.warns(RSMWarning, match="blank frame"):
        result = vip_rsm.rsm(cube, *empty.inputs[1:], techniques="klip", full_output=True, **QUIET)
    result.save(tmp_path / "map.fits")
    vip_rsm.load(tmp_path / "map.fits").report(
        tmp_path / "a.html", observation=vip_rsm.Observation(cube, *empty.inputs[1:])
    )
    page = (tmp_path / "a.html").read_text()
    assert (
        "No companion is detected" in page
        and "1 blank frame(s) of cube, at index 3" in page
        and "5σ flux" in page
    )
    cube *= 2
    with pytest.raises(ValueError, match="cube has been changed"):
        result.report(tmp_path / "b.html")


@pytest.mark.filterwarnings("default::vip_rsm.RSMWarning")
@pytest.mark.parametrize("wrong", [False, True])
def test_a_wrong_sign_is_told(small, tmp_path, capsys, wrong):
    words = ["detect", *write_inputs(small, tmp_path), "-o", str(tmp_path), "--auto", "-q"]
    assert main(words + ["--negate-angles"] * wrong) == 0
    for text in (capsys.readouterr().err, (tmp_path / "report.html").read_text()):
        assert ("shows only with the angles negated" in text) == wrong


def test_a_contrast_curve_has_ticks_to_read_from_and_magnitudes():
    drawn = chart([1, 2], [[4e-3, 2e-5]], ("r", "contrast"), log=True, contrast=True)
    contrasts = {text: y for y, text in drawn.y_ticks}
    magnitudes = {text: y for y, text in drawn.magnitudes}
    assert len(contrasts) > 5 and magnitudes["10"] == contrasts["0.0001"]
    assert magnitudes["8"] < magnitudes["10"]  # brighter is higher


def test_notebook_views(spectral):
    view = spectral[0]._repr_html_()
    assert "data:image/png" in view and "&lt;/script&gt;" in view and MARKUP not in view
    assert "<td>wavelengths</td>" in example("ifs").observation._repr_html_()


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        reason = "the report's page is not tested, as no Chromium is on the PATH"
        pytest.fail(reason) if os.environ.get("VIP_RSM_REQUIRE_DATA") else pytest.skip(reason)
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.mark.parametrize("width", [1366, 375])
def test_pages_in_a_browser(browser, planet, spectral, width):
    for result, path in (planet, spectral):
        page, events = browser.new_page(viewport={"width": width, "height": 800}), []
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event, events=events: events.append(event))
        page.on(
            "request",
            lambda request, events=events: (
                request.url.startswith("file:") or events.append(request)
            ),
        )
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width

        best, mark = result.candidates()[0], page.locator(".mark circle").first
        mark.scroll_into_view_if_needed()
        box = mark.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        readout = page.inner_text("#position")
        assert readout.startswith(f"x = {best['x']}, y = {best['y']}")
        east, north = np.subtract(tuple(best["x", "y"]), result.star_xy) * [-1, 1]
        assert readout.endswith(f"position angle {np.degrees(np.arctan2(east, north)) % 360:.1f}°")
        images = result.probability, result.map, result._provenance.images["VIPSNR"]
        shown = list(map(float, page.locator("output").all_inner_texts()))
        np.testing.assert_allclose(
            shown, [each[best["y"], best["x"]] for each in images], rtol=0.01
        )

        for sign in (1, -1):
            page.get_by_role("button", name="x", exact=True).click()
            column = page.locator("tbody tr td:nth-child(10)").all_inner_texts()
            assert list(map(int, column)) == sorted(result.candidates()["x"])[::sign]
        assert not events
    assert MARKUP in page.inner_text("table")


def test_a_part_that_cannot_be_had_is_named_and_costs_nothing_else(small, tmp_path, monkeypatch):
    monkeypatch.setattr(examination, "LARGE", 0)
    vip_rsm.auto_rsm(*small.inputs, **QUIET).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "lacks the S/N map: on a cube this large" in page and "both halves" in page
